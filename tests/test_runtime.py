"""Threads, processes, other CPUs and the compile cache. Each needs an interpreter of its own."""

import os
import subprocess
import sys
import textwrap

import pytest

from ctl0._kernels import jit
from ctl0._kernels.threads import in_parallel, thread_count


def run(tmp_path, code, **environment):
    script = tmp_path / "script.py"
    script.write_text(textwrap.dedent(code))
    done = subprocess.run(
        [sys.executable, script], env=os.environ | environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    return done


def test_threads_and_processes_give_the_parents_image(tmp_path):
    code = """
        import multiprocessing
        from concurrent.futures import ThreadPoolExecutor
        import ctl0

        def solve(_):
            geometry = ctl0.ParallelBeam(angles_deg=range(0, 180, 4), bins=256)
            options = dict(lam=1, window=1, blur=0, supersample=1, ray_model="joseph", max_iterations=2)
            options["method"] = "steered"
            return ctl0.reconstruct(ctl0.phantom_sinogram("shaded", geometry), geometry, **options).image.tobytes()

        if __name__ == "__main__":
            images = [solve(0)]
            with ThreadPoolExecutor(3) as threads:
                busy = threads.map(solve, range(3))
                for method in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
                    with multiprocessing.get_context(method).Pool(1) as pool:
                        images += pool.map(solve, [0])
                images += busy
            print(len(images) >= 5, len(set(images)))
    """
    assert run(tmp_path, code, CTL0_NUM_THREADS="2").stdout.split() == ["True", "1"]


# Numba checks no vector load, so the script turns them into checked ones.
ON_ANOTHER_CPU = """
    import numpy as np
    from numba.core import cgutils
    from ctl0._kernels import simd

    simd.REGISTER_BYTES = 64
    unchecked = simd._pointer

    def checked(context, builder, array_type, array, offset, vector):
        size = context.make_array(array_type)(context, builder, array).nitems
        for index in (offset, builder.add(offset, offset.type(vector.lanes - 1))):
            cgutils.do_boundscheck(context, builder, index, size)
        return unchecked(context, builder, array_type, array, offset, vector)

    simd._pointer = checked
    import ctl0
    from ctl0.geometry.beam import unpacked
    from ctl0.operators.ray_transform import fbp

    rng = np.random.default_rng(0)
    for _ in range(60):
        size, width, bins = rng.integers(1, 70, 3)
        geometry = ctl0.ParallelBeam(
            angles_deg=[rng.uniform(-400, 400), 45 * rng.integers(8)], bins=bins, image_size=(size, width),
            center=rng.choice([(bins - 1) / 2, rng.uniform(-50, 120), 1e5]), pixel_size=rng.choice([1, 0.3, 2.7]),
            image_center=rng.choice([(size - 1) / 2, rng.uniform(-30, 100)]),
        )
        if size % 3 == 0 and abs(geometry.center) < 200:
            same = {name: getattr(geometry, name) for name in ("angles_deg", "bins", "image_size", "center")}
            geometry = ctl0.FanBeam(**same, source_to_axis=100, source_to_detector=100 * geometry.pixel_size + 100)
        projector = ctl0.Projector(geometry, str(rng.choice(["joseph", "siddon"])))
        matrix, image, sinogram = projector.matrix(), rng.random((size, width), "f"), rng.random((2, bins), "f")
        np.testing.assert_allclose(projector.forward(image).ravel(), matrix @ image.ravel(), atol=2e-3)
        np.testing.assert_allclose(projector.adjoint(sinogram).ravel(), matrix.T @ sinogram.ravel(), atol=2e-3)
        assert np.isfinite(fbp(sinogram[:, None], *unpacked(geometry))).all()
    for size, window in ((2, 0), (3, 3), (15, 1.1), (40, 1.1)):
        geometry = ctl0.ParallelBeam(angles_deg=range(0, 180, 6), bins=size)
        options = dict(lam=0.5, window=window, blur=0, supersample=2, ray_model="joseph")
        sinogram = ctl0.phantom_sinogram("shaded", geometry, supersample=3)
        image = ctl0.reconstruct(sinogram, geometry, **options).image
    print(ctl0.psnr(image, ctl0.phantom("shaded", 40, supersample=4)))
"""


@pytest.mark.skipif(os.uname().machine != "x86_64" if hasattr(os, "uname") else True, reason="names an x86 CPU")
def test_kernels_are_right_and_in_bounds_with_sixteen_lanes_on_a_cpu_without_avx(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": ""}
    done = run(tmp_path, ON_ANOTHER_CPU, NUMBA_BOUNDSCHECK="1", NUMBA_OPT="0", **cache)
    assert float(done.stdout) > 33


def test_only_the_first_run_compiles_unless_the_cache_is_cut_off(tmp_path):
    code = "from numpy import eye; from ctl0._kernels import shear; shear.transpose(eye(2), eye(2), True, 0, 1)"
    first, second = (run(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path)).stderr for _ in range(2))
    assert first.count("compiling") == 1
    assert not second
    for pattern in "*.nbi", "*.nbc":  # the index, and the code
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(file.read_bytes()[:-40])
        assert "compiling" in run(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path)).stderr
    assert not run(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path)).stderr


def test_a_kernel_runs_where_no_cache_can_be_written():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # with no source file, Numba finds no place for a cache either
    assert jit.kernel(namespace["double"])(21) == 42


def test_importing_loads_nothing_heavy(tmp_path):
    code = "import sys, ctl0; print({'numpy', 'numba', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert run(tmp_path, code).stdout.strip() == "set()"


def test_the_thread_count_follows_the_setting_and_affinity(monkeypatch):
    monkeypatch.setenv("CTL0_NUM_THREADS", "5")
    assert thread_count() == 5
    monkeypatch.setenv("CTL0_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="CTL0_NUM_THREADS must be a positive integer, got 'many'"):
        thread_count()
    monkeypatch.delenv("CTL0_NUM_THREADS")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 4, 9}, raising=False)
    monkeypatch.setattr("ctl0._cgroups.cpu_quota", lambda: float("inf"))
    assert thread_count() == 3


def test_an_error_in_a_share_reaches_the_caller(monkeypatch):
    def fail_late(start, stop):
        if start:
            raise MemoryError

    monkeypatch.setenv("CTL0_NUM_THREADS", "2")
    with pytest.raises(MemoryError):
        in_parallel(fail_late, 2, cost_ns=1e9)
