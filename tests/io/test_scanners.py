"""Each scanner's files are written with every pixel holding a function of its place in the object's frame.

The places come from the formulas of the format's public reader, so the tests fix rotation, flips and offsets at once.
"""

import mrcfile
import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

from lddmm_torch import io
from lddmm_torch.io.scanners.orbit import poses
from lddmm_torch.io.scanners.rtk import read_rtk
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, VectorBeam
from tests.io.scanner_files import (
    C_ARM,
    COUNTS,
    SHAPE,
    c_arm,
    cil,
    dicom,
    nikon,
    phoenix,
    read_rtk_file,
    rtk,
    skyscan,
    tilt_series,
    zeiss,
)

SLOPE = np.array([1.0, -2.0, 3.0])


def coded(table, shape=SHAPE):
    """(views, rows, columns) from (views, 4, 3): source, center, column step and row step."""
    rows, columns = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    center, column_step, row_step = (table[:, 1:] @ SLOPE).T[..., None, None]
    return center + columns * column_step + rows * row_step


def assert_placed(path, table, **options):
    scan = io.read_scan(path, values="line_integrals", **options)
    found = poses(scan.geometry)
    np.testing.assert_allclose(found[:, 0], table[:, 0], atol=1e-3)
    shape = (1, *scan.geometry.detector_shape)[-2:]
    np.testing.assert_allclose(scan.sinogram, coded(found, shape).reshape(scan.sinogram.shape), atol=1e-3)
    return scan


def cil_views(pose, angles, axis=(0, 0, 1), pivot=(0, 0, 0)):
    """CIL puts z on the axis and the source towards -y, and turns the scanner by minus the angle."""
    pose = np.array(pose, dtype=float) - [pivot, pivot, (0, 0, 0), (0, 0, 0)]
    z = np.array(axis) / np.linalg.norm(axis)
    y = (pose[0] @ z) * z - pose[0]
    y /= np.linalg.norm(y)
    pose = pose @ np.array([np.cross(y, z), y, z]).T
    return np.array([Rotation.from_euler("z", -angle, degrees=True).apply(pose) for angle in angles])


@pytest.mark.parametrize("write", [nikon, skyscan, phoenix, zeiss, c_arm])
def test_a_description_is_enough(tmp_path, write):
    write(tmp_path)
    for name in ("bone1_spr.tif", "bone1_rec0001.tif", "part_mask.tif", "._part_0001.tif"):
        tifffile.imwrite(tmp_path / name, np.zeros((3, 3), np.uint8))
    (tmp_path / "bone1_rec.log").write_text("[Acquisition]\nRotation Step (deg)=1")
    scan = io.read_scan(tmp_path)
    assert isinstance(scan.geometry, ConeBeam)
    assert (scan.geometry.source_distance, scan.geometry.detector_distance) == pytest.approx((40, 60))
    assert scan.geometry.detector_spacing[1] == pytest.approx(0.5)
    expected = np.log(5000 / COUNTS[: len(scan.sinogram), :, :: -1 if write is zeiss else 1])
    np.testing.assert_allclose(scan.sinogram, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("entries", "axis", "pivot", "kind"),
    [
        ({}, (0, 0, 1), 0, ConeBeam),
        ({"ObjectOffsetX": 3, "ObjectRoll": 30}, (0.5, 0, 0.75**0.5), -3, VectorBeam),
        ({"ObjectTilt": 30}, (0, 0.5, 0.75**0.5), 0, VectorBeam),
        ({"CentreOfRotationTop": 2.9, "CentreOfRotationBottom": 2.1}, (-0.25, 0, 1), -1, VectorBeam),
    ],
)
def test_nikon(tmp_path, entries, axis, pivot, kind):
    pose = [(0, -40, 0), (-1.5, 60, 0.7), (-0.5, 0, 0), (0, 0, -0.8)]
    table = cil_views(pose, 180 - 20 - 50 * np.arange(5), axis, (pivot, 0, 0))
    path = nikon(tmp_path, coded(table), DetectorOffsetX=1.5, DetectorOffsetY=0.7, **entries)
    assert isinstance(assert_placed(path, table).geometry, kind)
    assert_placed(path, table[[3, 1]], angles_deg=20 + 50 * np.arange(5), views=[3, 1], rows="2:4", binning=(1, 2))
    (tmp_path / "part_0002.tif").unlink()
    assert "1 of 5 projections are missing" in assert_placed(path, table[[0, 2, 3, 4]]).notes[0]


