"""Whether the nonlocal l0 stage predicts better than steering alone, and at which strength."""

import numpy as np

from .._checks import Array
from ..solvers.nonlocal_model import NonlocalModel
from .holdout import AnyFold, Fold
from .search import LamPath

_FACTORS = (0.5, 1.0, 1.25)
_ITERATIONS = 4  # enough to rank them
# A fold has fewer views than the scan, and so more to mend. A change must make up for this share of its own size.
_CAUTION = 0.5


def search_nonlocal(path: LamPath, lam: float, blur: float) -> tuple[float, bool]:
    """Return the best factor on the thresholds, and whether it predicts better than steering alone.

    Only the change that l0 makes is judged. Held-out views would overrate the harm of binning and of the `blur`.
    """

    def without_and_with_l0(fold: AnyFold, iterate: Array) -> Array:
        assert isinstance(fold, Fold)
        model = NonlocalModel(fold.training, iterate, path.settings.get("coupling", 0), blur)
        errors = [fold.errors(iterate)[0]]
        for l0 in _FACTORS:
            for _, state in zip(range(_ITERATIONS), model.states(l0, lam), strict=False):
                path.tick()
                image = state.x
            change = fold.training.refined(image - model.start)
            errors.append(fold.errors(iterate + change)[0] + _CAUTION * fold.size_of(change))
        return np.array(errors)

    without, *with_l0 = path.total(lam, without_and_with_l0)
    return _FACTORS[np.argmin(with_l0)], bool(min(with_l0) < without)
