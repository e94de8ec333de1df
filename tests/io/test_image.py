import subprocess
import sys

import h5py
import numpy as np
import PIL.Image
import pymatreader
import pytest
import scipy.io
import SimpleITK as sitk
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from lddmm_torch import io


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["scan/volume"], file["scan/energy"] = array, [20.0, 30.0]


def save_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["volume"] = array.T
        file["volume"].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_itk(path, array):
    sitk.WriteImage(sitk.GetImageFromArray(array), str(path))


def load_itk(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(str(path)))


def load_hdf5(path):
    with h5py.File(path) as file:
        return file["scan/volume"][()]


FORMATS = {
    "a.npy": (np.save, np.load),
    "a.npz": (lambda path, array: np.savez(path, volume=array, energy=20), lambda path: np.load(path)["volume"]),
    "a.tif": (lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"), tifffile.imread),
    "a.h5": (save_hdf5, load_hdf5),
    "v5.mat": (lambda path, array: scipy.io.savemat(path, {"v": array}), lambda path: scipy.io.loadmat(path)["v"]),
    "v73.mat": (save_matlab_73, lambda path: pymatreader.read_mat(path)["volume"]),
    **dict.fromkeys(["a.nii", "a.nii.gz", "a.nrrd", "a.mha"], (save_itk, load_itk)),
}


def noise(*shape):
    return np.random.default_rng(0).random(shape, dtype=np.float32)


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=5)
@given(shape=st.lists(st.integers(2, 7), min_size=2, max_size=3))
def test_round_trip_is_exact_for_any_shape(tmp_path_factory, name, shape):
    folder, array, (save, load) = tmp_path_factory.mktemp("trip"), noise(*shape), FORMATS[name]
    save(folder / name, array)
    image = io.read_image(folder / name)
    np.testing.assert_array_equal(image.array, array)
    path = io.write_image(folder / "out", 300 * array - 7, image)
    assert path.name == "out." + name.split(".", 1)[1]
    np.testing.assert_array_equal(load(path), 300 * array - 7)
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("name", [*FORMATS, "a.png", "a.jpg"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.9])
def test_cut_off_file_is_named_in_one_line(tmp_path, name, kept):
    path = tmp_path / name
    if name in FORMATS:
        FORMATS[name][0](path, noise(8, 30, 30))
    else:
        PIL.Image.fromarray((255 * noise(90, 90)).astype(np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    for read in (io.read_image, io.read_scan):
        with pytest.raises(ValueError, match=rf"^[^\n]*{name} is (cut off|empty)[^\n]*again$"):
            read(path)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_its_depth_and_loses_nothing_silently(tmp_path, dtype):
    top = np.iinfo(dtype).max
    pixels = (top * noise(5, 6)).astype(dtype)
    PIL.Image.fromarray(pixels).save(tmp_path / "a.png")
    image = io.read_image(tmp_path / "a.png")
    np.testing.assert_array_equal(load_itk(io.write_image(tmp_path / "same", image.array, image)), pixels)
    assert not (tmp_path / "same.tif").exists()
    result = image.array + 0.25
    result[0, :2] = -9, top + 9
    with pytest.warns(UserWarning, match="2 pixels .* clipped"):
        path = io.write_image(tmp_path / "out", result, image)
    assert load_itk(path)[0, :3].tolist() == [0, top, pixels[0, 2]]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), result)
    assert io.write_image(tmp_path / "jacobian", noise(5, 6), image, intensities=False).suffix == ".tif"


@pytest.mark.parametrize(("name", "dtype"), [("a.png", "u1"), ("a.png", "u2"), ("a.jpg", "u1"), ("a.tif", "u2")])
def test_gray_saved_as_rgb_is_read_and_color_is_refused(tmp_path, name, dtype):
    gray = np.linspace(0, np.iinfo(dtype).max, 20 * 24).reshape(20, 24).astype(dtype)
    rgb = np.stack([gray] * 3, axis=-1)
    sitk.WriteImage(sitk.GetImageFromArray(rgb, isVector=True), str(tmp_path / name))
    np.testing.assert_allclose(io.read_image(tmp_path / name).array, gray, atol=3 * name.endswith("jpg"))
    rgb[..., 0] = 0
    sitk.WriteImage(sitk.GetImageFromArray(rgb, isVector=True), str(tmp_path / name))
    with pytest.raises(ValueError, match=r"color picture.*grayscale"):
        io.read_image(tmp_path / name)