def test_nikon_takes_uneven_angles_from_its_log(tmp_path):
    path = nikon(tmp_path)
    for logged, expected in (([0, 50.1, 100, 150, 200], 20 + 50 * np.arange(5)), ([0, 137, 275, 52, 190],) * 2):
        (tmp_path / "part.ang").write_text("\n".join(map(str, logged)))
        np.testing.assert_allclose(io.read_scan(path).angles_deg, np.negative(expected))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("late", [[0, 0, 30, 0, 0], [-20, 0, 0, 0, 0]])
def test_one_irregular_angle_keeps_the_rotation(tmp_path, sign, late):
    turned = 50 * np.arange(5) + late
    np.savetxt(tmp_path / "part.ang", sign * turned % 360)
    np.testing.assert_allclose(io.read_scan(nikon(tmp_path)).angles_deg, -20 - turned)


def test_nikon_takes_the_axis_that_its_reconstruction_fitted(tmp_path):
    centers = {"CentreOfRotationTop": 2.5, "CentreOfRotationBottom": 2.5}
    nikon(tmp_path, **centers).rename(tmp_path / "part_recon.xtekct")
    nikon(tmp_path, ObjectOffsetX=0)
    scan = io.read_scan(tmp_path)
    assert scan.geometry == io.read_scan(tmp_path / "part_recon.xtekct").geometry
    source, center, step, _ = poses(scan.geometry)[0]
    assert -np.cross(source, center)[2] / np.cross(source, step)[2] == pytest.approx(2.5 / 0.5, rel=1e-3)


def test_a_connected_skyscan_scan_is_read_only_by_its_parts(tmp_path):
    path = skyscan(tmp_path, **{"Number of connected scans": 2})
    with pytest.raises(ValueError, match="connected scan in 2 parts"):
        io.read_scan(path)
    with pytest.warns(UserWarning, match="connected scan in 2 parts"):
        assert len(io.read_scan(path.rename(tmp_path / "bone1~01.log")).sinogram) == 5


def test_phoenix_takes_the_logged_angles(tmp_path):
    rows = [f"{n}\t{angle}\t250\t2021-03-09 14:56:0{n}" for n, angle in enumerate((0, 91.125, 182.5, 273, 360), 1)]
    (tmp_path / "plug.pcp").write_text("\r\n".join(["datos|x 2 acquisition 2.6", "ImgNr\tRotPos\tU\tTime", *rows]))
    path = phoenix(tmp_path)
    (tmp_path / "plug00002.tif").unlink()
    assert io.read_scan(path).angles_deg.tolist() == [0, 182.5, 273]


def test_skyscan_and_phoenix(tmp_path):
    entries = {"Optical Axis (line)": 2.5, "Rotation Direction": "CW", "Image Rotation": 0.3}
    scan = io.read_scan(skyscan(tmp_path, **entries, **{"Image Pixel Size (um)": 400}))
    assert scan.geometry == ConeBeam(-50 * np.arange(5), (4, 12), 40, 60, 1.0, (1.0, 0))
    assert "Image Rotation=0.3, which is not applied" in scan.notes[0]
    scan = io.read_scan(phoenix(tmp_path, cx=7.5, cy=0.5, CalibValue=-1.5))
    assert scan.geometry == ConeBeam(90 * np.arange(4), (4, 12), 40, 60, 0.5, (0.5, -0.25))
    assert "1 pictures after the 4" in scan.notes[0]
    with pytest.raises(ValueError, match=r"several scans.*bone1.log, plug.pca"):
        io.read_scan(tmp_path)


@pytest.mark.parametrize(
    ("write", "entries", "message"),
    [
        (nikon, {"SrcToObject": ""}, "lacks XTekCT/SrcToObject"),
        (nikon, {"SrcToDetector": 30}, "before the axis"),
        (nikon, {"AngularStep": "nan"}, "no number"),
        (nikon, {"DetectorPixelsX": 24}, "cropped or binned"),
        (nikon, {"InputFolderName": "raw\\1"}, "missing"),
        (skyscan, {"Scanning Trajectory": "SPIRAL"}, "only round"),
    ],
)
def test_a_faulty_description_is_named(tmp_path, write, entries, message):
    with pytest.raises(ValueError, match=message):
        io.read_scan(write(tmp_path, **entries))


