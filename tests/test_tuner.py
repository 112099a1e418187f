import io
import re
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


@settings(max_examples=2)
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


def type_into(tuner, name, text):
    dial = tuner.controls[name]
    dial.box.value = text
    return dial


def test_a_typed_value_is_kept_and_a_bad_one_is_refused_in_place(no_curves):
    tuner = ctl0.tune(SINOGRAM, GEOMETRY, method="tv", lam=0.737, **QUICK)
    for text, value in [
        ("1", 1),
        ("0,5", 0.5),
        ("0,125", 0.125),
        ("1e4", 1e4),
        ("0", 0),
        ("1.2345678", 1.2345678),
    ]:
        assert type_into(tuner, "lam", text).box.value == text
        assert tuner.result.settings["lam"] == value
    refusals = [("lam", "abc", "a number"), ("lam", "-1", "at least 0"), ("lam", "1,000", "1.000 or 1000")]
    refusals += [("lam", "nan", "finite"), ("profile", "32", "at most 31"), ("profile", "1,5", "an integer")]
    for name, text, message in refusals:
        dial = type_into(tuner, name, text)
        assert message in dial.complaint.value and dial.complaint.layout.display is None
    assert (tuner.result.settings["lam"], tuner.controls["profile"].value) == (1.2345678, 16)
    move(tuner, lam=2)
    assert (tuner.controls["lam"].box.value, tuner.controls["lam"].complaint.value) == ("2", "")
    with pytest.raises(ValueError, match="center must be at most 46, got 400"):
        move(tuner, center=400)


def test_dragging_gives_short_numbers_and_can_come_back(no_curves):
    tuner = ctl0.tune(SINOGRAM, GEOMETRY.replace(center=23.191), method="fbp")
    for name in ("center", "lam", "tol", "blur"):
        dial = tuner.controls[name]
        opening, place, values = dial.value, dial.slider.value, []
        for stop in range(0, dial.slider.max + 1, 7):
            dial.slider.value = stop
            values.append(dial.value)
        assert values == sorted(set(values)) and all(float(f"{value:.5g}") == value for value in values)
        dial.slider.value = place
        assert dial.value == opening
    assert "center" not in tuner.code


def test_the_line_of_python_never_names_other_data(no_curves):
    names = {"ctl0": ctl0, "scan": ctl0.Scan(2 * SINOGRAM, GEOMETRY), "tooth": ctl0.Scan(SINOGRAM, GEOMETRY)}
    tuner = eval("ctl0.tune(tooth, method='fbp')", names)
    move(tuner, center=23.5)
    np.testing.assert_array_equal(eval(tuner.code, names).image, tuner.result.image)
    names["tooth"] = names["scan"]
    with pytest.raises(NameError, match="tuned_scan"):
        eval(tuner.code, names)


def test_the_line_of_python_names_an_initial_image(no_curves):
    initial = np.stack([TRUTH, 0 * TRUTH, 2 * TRUTH])
    tuner = ctl0.tune(STACK, GEOMETRY, row=2, method="sirt", max_iterations=2, initial=initial)
    names = {"ctl0": ctl0, "sinogram": STACK, "geometry": GEOMETRY, "initial": initial}
    np.testing.assert_array_equal(eval(tuner.code, names).image, tuner.result.image)


def test_the_centre_counts_bins_as_load_does(tmp_path, no_curves):
    wide = GEOMETRY.replace(bins=96, image_size=64)
    np.save(tmp_path / "scan.npy", ctl0.phantom_sinogram("shaded", wide))
    options = {"arc_deg": 180, "binning": 3, "kind": "line-integrals", "stripes": False, "outliers": False}
    scan, moved = (ctl0.load(tmp_path / "scan.npy", center=center, **options) for center in (47.5, 47.8))
    tuner = ctl0.tune(scan, method="fbp")
    assert tuner.controls["center"].value == 47.5
    move(tuner, center=47.8)
    assert tuner.result.geometry.center == pytest.approx(moved.geometry.center, abs=1e-12)
    assert "47.8 " in tuner.code
    np.testing.assert_array_equal(eval(tuner.code).image, tuner.result.image)
    assert "direct" in tuner._display.status.value and "converged" not in tuner._display.status.value


@pytest.mark.filterwarnings("ignore::ctl0.DataWarning")
@pytest.mark.parametrize("methods", [("fbp", "tv"), ("tv", "fbp")])
def test_outliers_are_masked_as_the_chosen_method_asks(methods, no_curves):
    sinogram = SINOGRAM.copy()
    sinogram[7, 20] += 3 * SINOGRAM.max()
    tuner = ctl0.tune(sinogram, GEOMETRY, method=methods[0], lam=1, **QUICK)
    move(tuner, method=methods[1])
    assert any("outliers" in note for note in tuner.result.notes) == (methods[1] == "tv")
    repeated = ctl0.reconstruct(sinogram, GEOMETRY, **tuner.result.settings)
    np.testing.assert_array_equal(tuner.result.image, repeated.image)


def shown_rms(tuner):
    assert tuner.result
    return float(re.search(r"RMS misfit ([\d.e-]+)", tuner._display.status.value)[1])


def test_a_cones_residual_is_that_of_its_own_rays(no_curves):
    cone = ctl0.ConeBeam(
        angles_deg=np.arange(12) * 30, rows=20, bins=24, source_to_axis=40, source_to_detector=80, bin_size=2
    )
    data = ctl0.phantom_sinogram("pebble", cone)
    tuner = ctl0.tune(data, cone, row=15, method="fbp")
    residual = ctl0.Projector(cone).forward(ctl0.reconstruct(data, cone, method="fbp").image) - data
    assert shown_rms(tuner) == pytest.approx(np.sqrt(np.mean(residual[:, 15] ** 2)), rel=0.01)


@pytest.mark.parametrize("supersample", [1, 1.5])
def test_what_was_solved_outside_the_image_is_no_misfit(supersample, no_curves):
    options = {"method": "tv", "lam": 1, "supersample": supersample, "ray_model": "joseph"}
    whole, part = (ctl0.tune(SINOGRAM, GEOMETRY.replace(image_size=size), **options) for size in (32, 16))
    assert shown_rms(part) == pytest.approx(shown_rms(whole), rel=0.2)


def test_bad_arguments_are_refused_at_once():
    for options, message in [({"reference": TRUTH}, r"\(3, 32, 32\)"), ({"row": 3}, "row"), ({"lam": -1}, "lam")]:
        with pytest.raises(ValueError, match=message):
            ctl0.tune(STACK, GEOMETRY, **options)


def test_the_fourth_picture_is_the_residual_image(no_curves):
    tuner = ctl0.tune(SINOGRAM, GEOMETRY, method="steered", lam=4, support=False, **QUICK)
    unexplained = SINOGRAM - ctl0.Projector(GEOMETRY).forward(tuner.result.image)
    expected = ctl0.reconstruct(unexplained, GEOMETRY, method="fbp").image
    shown = Image.open(io.BytesIO(tuner._display.residual.image.value)).resize((32, 32), Image.Resampling.NEAREST)
    np.testing.assert_allclose(shown, np.clip(128 + 32 * expected / expected.std(), 0, 255), atol=1.5)
