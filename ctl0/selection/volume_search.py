"""The settings that act across slices, judged on a few that lie side by side: the coupling, and the l0 stage."""

from itertools import islice
from typing import Any

import numpy as np

from .._checks import Array
from ..solvers.prior_image import PriorImageModel
from ..solvers.problem_on_a_grid import Problem
from .holdout import AnyFold
from .search import LamPath, Search, Solver, power_of
from .slice_search import best_blur, usual_power

# From 1, where rows lie as far apart as pixels, the search goes down or up for as long as the error falls.
_WEAKER, _STRONGER = (0.5, 0.25), (2.0,)
# A weak coupling helps a little even between unrelated slices, if they share an outline. So where a coupling of 1
# does harm, a weaker one must lower the logarithm of the error by this much.
_WEAK_COUPLING_MARGIN = 0.025
# With coupled slices the blur acts across them too, which held-out views cannot judge, and more of it pays.
_JOSEPH_BLUR = 0.18
_L0_FACTORS = (0.25, 0.5, 1.0, 2.0)
_L0_ITERATIONS = 3  # by then the volume has nearly settled
# Held-out views cannot see all the noise that l0 removes, and overrate its error by this share at l0 = 1.
_L0_BIAS = 0.005
_L0_MARGIN = 0.01  # above 1 it also takes contrast from thin walls, so there it must predict clearly better
# In the image domain it doubles the time, and helps less on slanted surfaces, so it must lower the error this far.
_L0_IN_THE_IMAGE = 0.97


def search_coupling(
    search: Search, solver: Solver, settings: dict[str, Any], given: dict[str, Any]
) -> tuple[dict[str, Any], LamPath | None]:
    """From the `settings` of independent slices to the volume's, with the path that found them if it is coupled.

    As for a slice, a given lam plays no part: the one that comes back is the search's.
    """
    path = search.path(solver, settings | {"coupling": 1.0} | given, usual_power(settings))
    lam = path.best_lam()
    # A cone's voxels are cubes of one object, so its coupling is known.
    if "coupling" not in given and not search.problems[0].rays.crosses_slices:
        power, settings = power_of(lam), settings | {"coupling": 0.0}
        at_one = path.error(power)
        for couplings in (_WEAKER, _STRONGER):
            for coupling in couplings:  # the priors' weights make one lam fit them all
                other = search.path(solver, settings | {"coupling": coupling}, power)
                path = min(path, other, key=lambda each: each.error(power))
                del other  # it holds volumes, and the next is about to come
                if path.settings["coupling"] != coupling:
                    break
            if path.settings["coupling"] != 1:
                break
        independent = search.path(solver, settings, power).error(power)
        if independent <= min(at_one, path.error(power) + _WEAK_COUPLING_MARGIN):
            return settings, None
    is_blur_open = "blur" in settings and "blur" not in given
    return path.settings | {"lam": lam} | (
        {"blur": best_blur(path, lam, _JOSEPH_BLUR)} if is_blur_open else {}
    ), path


def search_l0(path: LamPath, lam: float, blur: float) -> tuple[float, bool]:
    """Return the best factor on the l0 term, and whether it predicts better than steering alone.

    Only the change that l0 makes is judged. Held-out views would overrate the harm of binning and of the `blur`.
    """
    coupling = path.settings["coupling"]

    def change(problem: Problem, iterate: Array, l0: float) -> Array:
        model = PriorImageModel(problem, iterate, l0, coupling, blur)
        states, to_volume = model.solve("vmepiht")
        return problem.refined(to_volume(next(islice(states, _L0_ITERATIONS - 1, None))) - model.start)

    def without_and_with_l0(fold: AnyFold, iterate: Array) -> Array:
        whole = fold.training
        parts = [(whole, iterate)]
        if not (coupling or whole.rays.crosses_slices):
            parts = [(whole.select_row(row), image[None]) for row, image in enumerate(iterate)]
        changes = (np.concatenate([change(part, image, l0) for part, image in parts]) for l0 in _L0_FACTORS)
        return np.array([fold.errors(iterate)[0], *(fold.errors(iterate + each)[0] for each in changes)])

    without, *with_l0 = path.total(lam, without_and_with_l0)
    errors = with_l0 * np.interp(_L0_FACTORS, (0, 1, 2), (1, 1 - _L0_BIAS, 1 - _L0_BIAS + _L0_MARGIN))
    best = int(np.argmin(errors))
    return _L0_FACTORS[best], bool(
        errors[best] < without * (_L0_IN_THE_IMAGE if path.settings.get("image_domain") else 1)
    )
