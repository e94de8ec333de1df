import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from lddmm_torch import io

ANGLES = [-7.5, 0, 22.5, 45]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.txt").write_bytes(text.encode(encoding))
        return tmp_path / "table.txt"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "-7.5\n0\n22.5\n45",
        "-7.5 0 22.5 45\n",
        "-7.5,0,22.5,45\n",
        "-7,5\r\n0\r\n22,5\r\n45\r\n",
        "-7,5\r0,0\r22,5\r45,0\r",
        "-7,5;0;22,5;45;;\n",
        "-7,5 0 22,5 45\n",
        "-7,5\t0\t22,5\t45\n",
        '"-7,5","0","22,5","45"\n',
        "[-7.5, 0,\n 22.5, 45]",
        "[-7.5  0.  22.5\n 45. ]",
        "−7.5°\n0°\n22.5 deg\n45 degrees\n",
        "Scan 12, 3 May\n\nangle (deg)\n-7.5\n0 # home\n\n22.5\n4.5e1\n",
        "views: 4\n-7.5\n0\n22.5\n45\n",
        "1 -7.5\n2 0\n3 22.5\n4 45\n",
        "file,time,Theta\na_1.tif,3,-7.5\na_2.tif,4,0\na_3.tif,6,22.5\na_4.tif,7,45\n",
        ",0\n0,-7.5\n1,0.0\n2,22.5\n3,45.0\n",
        ",-7.5\n,0\n,22.5\n,45\n",
        "V1\n-7.5\n0\n22.5\n45\n",
        "ï»¿-7.5\n0\n22.5\n45\n",
        "Projection,Time,Rotation,Monitor\n"
        + "".join(f"{n},09:0{n}:10,angle: {angle},monitor: 8{n}1\n" for n, angle in enumerate(ANGLES)),
        "".join(f"Sun 09:0{n}  Projection: {n}  angle: {angle}  Monitor: 8{n}1\n" for n, angle in enumerate(ANGLES)),
        "".join(f"{n};theta={angle}deg;I0=8{n}1\n" for n, angle in enumerate(ANGLES)),
        "Projs\tFrames\tExposure(ms)\n4\t1\t500\nProj\tAngle(deg)\tTime(s)\n"
        + "".join(f"{n + 1}\t{angle}\t{n}.5\n" for n, angle in enumerate(ANGLES)),
        "Proj Angle(deg)\n1: -7.5\n2: 0\n3: 22.5\n4: 45\n",
        "n,temperature [degC],rotation\n1,20,-7.5\n2,21,0\n3,21,22.5\n4,22,45\n",
        "sep=;\nview;angle\n0;-7,5\n1;0\n2;22,5\n3;45\n;\n",
    ],
)
def test_angles_as_people_save_them(saved, text):
    assert io.read_angles(saved(text)).tolist() == ANGLES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    for header in ("", "Größe [°]\r\n"):
        assert io.read_angles(saved(header + "-7,5\r\n0\r\n22,5\r\n45\r\n", encoding)).tolist() == ANGLES


def test_an_empty_first_column_is_no_header_of_pandas(saved):
    assert io.read_angles(saved(",0\n,20\n,40\n")).tolist() == [0, 20, 40]


def test_a_header_tells_two_columns_from_a_decimal_comma(saved):
    assert io.read_angles(saved("view,angle\n0,0\n1,15\n2,30\n")).tolist() == [0, 15, 30]
    assert io.read_angles(saved("0,5\n1,5\n2,5\n")).tolist() == [0.5, 1.5, 2.5]
    assert io.read_angles(saved("a,b\n5,1\n7,2\n"), key="B").tolist() == [1, 2]


def test_radians_by_the_header_or_by_the_option(tmp_path):
    for header, unit in (("theta [rad]", "auto"), ("angle_rad", "auto"), ("", "rad")):
        np.savetxt(tmp_path / "a.txt", np.deg2rad(ANGLES), header=header)
        np.testing.assert_allclose(io.read_angles(tmp_path / "a.txt", unit), ANGLES)
    np.savetxt(tmp_path / "a.txt", ANGLES, header="radiograph angles")
    assert io.read_angles(tmp_path / "a.txt").tolist() == ANGLES


