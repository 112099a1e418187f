"""The code has the shape that docs/architecture.md describes, and grows the way it says."""

import ast
import collections
import functools
import graphlib
import os
import pickle
import re
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import ctl0
from ctl0.geometry.beam import Geometry
from ctl0.geometry.rays import Rays
from ctl0.operators import ray_transform
from ctl0.operators.ray_plan import RayPlan
from ctl0.operators.view_filter import filter_each_row
from ctl0.pipeline.methods import METHODS
from ctl0.pipeline.planner import plan
from ctl0.pipeline.recipe import Recipe
from ctl0.pipeline.runner import Runner
from ctl0.priors.interface import Prior
from ctl0.scans.scan import measurement_of
from ctl0.selection.search import Search
from ctl0.solvers.convex import ConvexSolver
from ctl0.solvers.scan_problem import pose

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "ctl0"
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The modules of ctl0 that one imports, late imports and those for type checkers too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = module[: -node.level] + tuple(node.module.split(".") if node.module else ())
            for alias in node.names:
                places = ((*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__"))
                yield next(place for place in places if place in MODULES)


def test_no_import_cycle():
    assert set(graphlib.TopologicalSorter({name: imports(name) for name in MODULES}).static_order()) == set(
        MODULES
    )


def test_imports_follow_the_order_of_the_architecture_page():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("\n## ")[2]
    parts = re.findall(r"`([\w/]+?)(?:\.py|/)`", " ".join(re.findall(r"^\| (`.*?`) \|", page, re.MULTILINE)))
    listed = [tuple(part.split("/")) for part in parts]

    def rank(module):
        return next(index for index, part in enumerate(listed) if module[: len(part)] == part)

    hubs = {("__init__",), ("__main__",)}
    for module in MODULES.keys() - hubs:
        assert [other for other in set(imports(module)) - hubs if rank(other) > rank(module)] == [], module


def test_readers_and_writers_know_nothing_of_solving():
    for module in (module for module in MODULES if module[0] in ("readers", "writers")):
        assert not {other[0] for other in imports(module)} & {"operators", "priors", "optimize", "solvers"}, module


def test_no_two_modules_share_a_name():
    paths = {module[: depth + 1] for module in MODULES for depth in range(len(module))}
    names = collections.Counter(path[-1] for path in paths if not path[-1].startswith("__"))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_private_method_is_called_across_packages():
    owners = collections.defaultdict(set)
    for module, tree in MODULES.items():
        for node in (member for each in tree.body if isinstance(each, ast.ClassDef) for member in each.body):
            if isinstance(node, ast.FunctionDef) and re.match("_[a-z]", node.name):
                owners[node.name].add(module[0])
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in owners:
                assert module[0] in owners[node.func.attr], (module, node.func.attr)


TOY_METHOD = """
from ..settings import ITERATIVE, Setting, Slider
from .record import Method


def _begin(problem, settings, _):
    import numpy as np

    from ...optimize.driver import State
    from ..recipe import Iterations

    def landweber():
        image = np.zeros(problem.region.shape, problem.data.dtype)
        step = settings["pace"] / problem.data.size
        while True:
            projected = problem.forward(image)
            image = image + step * problem.adjoint(problem.data - projected, np.empty_like(image))
            yield State(image, 1.0, problem.data_term(projected))

    return Iterations(landweber(), lambda state: problem.to_user(state.x))


def _stages(settings, rays):
    from ..recipe import Stage

    return (Stage(_begin),)


PACE = Setting("pace", float, "Length of a Landweber step.", {"above": 0}, slider=Slider(0.1, 2, start=1.0))
USUAL = {"pace": 1.0, "tol": 1e-3, "max_iterations": 60, "ray_model": "joseph"}
METHODS = [Method(name="toy", label="Toy", settings=(*ITERATIVE, PACE), defaults=lambda _: USUAL, stages=_stages)]
"""

USE_THE_TOY = """
import numpy as np, pytest, ctl0, ctl0.cli

geometry = ctl0.ParallelBeam(angles_deg=np.arange(30) * 6, bins=32)
sinogram = ctl0.phantom_sinogram("shaded", geometry)
image = ctl0.reconstruct(sinogram, geometry, method="toy", pace=0.5).image
assert ctl0.psnr(image, ctl0.phantom("shaded", 32, supersample=4)) > 25
with pytest.raises(ValueError, match="pace must be greater than 0"):
    ctl0.reconstruct(sinogram, geometry, method="toy", pace=-1)
assert "Landweber" in ctl0.reconstruct.__doc__

np.save("scan.npy", sinogram)
with pytest.raises(SystemExit, match="0"):
    ctl0.cli.main("reconstruct scan.npy -o toy.npy --arc 180 --center 15.5 --method toy --pace 0.5".split())
np.testing.assert_allclose(np.load("toy.npy"), image, atol=1e-5)

tuner = ctl0.tune(sinogram, geometry, method="toy")
tuner.controls["pace"].value = 0.5
np.testing.assert_array_equal(tuner.result.image, image)
assert "Toy" in ctl0.compare("toy", size=16, views=8).to_markdown()
"""


def test_a_method_takes_one_module_and_one_line(tmp_path):
    # Links, not copies, so that the kernels' cache still holds.
    for folder in ("", "pipeline", "pipeline/methods"):
        (tmp_path / "ctl0" / folder).mkdir()
        for path in (PACKAGE / folder).iterdir():
            if path.name not in ("pipeline", "methods", "__pycache__"):
                (tmp_path / "ctl0" / folder / path.name).symlink_to(path)
    (tmp_path / "phantoms").symlink_to(ROOT / "phantoms")
    table = tmp_path / "ctl0/pipeline/methods/__init__.py"
    text = table.read_text(encoding="utf-8").replace("_MODULES = (", '_MODULES = ("toy", ')
    table.unlink()
    table.write_text(text, encoding="utf-8")
    table.with_name("toy.py").write_text(TOY_METHOD)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", USE_THE_TOY], cwd=tmp_path, env=environment, capture_output=True, timeout=240
    )
    assert done.returncode == 0, done.stderr.decode()


GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(16) * 11.25, bins=20)
SINOGRAM = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", GEOMETRY), 0.01)
SETTINGS = {"scale": 1.0, "noise": 0.5, "dtype": "float64", "nonnegative": False, "support": False}


