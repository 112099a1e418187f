"""The loops of the search for outliers: each ray's noise, and a look around each suspect."""

import numpy as np

from .._checks import Array
from .jit import kernel


@kernel
def noise_by_level(level: Array, weights: Array, knots: Array, least_weight: float, least: float) -> None:
    """Replace `level` by ``max(interp(level) / sqrt(max(weights, least_weight)), least)``.

    Each of the rising `knots` is a level, the value there, and the slope from there on.
    """
    real = level.dtype.type
    least_weight, least, line = real(least_weight), real(least), np.empty(level.shape[1], level.dtype)
    for view in range(len(level)):
        for i in range(len(line)):
            line[i] = knots[0, 1]
        for k in range(len(knots)):
            start, value, slope = knots[k, 0], knots[k, 1], knots[k, 2]
            for i in range(len(line)):
                past, before = level[view, i] - start, line[i]
                line[i] = value + slope * past if past >= 0 else before
        for i in range(len(line)):
            weight = weights[view, i]
            noise = line[i] / np.sqrt(weight if weight > least_weight else least_weight)
            level[view, i] = noise if noise > least else least


@kernel
def find_echoes(spikes: Array, views: Array, bins: Array, heights: Array, reach: int, found: Array) -> None:
    """Set `found` (suspect, side) where that of a suspect's `views` has a spike of its signed height, or more.

    The spike must lie within `reach` of the suspect's bin.
    """
    for suspect in range(len(bins)):
        sign = 1.0 if heights[suspect] > 0 else -1.0
        for side in range(views.shape[1]):
            for i in range(max(bins[suspect] - reach, 0), min(bins[suspect] + reach + 1, spikes.shape[1])):
                if sign * spikes[views[suspect, side], i] >= sign * heights[suspect]:
                    found[suspect, side] = True
                    break


@kernel
def spread(marked: Array, allowed: Array) -> None:
    """Let the marks of each line run on to both sides, as far as they are `allowed`."""
    for line in range(len(marked)):
        for i in range(1, marked.shape[1]):
            marked[line, i] |= marked[line, i - 1] & allowed[line, i]
        for i in range(marked.shape[1] - 2, -1, -1):
            marked[line, i] |= marked[line, i + 1] & allowed[line, i]
