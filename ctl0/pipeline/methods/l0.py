"""VMEPIHT and its rivals on the balanced model, from steering's volume, total variation's image or FBP's."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from ..settings import (
    COEFFICIENT_ARRAYS,
    COUPLING,
    FRAMELET_DETAILS,
    IMAGE_DOMAIN,
    REGULARISED,
    Setting,
    Settings,
    Slider,
)
from . import steered, tv
from .record import Method, convex_images

if TYPE_CHECKING:
    from ...geometry.rays import Rays
    from ...selection.search import Search
    from ..recipe import Stage

_LABELS = ("VMEPIHT", "PIHT", "IFB", "mAPG", "nmAPG", "niAPG", "nPIHT", "VMFB")
# The model with a prior image has no other start or frame.
WITH_PRIOR_IMAGE = {"model": "tethered", "start": "convex", "frame": "linear", "levels": 1}
NONLOCAL = {"method": "piht", "model": "nonlocal"}  # which has no other solver
AFTER_STEERING = ("tethered", "nonlocal")
_START_TOL, _START_ITERATIONS = 1e-3, 200
# With no redundancy the κ term vanishes, and the threshold alone must remove FBP's streaks.
_WAVELET_FROM_FBP = 64
_NONLOCAL_IMAGES = 28, 48


def _frame_name(name: str, value: object) -> str:
    if not isinstance(value, str) or value not in FRAMELET_DETAILS:
        import pywt

        if value not in [wavelet for family in ("db", "sym", "coif") for wavelet in pywt.wavelist(family)]:
            raise ValueError(
                f"{name} must be 'haar', 'linear', 'cubic' or a wavelet 'dbN', 'symN' or 'coifN'; got {value!r}"
            )
    return str(value)


FRAME = Setting(
    "frame",
    str,
    "W for an l0 solver or l1: haar, linear, cubic, or an orthogonal wavelet of PyWavelets.",
    convert=_frame_name,
)
LEVELS = Setting("levels", int, "The number of levels of that frame.", {"at_most": 12})
KAPPA = Setting(
    "kappa",
    float,
    "κ of the balanced model, with lengths in pixels. The paper takes ‖A‖², about the views times the image's "
    "side. The penalty's weight stays as it is.",
    {"above": 0},
    optional=True,
)
_MEMORY = Setting(
    "memory", int, "VMEPIHT's number of L-BFGS pairs; the paper takes 2 for CT.", {"at_most": 20}, optional=True
)
_SETTINGS = (
    Setting(
        "l0", float, "A factor on the l0 term's weight.", {"at_least": 0}, slider=Slider(0.001, 100, start=1.0)
    ),
    Setting(
        "model",
        str,
        "What an l0 solver minimises. grouped: l0 and l1 on each pixel's details together. paper: the paper's "
        "model exactly, where lam is a factor on its λ. tethered: that model in three dimensions, with "
        "steering's volume as a prior image. nonlocal: the same in a frame of similar patches, which piht "
        "solves. Only the last two couple slices. The others pick vmepiht unless a method is named.",
        choices=("grouped", "paper", "tethered", "nonlocal"),
    ),
    Setting(
        "start",
        str,
        "Where an l0 solver starts: at TV's image or at FBP's. In the paper's model, convex also halves κ and "
        "changes the thresholds.",
        choices=("convex", "fbp"),
    ),
    FRAME,
    LEVELS,
    KAPPA,
)


def _defaults(given: Settings) -> Settings:
    both = {"model": "grouped", "l0": 1.0, "max_iterations": 2000}
    if given.get("model") == "tethered":
        return both | WITH_PRIOR_IMAGE | {"tol": 5e-3}
    if given.get("model") == "nonlocal":
        return both | {"tol": 2e-3, "max_iterations": 30}
    if given.get("model") != "paper":
        return both | {"start": "convex", "frame": "haar", "levels": 1, "tol": 3e-4}
    plain = {"ray_model": "siddon", "supersample": 1, "nonnegative": False, "support": False}
    usual: Settings = {"start": "fbp", "frame": "linear", "levels": 4, "tol": 1e-5}
    return both | plain | usual | {"lam": _paper_lam(usual | given)}


def _paper_lam(settings: Settings) -> float:
    """1 for the paper's frame. An edge is nonzero in every band of a level, so more bands call for less λ."""
    lam = FRAMELET_DETAILS["linear"] / FRAMELET_DETAILS.get(settings["frame"], 1)
    is_streaky_wavelet = settings["frame"] not in FRAMELET_DETAILS and settings["start"] == "fbp"
    return round(lam, 2) * (_WAVELET_FROM_FBP if is_streaky_wavelet else 1)


