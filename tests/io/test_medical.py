import sys

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from lddmm_torch import io
from lddmm_torch.io.displacement import displacement_suffix

OBLIQUE = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()


def placed(array):
    image = sitk.GetImageFromArray(array)
    image.SetSpacing((0.5, 0.8, 2.0)[: array.ndim])
    image.SetOrigin((-31.0, 12.5, 7.0)[: array.ndim])
    image.SetDirection((OBLIQUE if array.ndim == 3 else np.array([[0.8, -0.6], [0.6, 0.8]])).ravel())
    return image


def assert_same_place(image, other):
    for get in ("GetSize", "GetSpacing", "GetOrigin", "GetDirection"):
        np.testing.assert_allclose(getattr(image, get)(), getattr(other, get)(), atol=1e-5)


def ct_numbers():
    volume = np.random.default_rng(0).integers(-200, 1500, (5, 20, 24)).astype(np.int16)
    volume[:, :3] = -1000
    return volume


def save_series(folder, volume, uid="1.2.3", modality="CT", shear=0.0):
    """The file names run against the slices, and have no suffix."""
    folder.mkdir(exist_ok=True)
    image, writer = placed(volume), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    writer.SetImageIO("GDCMImageIO")
    for index in range(len(volume)):
        position = image.TransformContinuousIndexToPhysicalPoint((0, shear * index, index))
        tags = {"0008|0060": modality, "0020|000e": uid, "0020|000d": "1.2.9", "0010|0020": "patient 7"}
        tags["0020|0032"] = "\\".join(f"{value:.6f}" for value in position)
        tags["0020|0037"] = "\\".join(f"{value:.8f}" for value in OBLIQUE[:, :2].T.ravel())
        picture = image[:, :, index]
        for tag, value in tags.items():
            picture.SetMetaData(tag, value)
        writer.SetFileName(str(folder / f"IM{uid[-1]}{9 - index}"))
        writer.Execute(picture)
    return folder


def load_series(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.mhd"])
def test_frame_and_ct_numbers_are_kept(tmp_path, name):
    sitk.WriteImage(placed(ct_numbers()), str(tmp_path / name))
    image = io.read_image(tmp_path / name)
    assert image.pixel_size == pytest.approx((2.0, 0.8, 0.5)) and "CT numbers" in image.notes[0]
    np.testing.assert_allclose(image.array, 0.02 * (1 + ct_numbers() / 1000), rtol=1e-6)
    written = sitk.ReadImage(str(io.write_image(tmp_path / "out", image.array, image)))
    assert_same_place(written, placed(ct_numbers()))
    np.testing.assert_allclose(sitk.GetArrayFromImage(written), ct_numbers(), atol=1e-3)
    np.testing.assert_array_equal(io.read_image(tmp_path / name, hounsfield=False).array, ct_numbers())


def test_padding_is_air_and_a_signed_image_is_not_ct(tmp_path):
    volume = ct_numbers()
    volume[:, -4:] = -3024
    np.save(tmp_path / "ct.npy", volume)
    assert not io.read_image(tmp_path / "ct.npy").array[:, -4:].any()
    np.save(tmp_path / "signed.npy", np.random.default_rng(0).normal(0, 800, (60, 60)))
    assert io.read_image(tmp_path / "signed.npy").notes == ()


@pytest.mark.parametrize("factor", [1.0, 1.37, 40.0])
def test_dicom_series_round_trip(tmp_path, factor):
    image = io.read_image(save_series(tmp_path / "in", ct_numbers()))
    np.testing.assert_allclose(image.array, 0.02 * (1 + ct_numbers() / 1000), rtol=1e-6)
    assert image.pixel_size == pytest.approx((2.0, 0.8, 0.5), rel=1e-5)
    folder = io.write_image(tmp_path / "out", factor * image.array, image)
    expected = factor * (ct_numbers() + 1000.0) - 1000
    assert_same_place(load_series(folder), placed(ct_numbers()))
    np.testing.assert_allclose(sitk.GetArrayFromImage(load_series(folder)), expected, atol=expected.max() / 60_000)
    first = sitk.ReadImage(str(folder / "slice_0000.dcm"))
    assert [first.GetMetaData(tag).strip() for tag in ("0010|0020", "0020|000d")] == ["patient 7", "1.2.9"]
    assert first.GetMetaData("0020|000e").strip() != "1.2.3"
    np.testing.assert_allclose(io.read_image(folder).array, factor * image.array, atol=factor * 1e-6)


def test_what_dicom_ct_cannot_hold_goes_to_nifti(tmp_path):
    values = np.random.default_rng(0).random((5, 20, 24))
    for modality, intensities in (("CT", False), ("MR", True)):
        image = io.read_image(save_series(tmp_path / modality, ct_numbers() + 1000, modality=modality))
        written = sitk.ReadImage(str(io.write_image(tmp_path / "out", values, image, intensities=intensities)))
        assert_same_place(written, placed(values))
        np.testing.assert_array_equal(sitk.GetArrayFromImage(written), values)


def test_one_dicom_slice_is_a_2d_image(tmp_path):
    path = save_series(tmp_path / "in", ct_numbers()) / "IM37"
    image = io.read_image(path, hounsfield=False)
    assert image.pixel_size == pytest.approx((0.8, 0.5))
    (written,) = io.write_image(tmp_path / "out", image.array, image).iterdir()
    assert_same_place(sitk.ReadImage(str(written)), sitk.ReadImage(str(path)))
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(str(written)))[0], ct_numbers()[2])


