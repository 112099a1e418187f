"""An unfinished run does not go on with a file that is now read otherwise."""

import json

import pytest
import tifffile

import ctl0
from ctl0.pipeline.files import jobs


def stopped_run(monkeypatch, scan, output, **options):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jobs.Job, "solve", interrupt)
        ctl0.reconstruct_file(scan, output, **options)
    return output.with_name(output.name + ".unfinished") / "state.json"


def test_a_release_that_ignored_a_header_starts_anew(tmp_path, make_counts, monkeypatch):
    scan, output, options = tmp_path / "scan.tif", tmp_path / "a.npy", {"arc_deg": 180, "method": "fbp"}
    tifffile.imwrite(scan, make_counts(6), imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    state = stopped_run(monkeypatch, scan, output, **options)
    state.write_text(json.dumps(json.loads(state.read_text()) | {"software": "0.2.0"}))
    with pytest.raises(ValueError, match=r"0\.2\.0, which did not heed the pixel size"):
        ctl0.reconstruct_file(scan, output, **options)
    assert ctl0.reconstruct_file(scan, output, overwrite=True, **options).resumed_rows == 0


def test_changed_settings_of_a_scanner_are_noticed_though_angles_are_given(tmp_path, make_counts, monkeypatch):
    (folder := tmp_path / "scan").mkdir()
    for view, frame in enumerate(make_counts(6), 1):
        tifffile.imwrite(folder / f"s_{view:04}.tif", frame)
    keys = "SrcToObject=100 SrcToDetector=200 Projections=24 AngularStep=7.5 DetectorPixelSizeX=0.1"
    settings = "\n".join(["[XTekCT]", *keys.split(), "DetectorPixelsX=32", "DetectorPixelsY=6"])
    (folder / "s.xtekct").write_text(settings)
    options = {"arc_deg": 180, "beam": "parallel", "method": "fbp"}
    stopped_run(monkeypatch, folder, tmp_path / "a.npy", **options)
    (folder / "s.xtekct").write_text(settings.replace("=100", "=50"))
    with pytest.raises(ValueError, match="has changed since"):
        ctl0.reconstruct_file(folder, tmp_path / "a.npy", **options)