def test_zeiss_with_its_shifts(tmp_path):
    x, y = np.float32([[0, 2, -1, 3, 1], [1, 0, -2, 0, 1]])
    table = cil_views([(0, -40, 0), (0, 60, 0), (0.5, 0, 0), (0, 0, 0.5)], np.arange(5) * 50 - 90)
    table[:, 1] += x[:, None] * table[:, 2] + y[:, None] * table[:, 3]  # CIL rolls each picture by its shifts
    assert_placed(
        zeiss(tmp_path, coded(table).astype("<f4"), **{"Alignment/X-Shifts": x, "Alignment/Y-Shifts": y}), table
    )


def test_cil(tmp_path):
    angles, axis, pivot = 20 + np.arange(5) * 50, (0.1, -0.3, 1), (2, 5, 1)
    table = cil_views([(1, -40, 0), (2, 60, 3), (-0.5, 0, 0), (0, 0, -0.8)], angles, axis, pivot)
    config = {"source/position": (1, -40, 0), "detector/position": (2, 60, 3)}
    config |= {"rotation_axis/position": pivot, "rotation_axis/direction": axis}
    labels = ("vertical", "angle", "horizontal")
    assert_placed(cil(tmp_path, coded(table).swapaxes(0, 1), labels, config, panel_origin="top-right"), table)

    table = cil_views([(0, -40, 0), (0, 60, 0), (0.5, 0, 0), (0, 0, 1)], angles)
    frames = np.stack([np.zeros((5, 6)), coded(table, (1, 6))[:, 0]])
    path = cil(tmp_path, frames, ("channel", "angle", "horizontal"), dist_source_center=40, dist_center_detector=60)
    assert isinstance(assert_placed(path, table, key="1").geometry, FanBeam)
    with pytest.raises(ValueError, match="2 channels; set key="):
        io.read_scan(path)
    geometry = io.read_scan(cil(tmp_path, config={"ray/direction": (0, 1, 0)}), flats=5000).geometry
    assert isinstance(geometry, ParallelBeam) and geometry.detector_spacing == (0.8, 0.5)


def test_a_c_arm_in_patient_coordinates(tmp_path):
    primary, secondary = np.array([40, -70, 0, 90.0]), np.array([0, 20, -15, 0.0])
    (cos, cos_tilt), (sin, sin_tilt) = (
        np.cos(np.deg2rad([primary, secondary])),
        np.sin(np.deg2rad([primary, secondary])),
    )
    to_detector, across = np.c_[sin * cos_tilt, -cos * cos_tilt, sin_tilt], np.c_[cos, sin, 0 * cos]
    table = np.stack([-40 * to_detector, 60 * to_detector, 0.5 * across, 0.8 * np.cross(across, to_detector)], axis=1)
    assert table[2, 3, 2] < 0  # the head is at the top
    for index, picture in enumerate(coded(table)):
        angles = {"PositionerPrimaryAngle": primary[index], "PositionerSecondaryAngle": secondary[index]}
        scaled = {"RescaleSlope": 0.01, "RescaleIntercept": -300, "InstanceNumber": index}
        dicom(tmp_path / f"{9 - index}", (picture + 300) * 100, **angles, **scaled, **C_ARM)
    dicom(tmp_path / "scout", COUNTS[0], SeriesInstanceUID="1.2.4")
    scan = io.read_scan(tmp_path, values="line_integrals")
    np.testing.assert_allclose(poses(scan.geometry)[:, 0], table[:, 0], atol=1e-9)
    np.testing.assert_allclose(scan.sinogram, coded(poses(scan.geometry)), atol=0.01)
    assert scan.frame == "patient" and "1 pictures of other series" in scan.notes[0]


def test_dicom_frames_and_intensities(tmp_path):
    assert io.read_scan(c_arm(tmp_path)).angles_deg.tolist() == [100, 50, 0, -50, -100]
    listed = {"PositionerPrimaryAngle": 10, "PositionerPrimaryAngleIncrement": [0, 5, 20, 30, 70]}
    integrals = np.log(5000 / COUNTS)
    scan = io.read_scan(dicom(tmp_path / "a.dcm", 65535 - COUNTS, PixelIntensityRelationshipSign=-1, **listed))
    assert scan.angles_deg.tolist() == [-10, -15, -30, -40, -80] and scan.geometry is None
    np.testing.assert_allclose(scan.sinogram, integrals, atol=1e-6)
    scan = io.read_scan(dicom(tmp_path / "a.dcm", 1000 * np.log(COUNTS), PixelIntensityRelationship="LOG"))
    np.testing.assert_allclose(scan.sinogram, 1000 * integrals, atol=1)


