"""The tuner in real JupyterLab, on loopback, in headless Chromium.

``CTL0_SCREENSHOT=docs/images/tuner.png pytest -m browser`` also saves the picture for the docs.
"""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest

import ctl0

pytestmark = pytest.mark.browser

CELL = """\
import ctl0
geometry = ctl0.ParallelBeam(angles_deg=range(0, 180, 4), bins=185, image_size=128)
sinogram = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shepp-logan", geometry, supersample=4), 0.01)
truth = ctl0.phantom("shepp-logan", 128, supersample=8)
ctl0.tune(sinogram, geometry, reference=truth)"""
PATIENCE_SECONDS = 120
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def notebook_url(tmp_path):
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)], metadata=kernel), tmp_path / "tune.ipynb"
    )
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = (
        os.environ | {name: str(tmp_path / name) for name in folders} | {"JUPYTER_TOKEN": secrets.token_hex()}
    )
    environment["PYTHONPATH"] = str(Path(ctl0.__file__).parents[1])
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--LabApp.extension_manager=readonly"]
    options += ["--LabApp.news_url=None", "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with (log := tmp_path / "server.log").open("w") as output:
        command = [sys.executable, "-m", "jupyterlab", *options]
        server = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while "is running at" not in log.read_text():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        about = json.loads(next((tmp_path / "JUPYTER_RUNTIME_DIR").glob("jpserver-*.json")).read_text())
        yield f"http://127.0.0.1:{about['port']}/doc/tree/tune.ipynb?token={about['token']}"
    finally:
        server.terminate()
        try:
            server.wait(30)
        finally:
            server.kill()


@pytest.fixture
def page(notebook_url):
    from playwright.sync_api import expect, sync_playwright

    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    assert chromium, "this test needs Chromium on PATH; on Debian, apt-get install chromium"
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=OFFLINE) as browser,
    ):
        page = browser.new_page(viewport={"width": 1220, "height": 1200})
        page.set_default_timeout(PATIENCE_SECONDS * 1000)
        page.goto(notebook_url)
        yield page


def run_the_cell(page):
    """JupyterLab ignores the keys until it has quite finished starting."""
    page.get_by_text("| Idle").wait_for()
    for _ in range(20):
        page.locator(".jp-CodeCell .cm-content").click()
        page.keyboard.press("Control+Enter")
        page.wait_for_timeout(3000)
        if re.search(r"[*\d]", page.locator(".jp-CodeCell .jp-InputPrompt").inner_text()):
            return
    pytest.fail("the cell did not run")


def test_moving_a_slider_changes_the_picture_and_its_psnr(page):
    from playwright.sync_api import expect

    data = {}
    exec(CELL.rpartition("\n")[0], data)
    run_the_cell(page)
    status, picture, code = (
        page.locator(selector) for selector in (".ctl0-status", ".ctl0-image img", ".ctl0-code")
    )

    def settled():
        expect(status).to_contain_text("converged")
        return float(re.search(r"PSNR ([\d.]+) dB", status.inner_text())[1]), picture.screenshot()

    expect(code).to_contain_text("ctl0.reconstruct")
    page.wait_for_timeout(2000)  # long enough for sliders to move by themselves, which they must not
    (psnr_before, picture_before), code_before = settled(), code.inner_text()
    assert eval(code_before, data).settings == ctl0.reconstruct(data["sinogram"], data["geometry"]).settings
    if path := os.environ.get("CTL0_SCREENSHOT"):
        page.locator(".jp-CodeCell").screenshot(path=path)

    handle = page.locator(".ctl0-lam .noUi-handle")
    handle.hover()
    box = handle.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2 + 40, box["y"] + box["height"] / 2)
    page.mouse.up()
    expect(code).not_to_have_text(code_before)
    psnr_after, picture_after = settled()
    assert psnr_after < psnr_before - 0.5 and picture_after != picture_before

    assert ctl0.psnr(eval(code.inner_text(), data).image, data["truth"]) == pytest.approx(psnr_after, abs=0.006)

    box = page.locator(".ctl0-lam input")
    for text, value in [("1", 1.0), ("0,5", 0.5)]:
        box.fill(text)
        box.press("Enter")
        expect(code).to_contain_text(f"lam={value},")
        settled()
        assert box.input_value() == text and f"lam={value}," in code.inner_text()

    page.set_viewport_size({"width": 700, "height": 1200})
    titles = page.locator(".ctl0-title, .ctl0-title > .widget-html-content")
    assert titles.count() == 8  # two elements for each of the four pictures
    assert titles.evaluate_all("all => all.every(title => title.scrollWidth <= title.clientWidth)")
