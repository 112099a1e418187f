"""What a setting is, and the settings that several methods share.

A setting is declared once. The checks, `reconstruct`'s help, the command line and the tuner all read
that declaration. The command line imports this module for ``--help``, so NumPy is imported late.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Settings = dict[str, Any]

FRAMELET_DETAILS = {"haar": 3, "linear": 8, "cubic": 24}  # bands in each level of an image's framelet
COEFFICIENT_ARRAYS = 12  # that the hungriest l0 solver holds


@dataclass(frozen=True)
class Slider:
    """A setting's control in the tuner. Without a `step`, its scale is logarithmic."""

    low: float
    high: float
    start: float  # where it stands if the tuner opens on a method without this setting
    step: float | None = None
    readout: str = ".3g"


@dataclass(frozen=True)
class Setting:
    """One keyword of `reconstruct`, and the flag of the same name."""

    name: str
    kind: type  # float, int, bool or str
    help: str
    limits: dict[str, float] = field(default_factory=dict)  # at_least, above and at_most
    choices: tuple[str, ...] = ()
    convert: Callable[[str, Any], Any] | None = None  # its own check, in place of the two above
    slider: Slider | None = None
    optional: bool = False  # left out of the settings unless it is given
    of_the_scan: bool = False  # chosen for a scan, it suits any method
    # For a setting that came after a release: its value when all the others are given, as in settings
    # stored by that release. They then repeat their picture with no search.
    neutral: Any = None

    def check(self, value: object) -> Any:
        """Return `value` as a plain Python value, or raise an error that says what is allowed."""
        from .. import _checks

        if self.convert is not None:
            return self.convert(self.name, value)
        if self.choices:
            return _checks.choice(self.name, value, self.choices)
        checks: dict[type, Callable[..., Any]] = {float: _checks.number, int: _checks.integer, bool: _checks.flag}
        return checks[self.kind](self.name, value, **self.limits)


def _precision(name: str, value: Any) -> str:
    from .. import _checks

    return _checks.float_type(value).name


def _region_text(name: str, value: Any) -> str:
    from ..geometry.region_of_interest import as_text

    return as_text(name, value)


def _supersample(name: str, value: Any) -> float:
    from .. import _checks

    factor = _checks.number(name, value, at_least=1, at_most=4)
    return int(factor) if factor.is_integer() else factor


def _packed_mask(name: str, value: Any) -> str:
    from ..solvers.masks import pack

    return pack(name, value)


def _initial_image(name: str, value: Any) -> str:
    from ..solvers.initial_image import checked_initial

    return checked_initial(name, value)


LAM = Setting(
    "lam",
    float,
    "Strength of the prior, relative to the noise; more is smoother. It has no unit; about 1 suits most scans.",
    {"at_least": 0},
    slider=Slider(0.01, 100, start=1.0),
)
TOL = Setting(
    "tol",
    float,
    "Stop when an iteration's relative change is below this.",
    {"at_least": 0},
    slider=Slider(1e-7, 0.1, start=1e-3, readout=".1e"),
)
MAX_ITERATIONS = Setting("max_iterations", int, "Stop after this many iterations.")
NONNEGATIVE = Setting("nonnegative", bool, "Keep the image at or above zero. On, except in the paper's model.")
UPPER = Setting("upper", float, "Keep the image at or below this, in its own unit.", {"above": 0}, optional=True)
MASK = Setting(
    "mask",
    str,
    "Where the object may be: an array or image file, (y, x) or (row, y, x). Where it is 0, so is the image.",
    convert=_packed_mask,
    optional=True,
)
INITIAL = Setting(
    "initial",
    str,
    "The image to start from, in place of the method's own start: an array or image file with the whole image's "
    "shape and unit. The search for other settings does not see it.",
    convert=_initial_image,
    optional=True,
)
ROI = Setting(
    "roi",
    str,
    "Return only this region, in pixels of the whole image: np.s_[40:90, 10:200], or the text 40:90,10:200. A "
    "volume may have a third range before those, of slices. What lies outside is modelled more coarsely.",
    convert=_region_text,
    optional=True,
)
SUPPORT = Setting(
    "support",
    bool,
    "Let the data say where the object can be: inside the scanned circle if every view ends in air, on a wider "
    "grid if it reaches past the image. On, except in the paper's model.",
)
OUTLIERS = Setting(
    "outliers",
    bool,
    "Mask rays and views that the others contradict, such as zingers. On by default.",
    neutral=False,
)
RAY_MODEL = Setting(
    "ray_model",
    str,
    "How a ray weighs the pixels: by interpolation, or by exact lengths.",
    choices=("joseph", "siddon"),
    of_the_scan=True,
)
SUPERSAMPLE = Setting(
    "supersample",
    float,
    "Solve on a grid this many times as fine, from 1 to 4, then bin. A fraction mixes the pictures of the whole "
    "numbers on either side of it.",
    convert=_supersample,
    of_the_scan=True,
)
COUPLING = Setting(
    "coupling",
    float,
    "The strength of regularisation across slices. 0 makes them independent, 1 suits rows that lie as far apart "
    "as pixels, and less suits rows that lie farther apart.",
    {"at_least": 0, "at_most": 4},
    slider=Slider(0, 2, start=0.0, step=0.05),
    of_the_scan=True,
    neutral=0.0,
)
IMAGE_DOMAIN = Setting(
    "image_domain",
    bool,
    "Make one FBP, and then iterate in the image alone. With dense views that is as good, and many times as fast; "
    "the default does it where the data allow.",
    optional=True,
)
SCALE = Setting("scale", float, "The object's level, in the image's unit.", {"above": 0}, of_the_scan=True)
NOISE = Setting("noise", float, "The noise's level, in the sinogram's unit.", {"above": 0}, of_the_scan=True)
DTYPE = Setting(
    "dtype", str, "The working precision: float32, or float64. Sums are taken in float64.", convert=_precision
)

_WHERE = (NONNEGATIVE, UPPER, MASK, ROI, SUPPORT)
ITERATIVE = (TOL, MAX_ITERATIONS, INITIAL, *_WHERE, OUTLIERS, RAY_MODEL, SCALE, DTYPE)
REGULARISED = (LAM, *ITERATIVE, SUPERSAMPLE, NOISE)
SHARED_DEFAULTS: Settings = {"dtype": "float32", "nonnegative": True, "support": True, "outliers": True}
