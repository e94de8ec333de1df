import csv
import json

import numpy as np
import pytest

from lddmm_torch import io
from lddmm_torch.io.points import open_points, write_moved_points, write_tracks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INDICES = [[1, 5, 4], [3, 10, 8]]
LPS, RAS = "-29,16,142\n-27,20,146\n", "29,-16,142\n27,-20,146\n"
FCSV = "# Markups fiducial file version = 4.11\n# CoordinateSystem = {}\n"
FCSV_COLUMNS = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"


def fcsv(system, lines, columns=FCSV_COLUMNS, more=""):
    rows = (f"{n},{line},0,0,0,1,1,1,0,F-{n},,{more}\n" for n, line in enumerate(lines.split()))
    return FCSV.format(system) + columns + "".join(rows)


def markups(*lists):
    def markup(system, unit, *positions):
        points = [{"label": "F-0", "position": position} for position in positions]
        unplaced = {"label": "later", "position": "", "positionStatus": "undefined"}
        return {"coordinateSystem": system, "coordinateUnits": unit, "controlPoints": [*points, unplaced]}

    return json.dumps({"markups": [markup(*given) for given in lists]})


@pytest.fixture
def template(nifti, hu, affine):
    return io.read_image(nifti("template.nii", hu, affine))


@pytest.fixture
def saved(tmp_path):
    def save(text):
        path = tmp_path / ("points.mrk.json" if text.startswith("{") else "points.csv")
        path.write_text(text, encoding="utf-8")
        return path

    return save


def rows_of(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize(
    ("text", "system"),
    [
        (f"# landmarks in mm, LPS\nx,y,z\n{LPS}", "lps"),
        (f"Landmarks (RAS)\nX,Y,Z\n{RAS}", "ras"),
        (f"x [mm],y [mm],z [mm]\n{LPS}", "lps"),
        (f"pos_x_mm,pos_y_mm,pos_z_mm\n{RAS}", "ras"),
        (f"x,y,z\nmm,mm,mm\n{LPS}", "lps"),
        (f"R,A,S\n{RAS}", "ras"),
        ("# x,y,z in cm\n-2.9,1.6,14.2\n-2.7,2,14.6\n", "lps"),
        ("x,y,z (RAS, cm)\n2.9,-1.6,14.2\n2.7,-2,14.6\n", "ras"),
        (f"# world coordinates\n{RAS}", "ras"),
        (f"# x y z\n# unit: mm\n{LPS}", "lps"),
        ("z (cm);y (cm);x (cm)\n14,2;1,6;-2,9\n14,6;2;-2,7\n", "lps"),
        ("x,y,z,unit\n-29e3,16e3,142e3,µm\n-27e3,20e3,146e3,µm\n", "lps"),
        ("point\n2\n-29 16 142\n-27 20 146\n", "lps"),
        (fcsv("LPS", LPS, more=",2,0"), "lps"),
        (fcsv("0", RAS), "ras"),
        (fcsv("RAS", RAS, columns=""), "ras"),
        (markups(("LPS", "mm", [-29, 16, 142]), ("RAS", ["um", "UCUM", "micrometer"], [27e3, -20e3, 146e3])), "lps"),
        ("index\n2\n4 5 1\n8 10 3\n", None),
        ("# voxel size 0.5 mm\nx,y,z\n4,5,1\n8,10,3\n", None),
        ("# 1-based indices\ni j k\n5 6 2\n9 11 4\n", None),
        ("x,y,z,x_err,y_err,z_err\n4,5,1,0,0,0\n8,10,3,0,0,0\n", None),
    ],
)
def test_points_are_placed_and_written_in_their_own_coordinates(tmp_path, saved, template, text, system):
    points = open_points(saved(text), like=template)
    np.testing.assert_allclose(points.indices, INDICES, atol=1e-4)
    path = write_moved_points(tmp_path / "out.csv", points, points.indices + np.array([1, 0, 2]))
    header, first, _ = rows_of(path)
    assert header[0] == (f"x_{system}_mm" if system else "slice")
    expected = {"lps": [-28, 16, 144], "ras": [28, -16, 144], None: [2, 5, 6]}[system]
    np.testing.assert_allclose(np.array(first[:3], float), expected, atol=1e-4)
    for written in tmp_path.glob("out.*"):
        np.testing.assert_allclose(io.read_points(written, like=template), np.add(INDICES, [1, 0, 2]), atol=1e-4)


def test_what_a_file_leaves_open_gets_a_warning(saved, nifti, hu, affine, template):
    with pytest.warns(UserWarning, match="taken as mm in LPS"):
        np.testing.assert_allclose(io.read_points(saved(f"x,y,z\n{LPS}"), like=template), INDICES, atol=1e-4)
    with pytest.warns(UserWarning, match="2 of the points .* mm in RAS, lie outside"):
        io.read_points(saved(f"R,A,S\n{LPS}"), like=template)
    with pytest.warns(UserWarning, match="ImageJ measures"):
        assert io.read_points(saved(" ,X,Y,Slice\n1,4,5,2\n2,8,10,4\n"), like=template).tolist() == INDICES
    affine[:2, 3] = 3, 4
    centered = io.read_image(nifti("centered.nii", hu, affine))
    with pytest.warns(UserWarning, match="LPS or RAS, and both fit"):
        io.read_points(saved("x_mm,y_mm,z_mm\n1,0,142\n"), like=centered)
    affine[:3, 3] = 0
    with pytest.warns(UserWarning, match="would fit as mm too"):
        io.read_points(saved("x,y,z\n2,4,2\n"), like=io.read_image(nifti("at_zero.nii", hu, affine)))
    assert io.read_points(saved("# mm\nx,y,z,t\n1,0,142,0\n"), like=centered)[0] == pytest.approx([1, 5, 8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"# LPS or RAS\nx,y,z\n{LPS}", "several units or coordinate systems"),
        (f"# mm, LPI\nx,y,z\n{LPS}", "convert them to LPS or RAS"),
        ("x_a,y_a,z_a,x_b,y_b,z_b\n1,2,3,4,5,6\n", "several sets"),
        ("x,y,z\n1,2,3\n1,5,2,5,3,5\n", "line 3: 6 cells"),
        ("1,2,3\nx,y,z\n4,5,6\n", "line 1: a point stands above"),
        ("x_mm,y_mm,z_mm,size\n(1),2,3,4\n(5),6,7,8\n", "no line with a plain number under each of x_mm"),
        ("x,y\n1,2\n", "2 coordinates a point; give 3"),
        ("point\n3\n1 2 3\n", "for 3 points"),
        (markups(("LPS", "mm")), "no placed point"),
    ],
)
def test_unclear_points_are_refused(saved, template, text, message):
    with pytest.raises(ValueError, match=message):
        io.read_points(saved(text), like=template)


