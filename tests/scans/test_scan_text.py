import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scan_kit import ANGLES, SINOGRAM, assert_is_the_scan

import ctl0
from ctl0.readers import text
from ctl0.scans.options import Options


@given(
    marks=st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), (" ", ","), ("  ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    heading=st.sampled_from(["", "# 25 µm\n", "Scan 7 of 2024\n\n", "% made by MATLAB\n"]),
    style=st.sampled_from([".3f", ".5e", "g"]),
    seed=st.integers(0, 99),
)
def test_any_spelling_gives_the_same_numbers(tmp_path_factory, marks, encoding, newline, heading, style, seed):
    path, (delimiter, point) = tmp_path_factory.mktemp("text") / "table.csv", marks

    def write(rows):
        body = "".join(delimiter.join(f"{x:{style}}".replace(".", point) for x in row) + "\n" for row in rows)
        path.write_bytes((heading + body).replace("\n", newline).encode(encoding))

    table = np.random.default_rng(seed).normal(0, 30, (5, 6)).round(2)
    write(table)
    assert np.array_equal(text.read(path, {}, Options()).projections.store.values[:, 0], table)
    for shape in (-1, 1), (1, -1):
        write(table[0].reshape(shape))
        assert np.array_equal(text.read_angles(path).values, table[0])


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        ("0,22.5,45,67.5", None),
        ("0\n22,5\n45\n67,5\n", None),
        ("0,0 22,5 45,0 67,5", None),
        ("[ 0.  22.5\n 45.  67.5]", None),
        ("0 22.5 45\n67.5", None),
        ("theta (rad)\n0\n22.5 # moved\n45\n67.5", "rad"),
        ("0°\n22.5°\n45°\n67.5°", "deg"),
        (
            "Views\tFrames\tms\n4\t1\t500\nView\tAngle(deg)\ts\n1\t0,0\t0,5\n2\t22,5\t1\n3\t45\t2\n4\t67,5\t3",
            "deg",
        ),
        (",0\n0,0.0\n1,22.5\n2,45.0\n3,67.5", None),
        ('sep=;\n"file";"Angle [deg]";"mA"\np1.tif;0;9\np2.tif;22,5;9\np3.tif;45;9\np4.tif;67,5;9\n;;\n', "deg"),
    ],
)
def test_angle_lists(tmp_path, content, unit):
    (tmp_path / "angles.txt").write_text(content, "utf-8")
    angles = text.read_angles(tmp_path / "angles.txt")
    assert (angles.values.tolist(), angles.unit) == ([0, 22.5, 45, 67.5], unit)


def test_an_index_and_an_angle_are_not_a_decimal_comma(tmp_path):
    (tmp_path / "angles.csv").write_text("0,0\n1,30\n2,60\n3,90\n")
    assert text.read_angles(tmp_path / "angles.csv").values.tolist() == [0, 30, 60, 90]


@given(
    marks=st.sampled_from([(",", ","), ("\t", ","), (" ", ","), (";", "."), (",", "."), ("\t", " "), (";", "'")]),
    most=st.sampled_from([3000, 3_000_000]),
    is_labelled=st.booleans(),
    seed=st.integers(0, 99),
)
def test_counts_with_a_separator_for_thousands(tmp_path_factory, marks, most, is_labelled, seed):
    path, (delimiter, mark) = tmp_path_factory.mktemp("text") / "counts.csv", marks
    counts = np.random.default_rng(seed).integers(1000, most, (40, 9))
    counts[1 + seed % 39, 4] = 894
    table = pd.DataFrame(counts).map(lambda count: f"{count:,}".replace(",", mark))
    table.to_csv(path, sep=delimiter, index=is_labelled, index_label="view", header=False)
    np.testing.assert_array_equal(text.read(path, {}, Options()).projections.store.values[:, 0], counts)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"decimal": ","}])
def test_three_decimals_are_not_thousands(tmp_path, style):
    values = np.random.default_rng(0).uniform(1, 3, (6, 9)).round(3)
    pd.DataFrame(values).to_csv(tmp_path / "a.csv", float_format="%.3f", **style)
    source = text.read(tmp_path / "a.csv", {}, Options())
    np.testing.assert_array_equal(source.projections.store.values[:, 0], values)
    assert "if it separates thousands" in source.notes[0]


def test_one_comma_for_cells_and_thousands_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("3,095,2,955,3,014\n2,895,3,123,3,064\n")
    with pytest.raises(ValueError, match="between thousands"):
        ctl0.load(tmp_path / "a.csv", arc_deg=180)


def test_tables_from_pandas(tmp_path):
    path = tmp_path / "scan.csv"
    for style in {}, {"index": False}, {"header": False}, {"sep": ";", "decimal": ","}:
        pd.DataFrame(SINOGRAM).to_csv(path, **style)
        assert_is_the_scan(ctl0.load(path, arc_deg=180), SINOGRAM)
    for name in "angle", None:
        pd.DataFrame(SINOGRAM, pd.Index(ANGLES, name=name)).to_csv(path)
        assert_is_the_scan(ctl0.load(path), SINOGRAM)


def test_a_sinogram_on_one_line_is_folded_by_its_angles(tmp_path):
    np.savetxt(tmp_path / "scan.txt", SINOGRAM.reshape(1, -1))
    assert_is_the_scan(ctl0.load(tmp_path / "scan.txt", angles_deg=ANGLES), SINOGRAM)


@pytest.mark.parametrize(
    ("content", "message"),
    [("3,1,2\n4,x,6\n1,9,1", "line 2: 'x'"), ("3,1,2\n4,5,6\n1,9", "line 3: 2 values"), ("a,b\n", "no lines of")],
)
def test_a_faulty_line_is_named(tmp_path, content, message):
    (tmp_path / "scan.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        ctl0.load(tmp_path / "scan.csv", arc_deg=180)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("flaw", ["", "gap", "names", "closing delimiter", "quotes"])
def test_a_wide_table_is_read_alike_with_any_flaw(tmp_path, delimiter, flaw):
    table = np.random.default_rng(0).normal(0, 3, (6, 900)).round(4)
    rows = [[str(x).replace(".", "," if delimiter == ";" else ".") for x in row] for row in table]
    if flaw == "gap":
        rows[4][700], table[4, 700] = "NA" if delimiter == " " else "", np.nan
    for k, row in enumerate(rows):
        row[:] = {"names": [f"p_{k}.tif", *row], "closing delimiter": [*row, ""]}.get(flaw, row)
        row[-1] = f'"{row[-1]}"' if flaw == "quotes" else row[-1]
    (tmp_path / "a.csv").write_text("Scan 7\n" + "\n".join(map(delimiter.join, rows)))
    np.testing.assert_array_equal(
        text.read(tmp_path / "a.csv", {}, Options()).projections.store.values[:, 0], table
    )


@pytest.mark.parametrize(
    ("line", "lines", "message"),
    [("1.5," * 200_000, 1, "1 lines of over 100,000 values"), ("1.5 2 7", 200_000, "200,000 lines of 3 values")],
    ids=["wide", "long"],
)
def test_a_table_past_the_limits_is_refused_unparsed(tmp_path, monkeypatch, line, lines, message):
    (tmp_path / "scan.csv").write_text(f"{line}\n" * lines)
    monkeypatch.setattr(np, "loadtxt", lambda *_, **__: pytest.fail("parsed"))
    with pytest.raises(ValueError, match=f"{message}; the limits are 100,000 views"):
        ctl0.load(tmp_path / "scan.csv", arc_deg=180)
