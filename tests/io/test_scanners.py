"""Each scanner's files are written here with every pixel holding a function of its place in the object's frame.

The places come from the formulas of the format's public reader, so the tests fix rotation, flips and offsets at once.
"""

import struct
import warnings

import h5py
import mrcfile
import numpy as np
import pydicom
import pytest
import tifffile
from scipy.spatial.transform import Rotation

from lddmm_torch import io
from lddmm_torch.io.scanners.orbit import poses
from lddmm_torch.io.scanners.rtk import read_rtk
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, VectorBeam

SHAPE, SLOPE = (4, 6), np.array([1.0, -2.0, 3.0])
COUNTS = np.broadcast_to(np.r_[[5000] * 4, 4000, 3000, 2000, 2500, [5000] * 4], (5, 4, 12)).astype(np.uint16)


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


def describe(path, pictures, name, first, sections):
    for number, picture in enumerate(pictures, start=first):
        tifffile.imwrite(path.with_name(name.format(number)), picture.astype(np.float32))
    lines = [f"[{title}]\r\n" + "".join(f"{k}={v}\r\n" for k, v in body.items()) for title, body in sections.items()]
    path.write_bytes("".join(lines).encode("cp1252"))
    return path


def nikon(folder, pictures=COUNTS, **entries):
    body = {"Name": "part", "SrcToObject": 40, "SrcToDetector": 100, "WhiteLevel": 5000, "Projections": 5}
    body |= {"DetectorPixelsX": pictures.shape[2], "DetectorPixelsY": 4, "InitialAngle": 20, "AngularStep": 50}
    body |= {"DetectorPixelSizeX": 0.5, "DetectorPixelSizeY": "0,8", "Operator": "Müller 50%"}
    return describe(folder / "part.xtekct", pictures, "part_{:04d}.tif", 1, {"XTekCT": body | entries})


def skyscan(folder, pictures=COUNTS, **entries):
    body = {"Filename Prefix": "bone1", "Number Of Files": "  5", "Number Of Rows": 4, "Rotation Step (deg)": 50}
    body |= {"Object to Source (mm)": 40, "Camera to Source (mm)": 100, "Camera binning": "2x2"}
    sections = {"System": {"Camera Pixel Size (um)": 250}, "Acquisition": body | entries}
    return describe(folder / "bone1.log", pictures, "bone1{:04d}.tif", 0, sections)


def phoenix(folder, pictures=COUNTS, **entries):
    sections = {"Geometry": {"FDD": 100, "FOD": 40, "VoxelSizeX": 0.2, **entries}, "CalibValue": {"NumberImages": 18}}
    sections |= {"CT": {"NumberImages": 4, "RotationSector": 360}, "Image": {"DimX": 12, "DimY": 4, "FreeRay": 5000}}
    return describe(folder / "plug.pca", pictures, "plug{:05d}.tif", 1, sections)


