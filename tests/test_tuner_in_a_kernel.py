"""The tuner in a real kernel, driven by the messages that JupyterLab sends."""

import ast
import os
import time
from pathlib import Path

import pytest
from jupyter_client.manager import start_new_kernel

import ctl0

PATIENCE_SECONDS = 120
SETUP = """
import threading
from unittest.mock import patch
import numpy as np
import ctl0

beam = ctl0.ParallelBeam(angles_deg=np.arange(20) * 9, bins=47, image_size=32)
tooth = ctl0.Scan(ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", beam), 0.01), beam)
cone = ctl0.ConeBeam(
    angles_deg=np.arange(12) * 30, rows=8, bins=16, source_to_axis=40, source_to_detector=80, bin_size=2
)

def solvers():
    return sum(thread.name == "ctl0-tuner" for thread in threading.enumerate())

def endless_search(search, *_):
    while True:
        search.tick()
        threading.Event().wait(0.01)

patch("ctl0.selection.search.Search.best_stop", endless_search).start()
"""
ENDLESS = "tuner = ctl0.tune(tooth, method='sirt', tol=0, max_iterations=10**9)"


class Notebook:
    def __init__(self, manager, client):
        self.manager, self.client = manager, client

    def send(self, kind, content, cell_id=None):
        message = self.client.session.msg(kind, content, metadata={"cellId": cell_id} if cell_id else {})
        self.client.shell_channel.send(message)
        return message["header"]["msg_id"]

    def published(self, request):
        """All that the kernel publishes until it has dealt with a request."""
        while True:
            message = self.client.get_iopub_msg(timeout=PATIENCE_SECONDS)
            is_own = message["parent_header"].get("msg_id") == request
            if is_own and message["content"].get("execution_state") == "idle":
                return
            yield message["content"]

    def start(self, code, cell_id=None):
        return self.send("execute_request", {"code": code, "silent": False, "stop_on_error": False}, cell_id)

    def run(self, code, cell_id=None):
        outputs = list(self.published(self.start(code, cell_id)))
        assert not [output for output in outputs if "traceback" in output]
        return next(
            (output["data"]["text/plain"] for output in outputs if "text/plain" in output.get("data", {})), None
        )

    def value(self, expression):
        return ast.literal_eval(self.run(expression))

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self.value(condition):
            assert time.monotonic() < deadline, condition
            time.sleep(0.05)

    def wait_for_status(self, text):
        self.wait_until(f"{text!r} in tuner._display.status.value")

    def tell(self, widget, data):
        """Act as the browser, and return what the kernel publishes in its answer."""
        request = self.send("comm_msg", {"comm_id": self.value(f"{widget}.model_id"), "data": data})
        return list(self.published(request))

    def set(self, widget, **state):
        return self.tell(widget, {"method": "update", "state": state})


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    environment = os.environ | {"PYTHONPATH": str(Path(ctl0.__file__).parents[1]), "IPYTHONDIR": str(folder)}
    manager, client = start_new_kernel(startup_timeout=PATIENCE_SECONDS, cwd=str(folder), env=environment)
    try:
        notebook = Notebook(manager, client)
        notebook.run(SETUP)
        yield notebook
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.fixture
def notebook(kernel):
    yield kernel
    kernel.run("tuner.close()")
    kernel.wait_until("solvers() == 0")


@pytest.mark.parametrize("cell_id", ["a cell", None])
def test_a_rerun_during_a_long_solve_leaves_no_solver_running(notebook, cell_id):
    notebook.run(ENDLESS, cell_id)
    notebook.wait_for_status("solving")
    notebook.run("old = tuner", "another cell")
    assert notebook.value("'solving' in old._display.status.value and solvers()") == 1
    notebook.run(ENDLESS + "  # edited" * bool(cell_id), cell_id)
    assert "replaced" in notebook.value("old._display.status.value")
    notebook.run("tuner.controls['method'].value = 'fbp'; tuner.result;")
    notebook.wait_until("solvers() == 0")


def test_it_solves_only_while_it_is_shown(notebook):
    notebook.run(ENDLESS)
    for _ in range(2):
        notebook.set("tuner", _view_count=1)
        notebook.wait_for_status("solving")
        notebook.set("tuner", _view_count=0)
        notebook.wait_until("solvers() == 0")
        notebook.wait_for_status("no longer shown")


def test_interrupt_stops_it_between_cells_and_in_one(notebook):
    notebook.run(ENDLESS)
    notebook.wait_for_status("solving")
    notebook.manager.interrupt_kernel()
    # Only listen: a cell that began before the signal came would be interrupted in the tuner's place.
    deadline = time.monotonic() + PATIENCE_SECONDS
    while "by Interrupt" not in str(notebook.client.get_iopub_msg(timeout=PATIENCE_SECONDS)["content"]):
        assert time.monotonic() < deadline
    notebook.wait_until("solvers() == 0")

    # Asking for the result takes the solve up again.
    answer = notebook.published(notebook.start("tuner.result"))
    assert any("solving" in str(output) for output in answer)
    notebook.manager.interrupt_kernel()
    assert "KeyboardInterrupt" in [output.get("ename") for output in answer]
    notebook.wait_until("solvers() == 0")


def test_the_status_leaves_converged_as_soon_as_a_cones_method_changes(notebook):
    notebook.run("data = ctl0.phantom_sinogram('pebble', cone)")
    notebook.run("tuner = ctl0.tune(data, cone, method='tv', lam=1, tol=0.05, supersample=1, coupling=1)")
    notebook.wait_for_status("converged")
    status, methods = notebook.value("tuner._display.status.model_id, tuner.controls['method'].options")
    answer = notebook.set("tuner.controls['method']", index=methods.index("sirt"))
    written = [output["data"]["state"]["value"] for output in answer if output.get("comm_id") == status]
    assert written and all("sirt" in line and "converged" not in line for line in written)
    assert notebook.value("tuner._display.pictures._dom_classes")[-1] == "ctl0-stale"
    assert notebook.value("tuner._display.code.value") == ""

    notebook.wait_for_status("of the search")
    notebook.set("tuner.controls['method']", index=methods.index("fbp"))
    notebook.wait_for_status("direct")
    assert "ctl0-stale" not in notebook.value("tuner._display.pictures._dom_classes")


def test_the_opening_search_shows_itself_and_can_be_stopped(notebook):
    notebook.run("tuner = ctl0.tune(tooth, method='sirt')")
    for _ in range(2):
        notebook.wait_for_status("of the search")
        notebook.tell("tuner._display.button", {"method": "custom", "content": {"event": "click"}})
        notebook.wait_until("solvers() == 0")
        notebook.wait_for_status("stopped")
        notebook.tell("tuner._display.button", {"method": "custom", "content": {"event": "click"}})


def test_the_line_of_python_is_the_running_solves_and_follows_the_variables(notebook):
    notebook.run("mine = tooth.select_views(slice(None)); " + ENDLESS.replace("tooth", "mine"))
    notebook.run("tuner.controls['center'].value = 23.4")
    notebook.wait_for_status("solving")
    assert "(mine, mine.geometry.replace(center=23.4)," in notebook.value("tuner._display.code.value")
    notebook.run("mine = scan = tooth")
    assert "reconstruct(tuned_scan," in notebook.value("tuner._display.code.value")


def test_warnings_of_the_opening_show_in_the_tuner(notebook):
    notebook.run("tuner = ctl0.tune(tooth.sinogram + 3, beam, method='sirt', max_iterations=2); tuner.result;")
    assert "constant offset" in notebook.value("tuner._display.warnings.value")
