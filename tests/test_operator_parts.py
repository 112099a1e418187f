"""The projector as a matrix, in SciPy and in PyTorch, and a frame of one's own in the balanced model."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import ctl0

RANDOM = np.random.default_rng(0)
FAN = ctl0.FanBeam(
    angles_deg=range(0, 360, 72), bins=9, image_size=(4, 6), source_to_axis=20, source_to_detector=30
)
CONE = ctl0.ConeBeam(angles_deg=range(0, 360, 120), bins=4, rows=3, source_to_axis=20, source_to_detector=30)
A = ctl0.Projector(FAN)
MATRIX = A.matrix().toarray()


def test_the_projector_multiplies_images_flat_vectors_and_stacks():
    stack, data = RANDOM.normal(size=(3, 4, 6)), RANDOM.normal(size=(5, 3, 9))
    entries = MATRIX.reshape(5, 9, 4, 6)
    projected, back = np.einsum("vbyx,zyx->vzb", entries, stack), np.einsum("vbyx,vzb->zyx", entries, data)
    for ours, expected in [
        (A @ stack, projected),
        (A @ stack[0], projected[:, 0]),
        (A @ stack[0].ravel(), projected[:, 0].ravel()),
        (A.T @ data, back),
        (A.T @ data[:, 0], back[0]),
        (A.T @ data[:, 0].ravel(), back[0].ravel()),
    ]:
        np.testing.assert_allclose(ours, expected, atol=1e-9, strict=True)
    assert A.T.T is A and (A @ stack.astype(np.float32)).dtype == np.float32
    with pytest.raises(ValueError, match=r"sinogram must have shape \(5, 9\), got \(3, 5, 9\)"):
        A.T @ data.swapaxes(0, 1)


def test_the_projector_gives_a_linear_operator():
    operator = A.to_scipy()
    assert isinstance(operator, LinearOperator)
    np.testing.assert_allclose((operator.T @ operator) @ np.eye(24), MATRIX.T @ MATRIX, atol=1e-9)


@pytest.mark.parametrize(
    ("geometry", "slices"), [(FAN, ()), (FAN, (2,)), (CONE, ())], ids=["fan", "stack", "cone"]
)
def test_pytorch_differentiates_the_projector(geometry, slices):
    torch = pytest.importorskip("torch")
    projector = ctl0.Projector(geometry)
    image = RANDOM.normal(size=(*slices, *projector.input_shape))
    for operator, argument in ((projector, image), (projector.T, projector @ image)):
        function, tensor = operator.to_torch(), torch.tensor(argument, requires_grad=True)
        np.testing.assert_array_equal(function(tensor).detach().numpy(), operator @ argument)
        assert torch.autograd.gradcheck(function, tensor) and torch.autograd.gradgradcheck(function, tensor)
    with pytest.raises(TypeError, match="takes a tensor of float32 or float64, got ndarray"):
        projector.to_torch()(image)


def test_without_pytorch_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "ctl0.operators.torch_function", raising=False)
    with pytest.raises(ImportError, match=r"ctl0\[torch\]"):
        A.to_torch()


class PixelsAndCosines:
    def forward(self, image):
        return np.stack([image, fft.dctn(image, norm="ortho")]) / np.sqrt(2)

    def adjoint(self, x):
        return (x[0] + fft.idctn(x[1], norm="ortho")) / np.sqrt(2)


@pytest.mark.parametrize(("operator", "shape"), [(A, (4, 6)), (MATRIX, (24,))], ids=["projector", "matrix"])
def test_the_balanced_model_takes_any_tight_frame(operator, shape):
    W, image = PixelsAndCosines(), RANDOM.uniform(size=shape)
    b = MATRIX @ image.ravel()
    result = ctl0.optimize.minimize(ctl0.BalancedModel(operator, W, b, 5), 0.01, W.forward(image))
    u = W.adjoint(result.x)
    smooth = np.sum((MATRIX @ u.ravel() - b) ** 2) + 5 * np.sum((result.x - W.forward(u)) ** 2)
    assert result.objective == pytest.approx(smooth / 2 + 0.01 * np.count_nonzero(result.x), rel=1e-8)
    assert result.objective < result.history.objective[0]


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (lambda u: np.stack([u, u]), lambda x: x[0] + x[1], "must be a tight frame"),
        (lambda u: 2 * u, lambda x: x / 2, "must be the transpose"),
        (lambda u: u, np.ravel, r"what W.adjoint returns must have shape \(4, 6\)"),
    ],
)
def test_a_frame_that_is_not_tight_is_refused(forward, adjoint, message):
    with pytest.raises(ValueError, match=message):
        ctl0.BalancedModel(A, SimpleNamespace(forward=forward, adjoint=adjoint), np.zeros((5, 9)))