def test_rt_images(tmp_path):
    machine = {"Modality": "RTIMAGE", "RadiationMachineSAD": 40, "RTImageSID": 100, "RTImagePosition": [-2.75, 1.2]}
    machine |= {"ImagePlanePixelSpacing": [0.8, 0.5], "XRayImageReceptorTranslation": [7, 2, -60]}
    for index, picture in enumerate(COUNTS):
        dicom(tmp_path / f"{index}.dcm", picture, GantryAngle=70 * index, **machine)
    scan = io.read_scan(tmp_path)
    assert scan.frame == "gantry" and scan.geometry.angles_deg == (0, 70, 140, 210, 280)
    assert scan.geometry.detector_offset == pytest.approx((-2, 7))


def test_the_tilts_of_an_mrc_stack(tmp_path):
    path = tilt_series(tmp_path)
    scan = io.read_scan(path)
    assert scan.angles_deg.tolist() == [-60, -30, 0, 30, 60] and "8e-07 mm" in " ".join(scan.notes)
    (tmp_path / "a.tlt").write_text(" -61.5\n -30\n 0\n 30\n 59\n")
    assert io.read_scan(path).angles_deg[0] == -61.5
    with mrcfile.new(tmp_path / "b.mrc", COUNTS.astype(np.float32) / 5000) as file:
        file.set_extended_header(np.int16([[-4050, 7], [-2000, 7], [0, 7], [2000, 7], [4000, 7]]).ravel())
        file.header.exttyp = b"SERI"
        file.add_label("Tilt axis angle = 85.3, binning = 1")
    content = bytearray((tmp_path / "b.mrc").read_bytes())
    content[128:132] = np.int16([4, 9]).tobytes()
    (tmp_path / "b.mrc").write_bytes(content)
    scan = io.read_scan(tmp_path / "b.mrc")
    assert scan.angles_deg.tolist() == [-40.5, -20, 0, 20, 40] and "85.3°, which is not applied" in scan.notes[0]


@pytest.mark.parametrize("total", [100, 0])
def test_rtk(tmp_path, total):
    found = poses(read_rtk_file(rtk(tmp_path, [((90, 0, 0), (0, 0), (0, 0)), ((30, 10, 5), (1, 2), (7, -3))], total)))
    np.testing.assert_allclose(found[0, 0], (40 if total else 1, 0, 0), atol=1e-9)
    depth = (40, 40 - total) if total else (1, 0)
    upright = [(1, 2, 40) if total else (0, 0, 1), (7 + 0.25, -3 - 0.8, depth[1]), (0.5, 0, 0), (0, 0.8, 0)]
    np.testing.assert_allclose(
        found[1], Rotation.from_euler("zxy", (5, 10, 30), degrees=True).apply(upright), atol=1e-9
    )


def test_an_rtk_stack_without_an_origin_is_centered_unless_its_geometry_places_it(tmp_path):
    steps, corner = np.diag([0.5, 0.8]), (-1.25, -1.2)
    centered = poses(read_rtk(rtk(tmp_path), SHAPE, np.array(corner), steps))
    with pytest.warns(UserWarning, match="origin 0"):
        np.testing.assert_allclose(poses(read_rtk(rtk(tmp_path), SHAPE, np.zeros(2), steps)), centered, atol=1e-9)
    placed = rtk(tmp_path, [((0, 0, 0), (0, 0), corner)])
    np.testing.assert_allclose(poses(read_rtk(placed, SHAPE, np.zeros(2), steps)), centered, atol=1e-9)


def test_xml_takes_no_entities(tmp_path):
    (tmp_path / "distance.txt").write_text("100")
    text = rtk(tmp_path).read_text().replace(">100<", ">&far;<")
    for entity in (f'SYSTEM "{(tmp_path / "distance.txt").as_uri()}"', '"100"'):
        (tmp_path / "g.xml").write_text(text.replace("RTKGEOMETRY>", f"RTKGEOMETRY [<!ENTITY far {entity}>]>"))
        with pytest.raises(ValueError, match="EntitiesForbidden"):
            read_rtk_file(tmp_path / "g.xml")
