"""Files with random damage are read, or refused in one line that names them. FUZZ_ROUNDS makes the run longer."""

import json
import os
import random
import warnings

import h5py
import mrcfile
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
import tifffile

from lddmm_torch import io
from lddmm_torch.io import files
from lddmm_torch.io.scanners.orbit import poses
from tests.io.scanner_files import c_arm, nikon, phoenix, read_rtk_file, rtk, skyscan, tilt_series, zeiss

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "20"))
HEADER_BYTES = 1200
SCRAPS = [b"\0", b"\xff\xff\xff\x7f", b"-", b"nan", b"1e999", b'"', b"\n", b",", b";", b"#", b"[", b"0", b"\\", b"x"]
TEXTS = {
    "angles.csv": "Scan 7\nview;angle [deg];time\n0;0,5;3\n1;15,5;4\n2;30,5;6\n",
    "log.txt": "Projs\tFrames\n3\t1\nProj,Angle,Monitor\n0,angle: 0.0,a\n1,angle: 20.0,b\n2,angle: 40.0,c\n",
    "points.csv": '# in mm, LPS\nname,x,y,z\n"a, b",-29,16,142\nc,-27,20,146\n',
    "bare.txt": "tip 1 5 4\nroot 3 10 8\n",
    "elastix.txt": "point\n2\n-29 16 142\n-27 20 146\n",
    "a.fcsv": "# CoordinateSystem = 0\n# columns = id,x,y,z,label\n1,29,-16,142,F\n2,27,-20,146,G\n",
    "a.mrk.json": json.dumps({"markups": [{"coordinateUnits": "mm", "controlPoints": [{"position": [-29, 16, 142]}]}]}),
}