def test_points_on_one_slice_and_on_an_image_without_an_origin(tmp_path, saved, dicom, hu):
    image = io.read_image(dicom.file(tmp_path / "a.dcm", hu[0], 142))
    assert io.read_points(saved("L,P,S\n-29,16,142\n"), like=image)[0] == pytest.approx([5, 4])
    with pytest.warns(UserWarning, match="1 of the points"):
        io.read_points(saved(f"L,P,S\n{LPS}"), like=image)
    assert io.read_points(saved("x_mm,y_mm\n2,4\n"), like=io.Image(hu[0], (0.8, 0.5)))[0] == pytest.approx([5, 4])


def test_other_columns_are_kept_as_text_that_no_spreadsheet_runs(tmp_path, saved):
    names = ["Hügel (links)", "007", "#2", "50% at 45°", "a, b", "", "-3.5", "=1+1", "@SUM(A1)", "-A1", "a;=1+1"]
    with saved("").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(
            [["name", "x", "y", "=size"], *([name, 1, 2, n or ""] for n, name in enumerate(names))]
        )
    points = open_points(tmp_path / "points.csv")
    header, *rows = rows_of(write_moved_points(tmp_path / "out.csv", points, points.indices))
    assert header == ["row", "column", "name", "'=size"]
    assert [row[2] for row in rows] == [*names[:7], "'=1+1", "'@SUM(A1)", "'-A1", "a;'=1+1"]
    assert [row[3] for row in rows[:3]] == ["", "1", "2"]


def test_points_that_are_commented_out_get_a_note(saved):
    points = open_points(saved("name,x,y\n#a,1,2\n% b,3,4\n# a remark\nc,5,6\n"))
    assert points.table.cells == (("% b",), ("c",)) and points.table.notes[0].endswith("on line 2")


def test_names_in_a_legacy_code_page_get_a_note(tmp_path):
    (tmp_path / "a.csv").write_text("name;x;y\nHügel;1;2\n", encoding="cp1252")
    table = open_points(tmp_path / "a.csv").table
    assert table.cells == (("Hügel",),) and "Windows-1252" in table.notes[0]


def test_names_without_a_header_follow_their_tracks(tmp_path, saved):
    points = open_points(saved("tip (left),3,10\nroot,5,20\n"))
    rows = rows_of(write_tracks(tmp_path / "out.csv", points, np.array([points.indices, points.indices + 1]), [0, 0.5]))
    assert rows[0] == ["point", "frame", "time", "row", "column", "name"]
    assert rows[2] == ["0", "1", "0.5", "4.0", "11.0", "tip (left)"]


def test_the_output_of_transformix(saved, nifti, hu, affine):
    line = "Point\t{}\t; InputIndex = [ 1 1 1 ]\t; InputPoint = [ 0.0 0.0 0.0 ]\t; OutputIndexFixed = [ 9 9 9 ]\t; "
    line += "OutputPoint = [ {} ]\t; Deformation = [ 1.0 2.0 3.0 ]\n"
    text = line.format(0, "-29.0 16.0 142.0") + line.format(1, "-27.0 20.0 146.0")
    template = io.read_image(nifti("template.nii", hu, affine))
    np.testing.assert_allclose(io.read_points(saved(text), like=template), [[1, 5, 4], [3, 10, 8]], atol=1e-5)
