"""Small scans in each scanner's own files."""

import struct

import h5py
import mrcfile
import numpy as np
import pydicom
import tifffile
from scipy.spatial.transform import Rotation

from lddmm_torch.io.scanners.rtk import read_rtk

SHAPE = (4, 6)
COUNTS = np.broadcast_to(np.r_[[5000] * 4, 4000, 3000, 2000, 2500, [5000] * 4], (5, 4, 12)).astype(np.uint16)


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


def read_rtk_file(path):
    return read_rtk(path, SHAPE, np.array([-1.0, -2.0]), np.diag([0.5, 0.8]))
