import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctl0._kernels import vectors
from ctl0._kernels.fusion import SPAN
from ctl0.optimize.penalties import Block, GroupL0
from ctl0.optimize.pool import Pool

rng = np.random.default_rng(0)
lengths = st.one_of(st.integers(1, 70), st.integers(SPAN - 2, SPAN + 20))


@given(lengths, st.sampled_from([np.float32, np.float64]))
def test_a_pass_covers_its_arrays_and_nothing_beyond(length, dtype):
    block = np.full((3, length + 64), np.nan, dtype)
    out, a, b = block[:, 31 : 31 + length]
    a[:], b[:] = rng.normal(size=(2, length))
    vectors.add_scaled(out, a, 0.5, b)
    np.testing.assert_array_equal(out, a + b / 2)
    assert np.isnan(block).sum() == 3 * 64
    assert vectors.dot(a, b)[0] == pytest.approx(a.astype(float) @ b.astype(float), rel=1e-12, abs=1e-12)


def test_arrays_of_unequal_length_are_refused():
    with pytest.raises(ValueError, match="elements in each array"):
        vectors.dot(np.ones(5), np.ones(4))


@given(lengths, st.sampled_from([0.0, 0.4]))
def test_group_step_is_the_minimiser(length, nu):
    """Against a search along each group's own direction, in which the minimiser must lie."""
    blocks = [Block(1, 3, 0.0, 0.0), Block(8, length, 6.0, nu), Block(1, 2, 0.3, nu), Block(8, length, 9.0, 0.0)]
    y, gradient = rng.normal(size=(2, 5 + 16 * length))
    x, penalty = np.full_like(y, np.nan), GroupL0(blocks)
    sums = penalty.step(x, y, gradient, 0.5)
    edges, total = np.cumsum([block.members * block.length for block in blocks])[:-1], 0
    for block, z, found in zip(blocks, np.split(y - gradient / 2, edges), np.split(x, edges), strict=True):
        z, found = z.reshape(block.members, -1), found.reshape(block.members, -1)
        norms, kept = np.linalg.norm(z, axis=0), np.linalg.norm(found, axis=0)
        trials = np.linspace(0, 1, 50)[:, None] * norms
        best = np.min((trials - norms) ** 2 + block.lam * (trials > 0) + block.nu * trials, axis=0)
        values = block.lam * (kept > 0) + block.nu * kept
        assert np.all(np.sum((found - z) ** 2, axis=0) + values <= best + 1e-12)
        total += values.sum()
    np.testing.assert_allclose(sums, [total, np.sum((x - y) ** 2), x @ x])
    assert penalty.value(x) == pytest.approx(total)


def test_pool_reuses_an_array_only_when_every_view_is_gone():
    pool = Pool(np.float32)
    first = pool.empty(4, 5)
    address, view = first.ctypes.data, first.ravel()[3:]
    del first
    assert pool.empty(20).ctypes.data != address
    other = pool.empty(20)
    del view
    assert pool.empty(20).ctypes.data == address != other.ctypes.data


def test_kernels_are_right_without_vector_extensions():
    script = """
import numpy as np, ctl0
from ctl0._kernels import groups
image = np.random.default_rng(0).random((9, 37), np.float32)
frame = ctl0.Framelet(image.shape, 2)
assert abs(frame.adjoint(frame.forward(image)) - image).max() < 1e-6
y, x = image.ravel(), np.empty(image.size, np.float32)
groups.threshold_and_shrink((x,), (y,), (0 * y,), 1.0, 0.02, 0.1)
assert abs(x - np.where(y > 0.3, y - 0.1, 0)).max() < 1e-6
"""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", script], env=os.environ | generic, check=True)