def damage_header(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        place, scrap = rng.randrange(min(len(content), HEADER_BYTES) or 1), rng.choice([*SCRAPS, rng.randbytes(1)])
        content[place : place + rng.choice([len(scrap), len(scrap), 0, rng.randrange(12)])] = scrap
    return content[: rng.randrange(len(content))] if rng.random() < 0.1 else content


def fuzz(path, *readers):
    whole, rng, refused = path.read_bytes(), random.Random(path.name), 0
    for read in readers[:1]:
        read(path)
    before = sorted(path.parent.iterdir())
    for _ in range(ROUNDS):
        path.write_bytes(content := damage_header(whole, rng))
        for read in readers:
            try:
                assert np.isfinite(read(path)).all()
            except (ValueError, MemoryError) as error:
                assert path.name in str(error) and "\n" not in str(error)
                refused += 1
        assert path.read_bytes() == content
    assert refused and sorted(path.parent.iterdir()) == before


@pytest.mark.parametrize("name", TEXTS)
def test_damaged_tables(tmp_path, nifti, hu, affine, name):
    template = io.read_image(nifti("template.nii", hu, affine))
    (tmp_path / name).write_text(TEXTS[name])
    readers = [lambda path: io.read_points(path, like=template), io.read_vectors, io.read_angles]
    fuzz(tmp_path / name, *(readers[::-1] if name in ("angles.csv", "log.txt") else readers))


@pytest.mark.parametrize(
    "name", ["a.nii", "a.nii.gz", "a.nrrd", "a.mha", "a.mrc", "imagej.tif", "ome.tif", "a.png", "a.dcm", "frames.dcm"]
)
def test_damaged_images(tmp_path, monkeypatch, dicom, nifti, hu, affine, name):
    monkeypatch.setattr(files, "available_memory", lambda device: 2**26)
    path, unsigned = tmp_path / name, (hu + 1000).astype(np.uint16)
    calibrated = {"imagej": True, "metadata": {"cf": 0, "c0": -1000, "c1": 1, "unit": "mm", "spacing": 2}}
    {
        "a.mrc": lambda: mrcfile.write(path, hu, voxel_size=5),
        "imagej.tif": lambda: tifffile.imwrite(path, unsigned, **calibrated),
        "ome.tif": lambda: tifffile.imwrite(
            path, hu[0, :4], ome=True, metadata={"PhysicalSizeX": 2, "PhysicalSizeY": 2}
        ),
        "a.png": lambda: PIL.Image.fromarray(unsigned[0]).save(path, dpi=(1270, 1270)),
        "a.dcm": lambda: dicom.file(path, hu[0], PixelPaddingValue=63536, RescaleSlope=1, PatientName="A^B"),
        "frames.dcm": lambda: dicom.enhanced(path, hu[:3], [0, 2, 4]),
    }.get(name, lambda: sitk.WriteImage(sitk.ReadImage(nifti("whole.nii", hu, affine)), path))()
    fuzz(path, lambda path: io.read_image(path).array)


def exchange_file(path, **options):
    with h5py.File(path, "w", **options) as file:
        file["exchange/data"] = np.zeros((3, 2, 4), np.float32)
        file["exchange/theta"] = [0.0, 30.0, 60.0]
        file["exchange/theta"].attrs["units"] = "deg"
    return path


def clear_first_string(path):
    """HDF5 itself never returns from a heap whose first object is zeroed."""
    content = bytearray(path.read_bytes())
    start = content.index(b"GCOL") + 16
    content[start : start + 16] = bytes(16)
    path.write_bytes(content)


def test_a_damaged_hdf5_heap_is_refused(tmp_path):
    path = exchange_file(tmp_path / "scan.h5")
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["exchange"] = h5py.ExternalLink("scan.h5", "exchange")
        file["itself"] = h5py.ExternalLink("master.h5", "exchange")
    assert list(io.read_scan(tmp_path / "master.h5").angles_deg) == [0, 30, 60]
    clear_first_string(path)
    with pytest.raises(ValueError, match=r"scan\.h5 is cut off, damaged.*strings"):
        io.read_scan(tmp_path / "master.h5")


def test_a_damaged_hdf5_string_type_is_refused(tmp_path):
    path = exchange_file(tmp_path / "scan.h5")
    path.write_bytes(path.read_bytes().replace(b"\x19\x01\x01\x00\x10", b"\x19\x0f\x01\x00\x10"))
    with pytest.raises(ValueError, match=r"scan\.h5 is cut off, damaged.*strings"):
        io.read_scan(path)


def damage_anywhere(content, rng):
    """Cut the end off, drop a piece, or change some bytes."""
    content, place = bytearray(content), rng.integers(len(content))
    kind = rng.integers(4)
    if kind < 2:
        del content[place : None if kind else place + rng.integers(1, 40)]
    for index in rng.integers(len(content), size=rng.integers(1, 12)) if kind >= 2 else ():
        content[index] = rng.integers(256) if kind == 2 else rng.choice(list(b"09-e.=\n\0\xff"))
    return bytes(content)


@pytest.mark.parametrize("write", [nikon, skyscan, phoenix, zeiss, c_arm, tilt_series, rtk])
def test_a_damaged_file_is_read_or_gets_one_line(tmp_path, write):
    path, rng, refused = write(tmp_path), np.random.default_rng(0), 0
    victim = tmp_path / "a.st.mdoc" if write is tilt_series else path
    whole, names = victim.read_bytes(), sorted(tmp_path.iterdir())
    for _ in range(max(ROUNDS, 40)):
        victim.write_bytes(content := damage_anywhere(whole, rng))
        try:
            with warnings.catch_warnings(action="ignore"):
                result = poses(read_rtk_file(path)) if write is rtk else io.read_scan(path).sinogram
            assert np.isfinite(result).all()
        except (ValueError, MemoryError) as error:
            refused += 1
            assert type(error) in (ValueError, MemoryError) and "\n" not in str(error) and ";" in str(error)
        assert victim.read_bytes() == content and sorted(tmp_path.iterdir()) == names
    assert refused > 5