def test_a_prior_takes_one_class():
    class Tikhonov(Prior):
        def prox(self, image, strength):
            image /= 1 + strength

    problem = pose(measurement_of(ctl0.Scan(SINOGRAM, GEOMETRY)), SETTINGS)
    image = ctl0.optimize.Run(ConvexSolver(problem, Tikhonov()).states(1.0)).until(tol=1e-8).x.ravel()
    A = ctl0.Projector(GEOMETRY).matrix().toarray()
    exact = np.linalg.solve(A.T @ A + problem.weight(1.0) * np.eye(400), A.T @ SINOGRAM.ravel())
    np.testing.assert_allclose(image, exact, atol=1e-4)


def test_a_beam_takes_one_module_and_one_line(monkeypatch):
    class BackwardRays(Rays):
        """Parallel rays whose bins count the other way."""

        def lines(self, shift=0.0):
            return np.full(self.bins, np.pi), (np.arange(self.bins) - self.center - shift) * self.bin_size

    class Backwards(Geometry):
        _kind_of_rays = BackwardRays

    def back_project(filtered, rays, grid, out):
        lands = (
            rays.center - grid.x * np.cos(angle) - grid.y[:, None] * np.sin(angle) for angle in rays.angles_rad
        )
        out[:] = -sum(np.interp(at, range(len(view)), view) for at, view in zip(lands, filtered, strict=True))

    kernels = (
        functools.partial(ray_transform.plan_in_plane, RayPlan),
        functools.partial(filter_each_row, back_project),
    )
    monkeypatch.setitem(ray_transform.KERNELS, BackwardRays, ray_transform.Kernels(*kernels))
    usual = ctl0.reconstruct(SINOGRAM, GEOMETRY, method="tv", support=False, tol=1e-5)
    backwards = Backwards(angles_rad=GEOMETRY.angles_rad, bins=20)
    np.testing.assert_allclose(
        ctl0.reconstruct(SINOGRAM[:, ::-1], backwards, **usual.settings).image, usual.image, atol=2e-3
    )


@pytest.mark.parametrize("method", ["tv", "steered", "sirt"])
@pytest.mark.parametrize("cut", [0, 4])
def test_the_problem_the_solver_and_the_search_take_a_volume(method, cut):
    geometry, record = GEOMETRY.replace(bins=20 - 2 * cut, center=9.5 - cut), METHODS[method]
    sinogram = SINOGRAM[:, cut : 20 - cut]
    settings = SETTINGS | {"nonnegative": True, "support": True}
    chosen, images = [], []
    for data in (sinogram, np.stack([sinogram] * 2, axis=1)):
        measurement = measurement_of(ctl0.Scan(data, geometry))
        chosen.append(record.search(Search([pose(measurement, settings)], lambda: None), settings))
        complete = settings | chosen[0] | {"method": method, "tol": 0, "max_iterations": 20}
        images.append(
            Runner(measurement, Recipe(complete, record.stages(complete, measurement.rays))).until().volume
        )
    assert chosen[1].get("lam", 1) == pytest.approx(chosen[0].get("lam", 1), rel=0.05)
    assert chosen[1] | {"lam": None} == chosen[0] | {"lam": None}
    np.testing.assert_allclose(images[1], np.concatenate([images[0]] * 2), atol=0.01)


def test_a_recipe_is_frozen_and_complete_settings_need_no_data():
    measurement = measurement_of(ctl0.Scan(SINOGRAM, GEOMETRY))
    recipe = plan(measurement, {})
    with pytest.raises(TypeError):
        recipe.settings["lam"] = 1
    assert plan(types.SimpleNamespace(footprint=measurement.footprint), dict(recipe.settings)) == recipe
    assert pickle.loads(pickle.dumps(recipe)) == recipe