def test_angles_from_array_files(tmp_path):
    np.save(tmp_path / "a.npy", ANGLES)
    np.savez(tmp_path / "a.npz", theta=ANGLES, sinogram=np.ones((4, 5)))
    scipy.io.savemat(tmp_path / "a.mat", {"theta": ANGLES})
    (tmp_path / "a.json").write_text(str(ANGLES))
    for name, key in (("a.npy", None), ("a.npz", "theta"), ("a.mat", None), ("a.json", None)):
        assert io.read_angles(tmp_path / name, key=key).tolist() == ANGLES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("angle\n", "no numbers"),
        ("0\n15\n3O\n45\n", "line 3: '3O' is not a number"),
        ("1O\n15\n30\n45\n", "line 1: '1O' is not a number"),
        ("nan\n15\n30\n45\n", "line 1: 'nan' is not a number"),
        ("`0\n15\n30\n", "line 1: '`0' is not a number"),
        ("angle\n´0\n15\n30\n", "line 2"),
        ("?0,15,30,45\n", "is not a number"),
        ("angle\n0\n15\nagain\n30\n45\n60\n", "line 4"),
        ("Projection,Angle\n0,at 0 or so\n1,at 15 or so\n", "not a number under 'angle'"),
        ("0,a/0.0\n1,a/15.0\n2,a/30.0\n", "only numbers its rows"),
        ("view,monitor\n0,81000\n1,81517\n", "has no angles"),
        ("0\n15\n30 35\n45\n", "line 3"),
        ("0,0\n1,15\n2,30\n", "decimal comma, or two numbers"),
        ("angle\n#DIV/0!\n15\n30\n", "line 2: '#DIV/0!' is not a number"),
        ("0\n(15)\n30\n", "line 2"),
        ("0,n/a,30,45\n", "'n/a' is not a number"),
        ("view,angle\n0,\n1,\n2,\n", "only numbers its rows"),
        ("0,90\n", "decimal comma, or two numbers"),
        ("0.5;1,5\n", "one decimal mark"),
        ('angle\n900\n"1,200"\n', "thousands"),
        ('n,angle\n1,"1,200"\n2,"1,500"\n', "thousands"),
        ("n;angle\n1;900\n2;1.200\n", "thousands"),
        ("5 6\n7 8\n", "2 columns"),
        ("deg or rad\n0\n1\n", "both degrees and radians"),
    ],
)
def test_unclear_angles_are_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        io.read_angles(saved(text))


def test_angle_range():
    assert io.angle_range(0, 180, 4, endpoint=False).tolist() == [0, 45, 90, 135]
    assert io.angle_range(90, -90, 3, endpoint=True).tolist() == [90, 0, -90]
    for arguments, message in (((0, 9, 4, None), "endpoint"), ((0, 9, 0.5, True), "step"), ((9, 9, 4, True), "ends")):
        with pytest.raises(ValueError, match=message):
            io.angle_range(*arguments)


@given(
    shape=st.tuples(st.integers(1, 9), st.sampled_from([6, 12])),
    style=st.sampled_from([" .", ",.", "\t.", ";.", " ,", ";,", "\t,"]),
    header=st.sampled_from(["", "source, detector and steps"]),
)
def test_vectors_in_any_style(tmp_path_factory, shape, style, header):
    vectors, path = np.random.default_rng(0).normal(size=shape), tmp_path_factory.mktemp("vectors") / "a.txt"
    np.savetxt(path, vectors, delimiter=style[0], header=header, comments="")
    path.write_text(path.read_text().replace(".", style[1]))
    np.testing.assert_array_equal(io.read_vectors(path), vectors)


def test_vectors_in_another_layout(saved):
    with pytest.raises(ValueError, match=r"3 columns.*6 numbers in 2D or 12"):
        io.read_vectors(saved("1 2 3\n4 5 6\n"))
    with pytest.raises(ValueError, match="order it as"):
        io.read_vectors(saved("sy sx dy dx uy ux\n1 2 3 4 5 6\n"))


@pytest.mark.parametrize(
    "text",
    [
        "3,10\n5,20\n",
        "3;10,0\n5;20,0\n",
        "x,y\n10,3\n20,5\n",
        "# x y\n10 3\n20 5\n",
        " ,Area,X,Y\n1,0,10,3\n2,0,20,5\n",
        "index,axis-0,axis-1\n0,3.0,10.0\n1,5.0,20.0\n",
        'name,x,y\n"two\nlines",10,3\na;b,20,5\n',
        "x [px] y [px]\n10 3\n20 5\n",
        "name;Row;Column\ntip;3;10\nroot;5;20\n",
    ],
)
def test_points_come_in_the_order_of_the_array_axes(saved, text):
    assert io.read_points(saved(text)).tolist() == [[3, 10], [5, 20]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x [mm],y [mm]\n1.5,2\n", "pixel size"),
        ("points as x and y\n1 2\n3 4\n", "not as its header"),
        ("name,x,y\na,n/a,2\nb,3,4\nc,5,6\n", "line 2"),
        ("name,x,y\na,1,2\nb,3,4\nTotal,4,6\n", "line 4"),
    ],
)
def test_unclear_points_are_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        io.read_points(saved(text))


@given(shape=st.tuples(st.integers(1, 5), st.integers(2, 3)))
def test_points_round_trip(tmp_path_factory, shape):
    points = np.random.default_rng(0).normal(size=shape)
    path = io.write_points(tmp_path_factory.mktemp("points") / "a.csv", points)
    np.testing.assert_array_equal(io.read_points(path), points)
    np.testing.assert_array_equal(np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2), points)