def test_palette_and_transparency(tmp_path):
    picture = PIL.Image.fromarray(np.array([[0, 1], [1, 2]], np.uint8))
    picture.putpalette([200] * 3 + [50] * 3 + [255] * 3)
    picture.save(tmp_path / "a.png", transparency=2)
    assert io.read_image(tmp_path / "a.png").array.tolist() == [[200, 50], [50, 0]]


def test_folder_is_read_in_natural_order_and_written_as_one(tmp_path):
    volume, folder = noise(12, 4, 5), tmp_path / "in"
    folder.mkdir()
    for index, picture in enumerate(volume):
        tifffile.imwrite(folder / f"s{index}.TIF", picture)
    (folder / "._s0.TIF").write_bytes(b"left by macOS")
    (folder / "notes.txt").write_text("not a picture")
    image = io.read_image(folder)
    np.testing.assert_array_equal(image.array, volume)
    for factor in (2, 3):
        path = io.write_image(tmp_path / "out", factor * volume, image)
    np.testing.assert_array_equal(tifffile.imread(sorted(path.iterdir())), 3 * volume)
    assert sorted(item.name for item in tmp_path.iterdir()) == ["in", "out"]
    (path / "mine.txt").touch()
    with pytest.raises(ValueError, match="something other than an earlier result"):
        io.write_image(path, volume, image)

    (folder / "s5.TIF").unlink()
    assert "jumps from s4.TIF to s6.TIF" in io.read_image(folder).notes[0]
    tifffile.imwrite(folder / "flat1.tif", volume[0])
    with pytest.raises(ValueError, match=r"key= .*flat\*.tif \(1 files\), s\*.TIF \(11 files\)"):
        io.read_image(folder)
    tifffile.imwrite(folder / "s5.TIF", noise(4, 4))
    with pytest.raises(ValueError, match=r"s5.TIF is \(4, 4\)"):
        io.read_image(folder, key="s*")


def test_tiff_stacks_of_other_writers(tmp_path):
    volume = noise(3, 5, 6)
    for picture in volume:
        tifffile.imwrite(tmp_path / "appended.tif", picture, append=True)
    tifffile.imwrite(tmp_path / "planes.tif", volume, photometric="rgb", planarconfig="separate")
    save_itk(tmp_path / "itk.tif", volume)
    for name in ("appended.tif", "planes.tif", "itk.tif"):
        np.testing.assert_array_equal(io.read_image(tmp_path / name).array, volume)
        scan = io.read_scan(tmp_path / name, views=[2, 0], values="line_integrals")
        np.testing.assert_array_equal(scan.sinogram, volume[[2, 0]])


@pytest.mark.parametrize("name", ["imagej.tif", "ome.tif", "a.h5", "a.npz"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_voxel_size_is_kept_in_millimeters(tmp_path, name, dtype):
    volume, path = noise(5, 6, 7), tmp_path / name
    if name == "imagej.tif":
        metadata = {"unit": "micron", "spacing": 30, "axes": "ZYX"}
        tifffile.imwrite(path, volume, imagej=True, resolution=(1 / 10, 1 / 20), metadata=metadata)
    elif name == "ome.tif":
        metadata = {"axes": "ZYX", "PhysicalSizeZ": 30, "PhysicalSizeY": 20, "PhysicalSizeX": 10}
        tifffile.imwrite(path, volume, ome=True, metadata=metadata)
    elif name == "a.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("raw", data=volume).attrs["element_size_um"] = [30, 20, 10]
    else:
        np.savez(path, raw=volume, pixel_size=[0.03, 0.02, 0.01])
    image = io.read_image(path)
    again = io.read_image(io.write_image(tmp_path / "out", volume.astype(dtype), image))
    assert image.pixel_size == pytest.approx((0.03, 0.02, 0.01))
    assert again.pixel_size == pytest.approx(image.pixel_size)


def test_dots_per_inch_are_no_pixel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 6), resolution=(72, 72), resolutionunit="inch")
    assert io.read_image(tmp_path / "a.tif").pixel_size is None


def test_slice_axis_and_single_slices_are_undone_on_writing(tmp_path):
    for array, expected in ((noise(4, 5, 6), (6, 4, 5)), (noise(1, 4, 5), (4, 5)), (noise(4, 5, 6, 1), (6, 4, 5))):
        np.save(tmp_path / "a.npy", array)
        image = io.read_image(tmp_path / "a.npy", slice_axis=-1)
        assert image.array.shape == expected
        np.testing.assert_array_equal(np.load(io.write_image(tmp_path / "out", image.array, image)), array)