def test_faulty_dicom_series(tmp_path):
    folder = save_series(save_series(tmp_path / "two", ct_numbers()), ct_numbers()[:4], uid="1.2.4")
    with pytest.raises(ValueError, match=r"several DICOM series; set key= .*1.2.4 \(4 files\)"):
        io.read_image(folder)
    assert len(io.read_image(folder, key="1.2.4").array) == 4
    (folder / "IM37").unlink()
    with pytest.warns(UserWarning, match="2 to 4 mm apart"):
        io.read_image(folder, key="1.2.3")
    with pytest.warns(UserWarning, match="gantry tilt"):
        io.read_image(save_series(tmp_path / "tilt", ct_numbers(), shear=0.5))


@pytest.mark.parametrize("kept", [0, 0.02, 0.2, 0.7, 0.97])
def test_cut_off_dicom_slice(tmp_path, kept):
    path = save_series(tmp_path / "in", ct_numbers()) / "IM39"
    path = path.rename(path.with_suffix(".dcm"))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    for source in (path, path.parent):
        with pytest.raises(ValueError, match=r"IM39.dcm is (cut off|empty)"):
            io.read_image(source)


def check_displacement(path, template, like, pixel_size=None, stored=np.asarray):
    """SimpleITK must warp `template` with the file as SciPy warps the array with the displacement."""
    shape = like.array.shape
    displacement = np.random.default_rng(1).uniform(-1.5, 1.5, (len(shape), *shape))
    points = np.indices(shape) + displacement
    inside = np.all([(axis >= 0) & (axis <= size - 1) for axis, size in zip(points, shape, strict=True)], axis=0)
    field = sitk.ReadImage(str(io.write_displacement(path, displacement, like, pixel_size)), sitk.sitkVectorFloat64)
    assert_same_place(field, template)
    warped = sitk.GetArrayFromImage(sitk.Resample(template, sitk.DisplacementFieldTransform(field), sitk.sitkLinear))
    expected = map_coordinates(like.array, points, order=1)
    assert inside.mean() > 0.5
    np.testing.assert_allclose(warped.squeeze()[stored(inside)], stored(expected)[stored(inside)], atol=1e-4)


