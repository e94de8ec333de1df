import itertools

import numpy as np
import pytest
import SimpleITK as sitk

from lddmm_torch import io
from lddmm_torch.io.image import read_labels
from lddmm_torch.io.matching import on_grid_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def labels(hu):
    return (hu > 0).astype(np.uint8) + (hu > 700)


@pytest.fixture
def template(nifti, hu, affine):
    return io.read_image(nifti("template.nii", hu, affine))


def matched(template, path):
    return on_grid_of(template, read_labels(path), is_labels=True)


def test_labels_in_every_order_and_format(tmp_path, nifti, labels, affine):
    template = io.read_image(nifti("template.nii", labels, affine), slice_axis=1)
    stored, suffixes = sitk.ReadImage(tmp_path / "template.nii"), itertools.cycle([".nii.gz", ".nrrd", ".mha"])
    for order, flips in zip(itertools.cycle(itertools.permutations(range(3))), np.ndindex(2, 2, 2)):
        path = tmp_path / f"labels{next(suffixes)}"
        sitk.WriteImage(sitk.PermuteAxes(sitk.Flip(stored, [bool(flip) for flip in flips]), order), path)
        found = matched(template, path)
        np.testing.assert_array_equal(found.array, template.array)
        written = io.write_image(tmp_path / "out", found.array, found, intensities=False)
        assert written.suffix == path.suffix
        np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(written), stored)), labels)


@pytest.mark.parametrize("is_labels", [True, False])
def test_another_grid_is_resampled_as_itk_does(tmp_path, template, labels, is_labels):
    other = sitk.GetImageFromArray(np.pad(labels, 3).repeat(2, axis=2).astype(np.float32))
    other.SetSpacing((0.31, 0.77, 1.4))
    other.SetOrigin((-33.1, 8.3, 137.2))
    other.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0.02, 0, 0.05).GetMatrix())
    sitk.WriteImage(other, tmp_path / "other.nrrd")
    found = on_grid_of(template, io.read_image(tmp_path / "other.nrrd"), is_labels)
    how = sitk.sitkNearestNeighbor if is_labels else sitk.sitkLinear
    expected = sitk.Resample(other, sitk.ReadImage(tmp_path / "template.nii"), sitk.Transform(), how)
    np.testing.assert_allclose(found.array, sitk.GetArrayFromImage(expected), atol=1e-4)
    assert found.array.any() and "resampled" in found.notes[-1]


def test_cropped_labels_in_another_unit_on_a_dicom_template(tmp_path, dicom, nifti, hu, labels, affine):
    template = io.read_image(dicom.series(tmp_path / "ct", hu, 140 + 2 * np.arange(6)))
    affine[:3, 3] = affine[:3] @ [2, 1, 0, 1]
    affine[:3] *= 1000
    found = matched(template, nifti("labels.nii", labels[:, 1:, 2:-1], affine, unit="micron"))
    np.testing.assert_array_equal(found.array, labels)
    written = read_labels(io.write_image(tmp_path / "out", found.array, found, intensities=False))
    assert written.placement.distance_to(template.placement) < 1e-4


def test_one_slice_of_a_volume_of_labels(tmp_path, dicom, nifti, hu, labels, affine):
    template = io.read_image(dicom.file(tmp_path / "a.dcm", hu[3], 146))
    np.testing.assert_array_equal(matched(template, nifti("labels.nii", labels, affine)).array, labels[3])


def test_2d_labels_lie_in_the_plane_of_a_slice(tmp_path, dicom, hu, labels):
    template = io.read_image(dicom.file(tmp_path / "a.dcm", hu[3], 146))
    flat = sitk.GetImageFromArray(labels[3])
    flat.CopyInformation(sitk.ReadImage(tmp_path / "a.dcm")[:, :, 0])
    sitk.WriteImage(sitk.Flip(flat, (False, True)), tmp_path / "labels.nrrd")
    np.testing.assert_array_equal(matched(template, tmp_path / "labels.nrrd").array, labels[3])


def test_a_target_that_lies_elsewhere(nifti, hu, affine, template):
    for shift, message in ((90, "no overlap, so .* voxel by voxel"), (3, r"covers \d+% of the template")):
        target = io.read_image(nifti("target.nii", hu, affine + shift * np.eye(4, k=3)))
        with pytest.warns(UserWarning, match=message):
            found = on_grid_of(template, target, is_labels=False)
        assert np.array_equal(found.array, target.array) == (shift == 90)


def test_sheared_labels_follow_a_sheared_template(nifti, hu, labels, affine):
    affine[1, 2] = 1.6
    with pytest.warns(UserWarning, match="sheared"):
        template = io.read_image(nifti("template.nii", hu, affine))
        found = matched(template, nifti("labels.nii", labels, affine))
    np.testing.assert_array_equal(found.array == 2, template.array > 0.02 * 1.7005)
    assert np.count_nonzero(found.array) == np.count_nonzero(labels)


def test_indices_of_a_resampled_template_are_doubted(tmp_path, nifti, hu, labels, affine):
    affine[1, 2] = 0.2
    np.save(tmp_path / "labels.npy", labels)
    with pytest.warns(UserWarning, match="sheared"):
        template = io.read_image(nifti("template.nii", hu, affine))
    with pytest.warns(UserWarning, match="the template was resampled"):
        matched(template, tmp_path / "labels.npy")
    with pytest.warns(UserWarning, match="resampled template's voxels"):
        io.read_points(io.write_points(tmp_path / "points.csv", [[1, 2, 3]]), like=template)


def test_headers_that_cannot_be_meant_are_passed_over_with_a_warning(nifti, hu, labels, affine, template):
    with pytest.warns(UserWarning, match="lost its position"):
        np.testing.assert_array_equal(matched(template, nifti("labels.nii", labels, np.eye(4))).array, labels)
    qform = affine + np.eye(4, k=3)
    aligned = io.read_image(nifti("aligned.nii", hu, affine, qform))
    with pytest.warns(UserWarning, match="qform"):
        np.testing.assert_array_equal(matched(aligned, nifti("labels.nii", labels, qform)).array, labels)


def test_labels_elsewhere_are_named(tmp_path, dicom, nifti, hu, labels, affine, template):
    with pytest.raises(ValueError, match="outside the template, 90 mm"):
        matched(template, nifti("labels.nii", labels, affine + 90 * np.eye(4, k=3)))
    with pytest.warns(UserWarning, match="% of the labels .* lie outside"):
        matched(template, nifti("labels.nii", labels, affine + 3 * np.eye(4, k=3)))
    ct = io.read_image(dicom.series(tmp_path / "ct", hu))
    with pytest.raises(ValueError, match="frame of reference"):
        matched(ct, dicom.series(tmp_path / "mask", labels.astype(np.int16), FrameOfReferenceUID="1.2.6"))


def test_files_without_a_position(tmp_path, labels, template):
    np.save(tmp_path / "same.npy", labels)
    np.savez(tmp_path / "finer.npz", labels=labels.repeat(3, axis=0), pixel_size=[2 / 3, 0.8, 0.5])
    for name in ("same.npy", "finer.npz"):
        np.testing.assert_array_equal(matched(template, tmp_path / name).array, labels)
    np.save(tmp_path / "cropped.npy", labels[1:])
    with pytest.raises(ValueError, match="resample it first"):
        matched(template, tmp_path / "cropped.npy")
    np.save(tmp_path / "blurred.npy", labels / 3)
    with pytest.raises(ValueError, match="fractions"):
        matched(template, tmp_path / "blurred.npy")
