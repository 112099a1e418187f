"""A new file format takes one module and one line in the table."""

import subprocess
import sys

import numpy as np
import pytest
from scan_kit import ANGLES, SINOGRAM, assert_is_the_scan

import ctl0
from ctl0.readers import file_formats
from ctl0.readers.file_formats import Format, starts

TOY_READER = """
import numpy as np
from ctl0.readers.source import Angles, Frames, Source
from ctl0.readers.stores import MemoryStore

def read(path, catalog, options):
    table = np.fromfile(path, offset=4).reshape(-1, 49)
    frames = Frames(MemoryStore.of(table[:, 1:], path), path.name, is_stack=False)
    return Source("Toy", frames, angles=Angles(table[:, 0], "deg", path.name))
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy_reader.py").write_text(TOY_READER)
    monkeypatch.syspath_prepend(tmp_path)
    line = Format("Toy", "toy_reader", starts(b"TOY1"), ".toy")
    monkeypatch.setattr(file_formats, "FORMATS", (*file_formats.FORMATS, line))
    path = tmp_path / "scan.bin"
    path.write_bytes(b"TOY1" + np.column_stack([ANGLES, SINOGRAM]).tobytes())
    yield path
    sys.modules.pop("toy_reader", None)


def test_a_new_format_loads(toy):
    assert "toy_reader" not in sys.modules
    assert_is_the_scan(ctl0.load(toy), SINOGRAM)


def test_messages_know_a_new_format(toy):
    with pytest.raises(ValueError, match="holds only one"):
        ctl0.load(toy, dataset="sinogram")
    toy.write_bytes(b"\1\2\3\4")
    with pytest.raises(ValueError, match=r"NeXus\), TIFF, PNG, MRC, \.npy, \.npz, MATLAB, .*, Toy or text"):
        ctl0.load(toy)
    with pytest.raises(ValueError, match="does not begin like the Toy file"):
        ctl0.load(toy.rename(toy.with_suffix(".toy")))


def test_other_formats_libraries_are_not_imported(tmp_path):
    np.savez(tmp_path / "scan.npz", sinogram=SINOGRAM, angles_deg=ANGLES)
    code = "import sys, ctl0; ctl0.load(sys.argv[1]); assert not {'h5py', 'tifffile', 'mrcfile'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code, tmp_path / "scan.npz"], check=True)