@pytest.mark.parametrize("suffix", [".mha", ".nii.gz", ".nrrd"])
@pytest.mark.parametrize("shape", [(11, 14), (8, 11, 14), (1, 11, 14)])
def test_simpleitk_applies_the_displacement_in_an_oblique_frame(tmp_path, shape, suffix):
    template = placed(np.random.default_rng(0).random(shape))
    sitk.WriteImage(template, str(tmp_path / "a.nrrd"))
    like = io.read_image(tmp_path / "a.nrrd")
    if (shape[0], suffix) == (1, ".nii.gz"):
        with pytest.raises(ValueError, match=r"as a 2D field; end the name in \.mha"):
            check_displacement(tmp_path / f"u{suffix}", template, like)
    else:
        check_displacement(tmp_path / f"u{suffix}", template, like, pixel_size=3.0)


@pytest.mark.parametrize(("shape", "suffix"), [((11, 14), ".nii.gz"), ((8, 11, 14), ".nii.gz"), ((1, 11, 14), ".mha")])
def test_every_nifti_template_has_a_format_for_its_displacement(tmp_path, shape, suffix):
    template = placed(np.random.default_rng(0).random(shape))
    sitk.WriteImage(template, str(tmp_path / "a.nii"))
    like = io.read_image(tmp_path / "a.nii")
    assert displacement_suffix(like) == suffix
    check_displacement(tmp_path / f"u{suffix}", template, like)


def test_displacement_follows_the_slice_axis(tmp_path):
    template = placed(np.random.default_rng(0).random((8, 11, 14)))
    sitk.WriteImage(template, str(tmp_path / "a.nrrd"))
    like = io.read_image(tmp_path / "a.nrrd", slice_axis=2)
    assert like.pixel_size == pytest.approx((0.5, 2.0, 0.8))
    check_displacement(tmp_path / "u.mha", template, like, stored=lambda array: np.moveaxis(array, 0, 2))


@pytest.mark.parametrize("suffix", [".mha", ".nii.gz"])
@pytest.mark.parametrize(("shape", "size"), [((11, 14), None), ((11, 14), (0.3, 2.0)), ((8, 11, 14), (3.0, 0.3, 2.0))])
def test_simpleitk_applies_the_displacement_without_a_frame(tmp_path, shape, size, suffix):
    array = np.random.default_rng(0).random(shape)
    template = sitk.GetImageFromArray(array)
    template.SetSpacing((size or (1.0, 1.0))[::-1])
    check_displacement(tmp_path / f"u{suffix}", template, io.Image(array), size)


def test_metaimage_needs_no_extra_and_bad_fields_are_refused(tmp_path, monkeypatch):
    like, field = io.Image(np.zeros((4, 5))), np.ones((2, 4, 5), np.float32)
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    assert sitk.ReadImage(str(io.write_displacement(tmp_path / "u.mha", field, like, 0.5)))[1, 2] == (0.5, 0.5)
    with pytest.raises(ValueError, match=r"\(2, 4, 5\)"):
        io.write_displacement(tmp_path / "u.mha", field.T, like)
    with pytest.raises(ValueError, match="end the name in"):
        io.write_displacement(tmp_path / "u.png", field, like)


def test_a_layered_segmentation_gives_its_first_layer_and_names_the_rest(tmp_path):
    layers = np.random.default_rng(0).integers(3, size=(4, 5, 6, 2), dtype=np.uint8)
    image = sitk.GetImageFromArray(layers, isVector=True)
    for number, (name, layer) in enumerate((("Liver", 0), ("Tumor", 1), ("Spleen", 0))):
        for field, value in {"ID": name, "Name": name, "Layer": layer}.items():
            image.SetMetaData(f"Segment{number}_{field}", str(value))
    sitk.WriteImage(image, tmp_path / "a.seg.nrrd")
    with pytest.warns(UserWarning, match=": Tumor;"):
        np.testing.assert_array_equal(io.read_image(tmp_path / "a.seg.nrrd").array, layers[..., 0])
