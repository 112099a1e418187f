"""Whether the nonlocal l0 stage predicts better than steering alone, and at which strength."""

import numpy as np

from .._checks import Array
from ..solvers.nonlocal_model import NonlocalModel
from .holdout import AnyFold, Fold
from .search import LamPath

_FACTORS, _COUPLED_FACTORS = (0.5, 1.0, 1.25), (1.0, 1.25)
_ITERATIONS = 4  # enough to rank them
# A fold has fewer views than the scan, and so more to mend. So a change is charged this share of its own size.
_CAUTION = 0.5
# On a slice it must also remove this share of what the held-out views' error has beyond the other views'.
_LEAST_GAIN = 0.01
# Held-out views cannot see the noise that goes from between coupled slices, and overrate the error by this share.
_COUPLED_BIAS = 0.005


def search_nonlocal(path: LamPath, lam: float, blur: float) -> tuple[float, bool]:
    """Return the best factor on the thresholds, and whether it predicts better than steering alone.

    Only the change that l0 makes is judged. Held-out views would overrate the harm of binning and of the `blur`.
    """
    coupling = path.settings.get("coupling", 0)
    factors = _COUPLED_FACTORS if coupling else _FACTORS

    def scores(fold: AnyFold, iterate: Array) -> Array:
        """Steering's errors on the held-out views and the others, and then each change's error and size."""
        assert isinstance(fold, Fold)
        model = NonlocalModel(fold.training, iterate, coupling, blur)
        pairs = [(fold.errors(iterate)[0], fold.training_error(iterate))]
        for l0 in factors:
            for _, state in zip(range(_ITERATIONS), model.states(l0, lam), strict=False):
                path.tick()
                image = state.x
            change = fold.training.refined(image - model.start)
            pairs.append((fold.errors(iterate + change)[0], fold.size_of(change)))
        return np.array(pairs)

    (without, on_the_others), *with_l0 = path.total(lam, scores)
    costs = [error + _CAUTION * size for error, size in with_l0]
    best = int(np.argmin(costs))
    if coupling:
        return factors[best], bool(with_l0[best][0] * (1 - _COUPLED_BIAS) < without)
    return factors[best], bool(costs[best] < without - _LEAST_GAIN * max(without - on_the_others, 0))
