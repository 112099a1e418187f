"""The balanced framelet model with an l1 norm: the convex baseline of the paper's l0 model."""

from ..settings import COEFFICIENT_ARRAYS, REGULARISED
from . import l0, tv
from .record import Method, one_stage

_DEFAULTS = {"frame": "linear", "levels": 1, "tol": 1e-5, "max_iterations": 5000}

METHODS = [
    Method(
        name="l1",
        label="l1",
        settings=(*REGULARISED, l0.FRAME, l0.LEVELS, l0.KAPPA),
        defaults=lambda given: _DEFAULTS,
        search=tv.search,
        stages=one_stage("sparse_in_a_frame"),
        images=lambda settings: COEFFICIENT_ARRAYS * l0.bands(_DEFAULTS | settings),
    )
]