def write_ole(path, streams):
    """A compound file of storages with streams in them, all of which are small enough for the mini stream."""
    end, free, groups = 0xFFFFFFFE, 0xFFFFFFFF, {}
    for name, data in streams.items():
        groups.setdefault(name.split("/")[0], []).append((name.split("/")[1], np.asarray(data).tobytes()))
    entries, mini, mini_table = [], b"", []

    def entry(name, kind, right, child, start=end, size=0):
        head = struct.pack("<64sHBB3I", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, free, right, child)
        return head + bytes(36) + struct.pack("<IQ", start, size)

    def chain(start, count):
        return [*range(start + 1, start + count), end]

    for number, (group, members) in enumerate(groups.items(), start=1):
        entries.append(
            entry(group, 1, len(entries) + len(members) + 2 if number < len(groups) else free, len(entries) + 2)
        )
        for count, (name, data) in enumerate(members, start=1):
            right = len(entries) + 2 if count < len(members) else free
            entries.append(entry(name, 2, right, free, len(mini_table), len(data)))
            mini_table += chain(len(mini_table), -(-len(data) // 64))
            mini = (mini + data).ljust(64 * len(mini_table), b"\0")
    parts = [
        mini,
        np.array(mini_table, "<u4").tobytes(),
        entry("Root Entry", 5, free, 1, 1, len(mini)) + b"".join(entries),
    ]
    table, starts = [0xFFFFFFFD], []
    for part in parts:
        starts.append(len(table))
        table += chain(len(table), -(-len(part) // 512))
    header = bytes.fromhex("d0cf11e0a1b11ae1") + bytes(16) + struct.pack("<5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<10I", 0, 1, starts[2], 0, 4096, starts[1], starts[2] - starts[1], end, 0, 0)
    blocks = [block.ljust(512, b"\xff") for block in (header, np.array(table, "<u4").tobytes())]
    path.write_bytes(b"".join(blocks + [part + bytes(-len(part) % 512) for part in parts]))
    return path


def zeiss(folder, pictures=COUNTS, **streams):
    whole = {"NoOfImages": 5, "ImageHeight": 4, "ImageWidth": pictures.shape[2], "XrayGeometry": 1}
    whole["DataType"] = 5 if pictures.dtype == np.uint16 else 10
    real = {"Angles": np.arange(5) * 50 - 90, "StoRADistance": [-40] * 5, "DtoRADistance": [60] * 5, "PixelSize": 200}
    streams |= {f"ImageInfo/{name}": np.array(value, "<u4") for name, value in whole.items()}
    streams |= {f"ImageInfo/{name}": np.array(value, "<f4") for name, value in real.items()}
    streams |= {f"ImageData1/Image{number}": picture for number, picture in enumerate(pictures, start=1)}
    streams |= {
        "ReferenceData/Image": np.full(pictures.shape[1:], 5000, "<f4"),
        "ReferenceData/DataType": np.uint32(10),
    }
    return write_ole(folder / "a.txrm", streams)


def dicom(path, pictures, **attributes):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SOPInstanceUID = pydicom.uid.XRayAngiographicImageStorage, pydicom.uid.generate_uid()
    data.set_pixel_data(np.rint(pictures).astype(np.uint16), "MONOCHROME2", 16, generate_instance_uid=False)
    data.update({"Modality": "XA", "SeriesInstanceUID": "1.2.3", "PixelIntensityRelationship": "LIN"} | attributes)
    data.save_as(path, enforce_file_format=True)
    return path


C_ARM = {"DistanceSourceToPatient": 40, "DistanceSourceToDetector": 100, "ImagerPixelSpacing": [0.8, 0.5]}


def c_arm(folder):
    return dicom(folder / "a.dcm", COUNTS, PositionerPrimaryAngle=-100, PositionerPrimaryAngleIncrement=50, **C_ARM)


def cil(folder, data=COUNTS, labels=("angle", "vertical", "horizontal"), config=(), **attributes):
    with h5py.File(folder / "a.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        entry["data/data"] = data
        entry["data/data"].attrs.update({f"dim{axis}": label for axis, label in enumerate(labels)})
        entry["data/data"].attrs.update(data_type="AcquisitionData", pixel_size_h=0.5, pixel_size_v=0.8, **attributes)
        angles = entry.create_dataset("config/angles", data=np.deg2rad(np.arange(5) * 50))
        angles.attrs.update(angle_unit="radian", initial_angle=np.deg2rad(20))
        for name, value in dict(config).items():
            entry[f"config/{name}"] = value
    return folder / "a.nxs"


def tilt_series(folder):
    with mrcfile.new(folder / "a.st", COUNTS.astype(np.float32) / 5000) as file:
        file.voxel_size = 8.0
    sections = [f"[ZValue = {index}]\nTiltAngle = {30 * index - 60}\n" for index in (2, 3, 1, 4, 0)]
    (folder / "a.st.mdoc").write_text("PixelSpacing = 8\n" + "".join(sections))
    return folder / "a.st"


def rtk(folder, views=(((0, 0, 0), (0, 0), (0, 0)),), total=100):
    """Each view is (gantry, out of plane, in plane), the source's offsets and the detector's, as in RTK's manual."""
    body = ""
    for angles, (source_x, source_y), (x, y) in views:
        rotation = np.eye(4)
        rotation[:3, :3] = Rotation.from_euler("yxz", np.negative(angles), degrees=True).as_matrix()
        shift = np.array([[1, 0, 0, -source_x], [0, 1, 0, -source_y], [0, 0, 1, 0], [0, 0, 0, 1]])
        magnify = [[-total, 0, 0, 0], [0, -total, 0, 0], [0, 0, 1, -40]] if total else np.eye(4)[[0, 1, 3]]
        matrix = np.array([[1, 0, source_x - x], [0, 1, source_y - y], [0, 0, 1]]) @ magnify @ shift @ rotation
        body += f"<Projection><Matrix>{' '.join(map(str, matrix.ravel()))}</Matrix></Projection>"
    head = f'<!DOCTYPE RTKGEOMETRY><RTKThreeDCircularGeometry version="3"><SourceToDetectorDistance>{total}'
    (folder / "g.xml").write_text(f"{head}</SourceToDetectorDistance>{body}</RTKThreeDCircularGeometry>")
    return folder / "g.xml"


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


def test_skyscan_and_phoenix(tmp_path):
    entries = {"Optical Axis (line)": 2.5, "Rotation Direction": "CW", "Image Rotation": 0.3}
    scan = io.read_scan(skyscan(tmp_path, **entries, **{"Image Pixel Size (um)": 400}))
    assert scan.geometry == ConeBeam(-50 * np.arange(5), (4, 12), 40, 60, 1.0, (1.0, 0))
    assert "Image Rotation=0.3, which is not applied" in scan.notes[0]
    scan = io.read_scan(phoenix(tmp_path, cx=7.5, cy=0.5, CalibValue=-1.1))
    assert scan.geometry == ConeBeam(90 * np.arange(4), (4, 12), 40, 60, 0.5, (0.5, -1.0))
    assert "1 pictures after the 4" in scan.notes[0] and "CalibValue" in scan.notes[1]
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


def read_rtk_file(path):
    return read_rtk(path, SHAPE, np.array([-1.0, -2.0]), np.diag([0.5, 0.8]))


@pytest.mark.parametrize("total", [100, 0])
def test_rtk(tmp_path, total):
    found = poses(read_rtk_file(rtk(tmp_path, [((90, 0, 0), (0, 0), (0, 0)), ((30, 10, 5), (1, 2), (7, -3))], total)))
    np.testing.assert_allclose(found[0, 0], (40 if total else 1, 0, 0), atol=1e-9)
    depth = (40, 40 - total) if total else (1, 0)
    upright = [(1, 2, 40) if total else (0, 0, 1), (7 + 0.25, -3 - 0.8, depth[1]), (0.5, 0, 0), (0, 0.8, 0)]
    np.testing.assert_allclose(
        found[1], Rotation.from_euler("zxy", (5, 10, 30), degrees=True).apply(upright), atol=1e-9
    )


def test_xml_takes_no_entities(tmp_path):
    (tmp_path / "distance.txt").write_text("100")
    text = rtk(tmp_path).read_text().replace(">100<", ">&far;<")
    for entity in (f'SYSTEM "{(tmp_path / "distance.txt").as_uri()}"', '"100"'):
        (tmp_path / "g.xml").write_text(text.replace("RTKGEOMETRY>", f"RTKGEOMETRY [<!ENTITY far {entity}>]>"))
        with pytest.raises(ValueError, match="EntitiesForbidden"):
            read_rtk_file(tmp_path / "g.xml")


def damage(content, random):
    """Cut the end off, drop a piece, or change some bytes."""
    content, place = bytearray(content), random.integers(len(content))
    kind = random.integers(4)
    if kind < 2:
        del content[place : None if kind else place + random.integers(1, 40)]
    for index in random.integers(len(content), size=random.integers(1, 12)) if kind >= 2 else ():
        content[index] = random.integers(256) if kind == 2 else random.choice(list(b"09-e.=\n\0\xff"))
    return bytes(content)


@pytest.mark.parametrize("write", [nikon, skyscan, phoenix, zeiss, c_arm, tilt_series, rtk])
def test_a_damaged_file_is_read_or_gets_one_line(tmp_path, write):
    path, random, refused = write(tmp_path), np.random.default_rng(0), 0
    victim = tmp_path / "a.st.mdoc" if write is tilt_series else path
    whole, names = victim.read_bytes(), sorted(tmp_path.iterdir())
    for _ in range(40):
        victim.write_bytes(content := damage(whole, random))
        try:
            with warnings.catch_warnings(action="ignore"):
                result = poses(read_rtk_file(path)) if write is rtk else io.read_scan(path).sinogram
            assert np.isfinite(result).all()
        except (ValueError, MemoryError) as error:
            refused += 1
            assert type(error) in (ValueError, MemoryError) and "\n" not in str(error) and ";" in str(error)
        assert victim.read_bytes() == content and sorted(tmp_path.iterdir()) == names
    assert refused > 5