def _images(settings: Settings) -> int:
    settings = _defaults(settings) | settings
    if settings["model"] == "nonlocal":  # whose groups are fewer with coupled slices, and more after a finer grid
        is_plain_slice = not settings.get("coupling") and settings.get("supersample", 1) == 1
        return _NONLOCAL_IMAGES[is_plain_slice]
    if settings["model"] == "tethered" or settings.get("coupling"):
        # The start's arrays go before the l0 stage's come, and those are not supersampled.
        # VMEPIHT holds volumes in place of the 27 bands.
        volumes = 24 + (0 if settings["method"] == "vmepiht" else 27 * COEFFICIENT_ARRAYS)
        return max(convex_images(settings), int(volumes / settings.get("supersample", 1) ** 2))
    # Each pair holds a point and its gradient.
    return convex_images(settings) + (COEFFICIENT_ARRAYS + 2 * settings.get("memory", 0)) * bands(settings)


def bands(settings: Settings) -> int:
    """About how many coefficients the frame has for each pixel."""
    return 1 + FRAMELET_DETAILS.get(settings["frame"], 1) * settings["levels"]


def _unused(settings: Settings) -> tuple[str, ...]:
    if settings.get("model") not in AFTER_STEERING:
        return tuple(setting.name for setting in steered.STEERING)
    return (KAPPA.name, _MEMORY.name, *("start", FRAME.name, LEVELS.name) * (settings["model"] == "nonlocal"))


def require_fit(settings: Settings) -> None:
    model = settings.get("model", "grouped")
    if model not in AFTER_STEERING and settings.get("coupling"):
        raise ValueError(
            f"coupling is {settings['coupling']:g}, but only model='tethered' couples slices, or 'nonlocal', and "
            f"these settings ask for {model!r}; pass coupling=0, or leave out model, start, frame and levels"
        )
    for name, value in WITH_PRIOR_IMAGE.items():
        if model == "tethered" and settings.get(name, value) != value:
            raise ValueError(f"{name} must be {value!r} in model='tethered', got {settings[name]!r}")


def _search(search: Search, settings: Settings) -> Settings:
    return (steered if settings["model"] in AFTER_STEERING else tv).search(search, settings)


def _stages(settings: Settings, rays: Rays) -> tuple[Stage, ...]:
    from ... import _checks
    from .. import stages
    from ..recipe import Stage

    require_fit(settings)
    if settings["model"] in AFTER_STEERING:
        first, second = steered.steering_stages(settings, rays)
        budget = steered.volume_iterations(rays) if rays.crosses_slices else _START_ITERATIONS
        second = dataclasses.replace(second, tol=_START_TOL, max_iterations=budget)
        is_nonlocal = settings["model"] == "nonlocal"
        return first, second, Stage(stages.l0_in_patch_groups if is_nonlocal else stages.l0_near_prior_image)
    if has_no_penalty(settings):
        _checks.warn(
            "l0=0 leaves the paper's model no penalty at all, so this is plain least squares; the same model "
            "with an l1 norm is method='l1'"
        )
    if settings["start"] == "fbp" or "initial" in settings:
        return (Stage(stages.sparse_in_a_frame),)
    return Stage(stages.total_variation, _START_TOL, _START_ITERATIONS), Stage(stages.sparse_in_a_frame)


def has_no_penalty(settings: Settings) -> bool:
    return settings.get("model") == "paper" and settings.get("l0") == 0


METHODS = [
    Method(
        name=label.lower(),
        label=label,
        settings=(
            *REGULARISED,
            *_SETTINGS,
            *[_MEMORY] * (label == "VMEPIHT"),
            *steered.STEERING,
            COUPLING,
            IMAGE_DOMAIN,
        ),
        defaults=_defaults,
        search=_search,
        unused=_unused,
        stages=_stages,
        images=_images,
        picked_by="model" if label == "VMEPIHT" else None,
    )
    for label in _LABELS
]
