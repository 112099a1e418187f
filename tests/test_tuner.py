import io
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import ctl0
from ctl0.pipeline.methods import METHODS
from ctl0.pipeline.runner import Runner

GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(20) * 9, bins=47, image_size=32)
TRUTH = ctl0.phantom("shaded", 32, supersample=4)
SINOGRAM = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", GEOMETRY), 0.01)
STACK = np.stack([SINOGRAM, 0.5 * SINOGRAM[:, ::-1], 2 * SINOGRAM], axis=1)
QUICK = {"max_iterations": 20, "supersample": 1, "ray_model": "joseph"}


@pytest.fixture
def no_curves(monkeypatch):
    """Matplotlib takes longer than these small solves."""
    monkeypatch.setattr("ctl0.tuner.panels.Curves.show", lambda *_: None)


@pytest.fixture
def iterations(monkeypatch):
    """Records each iteration that any run takes, with its thread."""
    taken, until = [], Runner.until

    def spy(self, *arguments, callback=None, **options):
        def watch(iteration, iterate):
            taken.append((iteration, threading.current_thread()))
            return callback and callback(iteration, iterate)

        return until(self, *arguments, callback=watch, **options)

    monkeypatch.setattr(Runner, "until", spy)
    return taken


def move(tuner, **values):
    for name, value in values.items():
        tuner.controls[name].value = value


def test_it_opens_on_the_automatic_result_and_shows_it():
    tuner = ctl0.tune(SINOGRAM, GEOMETRY, reference=TRUTH)
    automatic, display = ctl0.reconstruct(SINOGRAM, GEOMETRY), tuner._display
    np.testing.assert_array_equal(tuner.result.image, automatic.image)
    assert tuner.result.settings == automatic.settings
    assert (
        f"{ctl0.psnr(automatic.image, TRUTH):.2f} dB</b> · {automatic.iterations} iterations"
        in display.status.value
    )
    low, high = np.percentile(TRUTH, [0.1, 99.9])
    plain = ctl0.reconstruct(SINOGRAM, GEOMETRY, method="fbp")
    for panel, result in ((display.image, automatic), (display.fbp, plain)):
        shown = np.asarray(Image.open(io.BytesIO(panel.image.value)).convert("L").resize((32, 32), Image.NEAREST))
        np.testing.assert_allclose(shown / 255, np.clip((result.image - low) / (high - low), 0, 1), atol=0.01)
    np.testing.assert_array_equal(display.curves._lines["image"].get_ydata(), automatic.image[16])
    np.testing.assert_allclose(10 ** display.curves._change.get_ydata(), automatic.history.change, rtol=1e-5)


MOVES = st.sampled_from(
    [
        ("lam", 0.3),
        ("lam", 3),
        ("tol", 1e-2),
        ("tol", 3e-4),
        ("center", 23.4),
        ("row", 0),
        ("l0", 3),
        ("edge", 0.1),
    ]
    + [("method", method) for method in ("tv", "vmepiht", "fbp")]
)


@settings(max_examples=4)
@given(st.lists(st.tuples(MOVES, st.booleans()), min_size=4, max_size=8))
def test_the_path_leaves_no_trace(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ctl0.tuner.panels.Curves.show", lambda *_: None)
        wandering, direct = (ctl0.tune(STACK, GEOMETRY, lam=1, window=1, blur=0, **QUICK) for _ in range(2))
        for (name, value), waits in path:
            move(wandering, **{name: value})
            assert not waits or wandering.result
        move(direct, **{name: control.value for name, control in wandering.controls.items()})
        assert wandering.code == direct.code
        np.testing.assert_array_equal(wandering.result.image, direct.result.image)
    reproduced = eval(wandering.code, {"ctl0": ctl0, "sinogram": STACK, "geometry": GEOMETRY})
    np.testing.assert_array_equal(wandering.result.image, reproduced.image)


def test_every_method_can_be_chosen_and_its_line_of_python_repeats_it(no_curves):
    scan = ctl0.Scan(STACK, GEOMETRY, ray_weights=np.exp(-STACK / 30) * (np.arange(47) != 20))
    tuner = ctl0.tune(scan, lam=1, **QUICK)
    move(tuner, row=2, center=22.7)
    for method in [name for name in METHODS if name != "denoiser"]:
        move(tuner, method=method)
        assert (tuner.result.settings["method"], tuner.result.geometry.center) == (method, 22.7)
        np.testing.assert_array_equal(tuner.result.image, eval(tuner.code, {"ctl0": ctl0, "scan": scan}).image)
    assert "residual" in tuner._display.misfit.title.value
    assert [tuner.controls[name].layout.display for name in ("lam", "row")] == ["none", None]


def test_a_tighter_tolerance_continues_and_a_looser_one_starts_again(iterations, no_curves):
    tuner = ctl0.tune(SINOGRAM, GEOMETRY, method="tv", lam=1, tol=1e-2)
    loose = tuner.result
    move(tuner, tol=1e-4)
    assert tuner.result.iterations > loose.iterations
    assert [iteration for iteration, _ in iterations] == list(range(1, tuner.result.iterations + 1))
    assert threading.current_thread() not in {thread for _, thread in iterations}
    move(tuner, tol=1e-2)
    np.testing.assert_array_equal(tuner.result.image, loose.image)


def test_a_move_or_closing_cancels_an_endless_solve(no_curves):
    tuner = ctl0.tune(SINOGRAM, GEOMETRY, method="sirt", tol=1e-2, max_iterations=10**9)
    drawn = threading.Semaphore(0)
    tuner.controls["tol"].min = -300
    tuner._display.status.observe(lambda change: "solving" in change.new and drawn.release(), "value")
    move(tuner, tol=1e-300)
    assert all(drawn.acquire(timeout=60) for _ in range(3)), "the picture must be redrawn as it goes"
    move(tuner, tol=1e-2)
    assert tuner.result.stop_reason == "converged"
    move(tuner, tol=1e-300)
    tuner.close()
    with pytest.raises(RuntimeError, match="closed"):
        _ = tuner.result


def test_an_error_shows_in_the_widget_and_the_next_move_recovers(monkeypatch, no_curves):
    def fail(*_, **__):
        raise FloatingPointError("<too large>")

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "until", fail)
        tuner = ctl0.tune(SINOGRAM, GEOMETRY, method="tv", lam=1)
        with pytest.raises(FloatingPointError):
            _ = tuner.result
    assert "FloatingPointError: &lt;too large&gt;" in tuner._display.status.value
    move(tuner, lam=2)
    assert tuner.result.settings["lam"] == 2 and "Error" not in tuner._display.status.value


@pytest.mark.parametrize("options", [{"lam": 0}, {"lam": 1e5, "tol": 0}, {"method": "fbp"}])
def test_it_opens_on_empty_data_and_on_values_off_the_usual_scale(options):
    tuner = ctl0.tune(0 * SINOGRAM, GEOMETRY, reference=0 * TRUTH, max_iterations=3, **options)
    assert not tuner.result.image.any() and options.items() <= tuner.result.settings.items()


def test_bad_arguments_are_refused_at_once():
    for options, message in [({"reference": TRUTH}, r"\(3, 32, 32\)"), ({"row": 3}, "row"), ({"lam": -1}, "lam")]:
        with pytest.raises(ValueError, match=message):
            ctl0.tune(STACK, GEOMETRY, **options)
