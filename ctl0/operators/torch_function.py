"""A linear map as a function that PyTorch can differentiate. No other module imports PyTorch."""

from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("to_torch() needs PyTorch: pip install 'ctl0[torch]'") from error


class _Linear(torch.autograd.Function):
    """The gradient is the transpose, applied by this same function, so derivatives of any order work."""

    @staticmethod
    def forward(context: Any, tensor: torch.Tensor, operator: Any) -> torch.Tensor:
        context.operator = operator
        return torch.from_numpy(operator @ tensor.detach().cpu().numpy()).to(tensor.device)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _Linear.apply(gradient, context.operator.T), None


def applied(operator: Any, tensor: torch.Tensor) -> torch.Tensor:
    """``operator @ tensor``, for an operator that takes NumPy's arrays and has a transpose `T`."""
    if not isinstance(tensor, torch.Tensor) or tensor.dtype not in (torch.float32, torch.float64):
        came = f"a tensor of {tensor.dtype}" if isinstance(tensor, torch.Tensor) else type(tensor).__name__
        raise TypeError(f"the function from to_torch() takes a tensor of float32 or float64, got {came}")
    return _Linear.apply(tensor, operator)