def test_several_arrays_are_listed_and_chosen_by_key(tmp_path):
    arrays = {"before": noise(4, 5), "after": 2 * noise(4, 6), "angles": noise(4)}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", {"study": arrays})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("study").update(arrays)
    for name, key in (("a.npz", "after"), ("a.mat", "study.after"), ("a.h5", "/study/after")):
        with pytest.raises(ValueError, match=r"several arrays; set key= .*after \(4, 6\)") as error:
            io.read_image(tmp_path / name)
        assert "before" in str(error.value) and "angles" not in str(error.value)
        with pytest.raises(ValueError, match=r"no array 'later'.*before"):
            io.read_image(tmp_path / name, key="later")
        np.testing.assert_array_equal(io.read_image(tmp_path / name, key=key).array, arrays["after"])


def test_objects_are_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", {"image": noise(4, 5)})
    np.savez(tmp_path / "a.npz", image={"image": noise(4, 5)})
    for name in ("a.npy", "a.npz"):
        for read in (io.read_image, io.read_scan, io.read_angles):
            with pytest.raises(ValueError, match="never unpickled"):
                read(tmp_path / name)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (noise(9), "2D or 3D"),
        (noise(2, 3, 4, 5), "2D or 3D"),
        (noise(0, 4), "empty array"),
        (noise(3, 4) * 1j, "real numbers"),
        (np.full((3, 4), np.nan), "only NaN"),
    ],
)
def test_arrays_that_are_no_image(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        io.read_image(tmp_path / "a.npy")


def test_nan_pixels_are_counted_and_big_endian_is_converted(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1, np.nan], [np.inf, 4]], dtype=">f4"))
    image = io.read_image(tmp_path / "a.npy")
    assert image.array.tolist() == [[1, 0], [0, 4]] and image.array.dtype.isnative
    assert image.notes[0].startswith("2 NaN")


def test_size_is_checked_from_the_header(tmp_path):
    shape = (30_000,) * 3
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("volume", shape, "f4", chunks=(1, 64, 64))
    for name in ("a.npy", "a.h5"):
        with pytest.raises(MemoryError, match=r"GB .* bin or crop"):
            io.read_image(tmp_path / name)
        with pytest.raises(MemoryError, match="fewer views"):
            io.read_scan(tmp_path / name)
    assert io.read_scan(tmp_path / "a.h5", views=2, rows=7).sinogram.shape == (2, 30_000)


@pytest.mark.parametrize(
    ("name", "module"), [("a.h5", "h5py"), ("v73.mat", "pymatreader"), ("a.nii", "nibabel"), ("a.mha", "SimpleITK")]
)
def test_missing_reader_gives_the_install_command(tmp_path, monkeypatch, name, module):
    FORMATS[name][0](tmp_path / name, noise(4, 5))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module}"):
        io.read_image(tmp_path / name)


def test_missing_and_unknown_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="check the path"):
        io.read_image(tmp_path / "absent.npy")
    with pytest.raises(ValueError, match="has no TIFF"):
        io.read_image(tmp_path)
    (tmp_path / "a.pkl").write_bytes(b"anything")
    with pytest.raises(ValueError, match="no known format"):
        io.read_image(tmp_path / "a.pkl")


def test_input_is_never_overwritten(tmp_path):
    np.save(tmp_path / "a.npy", noise(4, 5))
    with pytest.raises(ValueError, match="never overwritten"):
        io.write_image(tmp_path / "a", np.zeros((4, 5)), io.read_image(tmp_path / "a.npy"))
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), noise(4, 5))


def test_failed_write_keeps_the_earlier_result(tmp_path, monkeypatch):
    image = io.Image(noise(4, 5))
    path = io.write_image(tmp_path / "out", image.array, image)

    def fill_the_disk(scratch, array):
        scratch.write_bytes(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        io.write_image(tmp_path / "out", 2 * image.array, image)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(np.load(path), image.array)


@pytest.mark.parametrize("name", FORMATS)
def test_labels_stay_whole_numbers(tmp_path, name):
    save, load = FORMATS[name]
    save(tmp_path / name, noise(2, 2))
    image = io.read_image(tmp_path / name, hounsfield=True)
    for labels in (np.array([[0, 1], [2, 300]]), np.eye(2, dtype=bool)):
        written = load(io.write_image(tmp_path / "out", labels, image, intensities=False))
        assert written.dtype.kind == "u" and written.tolist() == labels.tolist()


def test_import_loads_no_reader():
    code = "import sys, lddmm_torch.io; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"h5py", "SimpleITK", "pymatreader", "tifffile", "PIL", "scipy"} & set(loaded)
