"""What NIfTI, NRRD, MetaImage, MRC, TIFF and PNG files say about themselves."""

import mrcfile
import nibabel
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import SimpleITK as sitk
import tifffile

from lddmm_torch import io
from lddmm_torch.io.image import read_labels
from lddmm_torch.io.image_writer import series_path, series_writer


@pytest.fixture
def gray(hu):
    return ((hu + 1000) // 10).astype(np.uint8)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(("unit", "mm"), [("mm", 1), ("micron", 1e-3), ("meter", 1e3), ("unknown", 1)])
def test_nifti_is_placed_by_its_sform_in_its_unit(tmp_path, nifti, gray, affine, kind, unit, mm):
    qform = affine + np.eye(4, k=3) * 20
    image = io.read_image(nifti("a.nii.gz", gray, affine, qform, unit, kind))
    np.testing.assert_array_equal(image.array, gray)
    np.testing.assert_allclose(image.placement.to_physical([1, 2, 4]), mm * np.array([-29, 13.6, 142]), rtol=1e-6)
    assert "sform" in image.notes[0]
    written = nibabel.load(io.write_image(tmp_path / "out", image.array, image))
    np.testing.assert_allclose([written.get_sform(), written.get_qform()], [affine, affine], atol=1e-5)
    assert written.header.get_xyzt_units()[0] == unit.replace("unknown", "mm")


def test_nifti_with_a_slope_a_qform_only_or_no_place(tmp_path, gray, affine):
    file = nibabel.Nifti1Image(gray.T[..., None], None)
    file.header.set_slope_inter(0.5, 3)
    file.header.set_zooms((0.5, 0.8, 2, 1))
    file.to_filename(tmp_path / "a.nii")
    image = io.read_image(tmp_path / "a.nii")
    np.testing.assert_array_equal(image.array, 0.5 * gray + 3)
    assert image.placement is None and image.pixel_size == pytest.approx((2, 0.8, 0.5))
    file.set_qform(affine, 1)
    file.set_sform(None, 0)
    file.to_filename(tmp_path / "a.nii")
    assert io.read_image(tmp_path / "a.nii").placement.origin.tolist() == [-31, 12, 140]


@pytest.mark.parametrize("entry", [(1, 2), (0, 2), (0, 1), (2, 1)])
def test_any_shear_leaves_each_value_at_its_place(nifti, affine, entry):
    affine[entry] = 0.25
    columns_first = np.moveaxis(np.indices((6, 12, 14))[::-1], 0, -1)
    values = (columns_first @ affine[:3, :3].T + affine[:3, 3]) @ [-1, -2, 3]
    with pytest.warns(UserWarning, match="sheared"):
        image = io.read_image(nifti("a.nii", values, affine))
    middle = np.array(image.array.shape) // 2 + np.moveaxis(np.indices((4, 4, 4)), 0, -1) - 2
    found = image.array[tuple(np.moveaxis(middle, -1, 0))]
    np.testing.assert_allclose(found, image.placement.to_physical(middle) @ [1, 2, 3], atol=1e-3)


def test_a_flipped_volume_keeps_its_order_and_says_so(nifti, gray, affine):
    assert io.read_image(nifti("a.nii", gray, affine)).notes == ()
    image = io.read_image(nifti("a.nii", gray, affine * [-1, 1, -1, 1]))
    np.testing.assert_array_equal(image.array, gray)
    assert "slices toward the feet, rows toward the back, columns toward the right" in image.notes[0]


NRRD = "NRRD0005\ntype: uchar\ndimension: 3\nsizes: 14 12 6\nencoding: raw\n{}\n\n"
META = "ObjectType = Image\nNDims = 3\nDimSize = 14 12 6\nElementType = MET_UCHAR\n{}\nElementDataFile = LOCAL\n"
DIRECTIONS = "space directions: (5,0,0) (0,8,0) (0,0,20)\nspace origin: (10,20,30)\n"


@pytest.mark.parametrize(
    ("name", "fields", "mm", "origin"),
    [
        ("a.nrrd", f'space: LPS\n{DIRECTIONS}space units: "microns" "microns" "microns"', 1e-3, [10, 20, 30]),
        ("a.nrrd", f'space: RAS\n{DIRECTIONS}space units: "cm" "cm" "cm"', 10, [-10, -20, 30]),
        ("a.nrrd", 'spacings: 5 8 20\nunits: "µm" "µm" "µm"', 1e-3, [0, 0, 0]),
        ("a.mha", "ElementSpacing = 5 8 20\nOffset = 10 20 30\nDistanceUnits = um", 1e-3, [10, 20, 30]),
    ],
)
def test_lengths_are_read_in_mm_and_written_in_the_files_unit(tmp_path, gray, name, fields, mm, origin):
    (tmp_path / name).write_bytes((NRRD if "nrrd" in name else META).format(fields).encode() + gray.tobytes())
    image = io.read_image(tmp_path / name)
    written = io.write_image(tmp_path / "out", image.array, image)
    for found in (image, io.read_image(written)):
        np.testing.assert_array_equal(found.array, gray)
        assert found.pixel_size == pytest.approx(np.multiply((20, 8, 5), mm))
        np.testing.assert_allclose(found.placement.origin, np.multiply(origin, mm))
    field = sitk.ReadImage(io.write_displacement(tmp_path / "u.mha", np.ones((3, *gray.shape)), image))
    assert sitk.ReadImage(written).GetSpacing() == field.GetSpacing() == pytest.approx((5, 8, 20))
    assert np.abs(field[0, 0, 0]) == pytest.approx((5, 8, 20))


def test_a_sheared_nrrd_and_one_that_is_no_grid(tmp_path, gray):
    path, fields = tmp_path / "a.nrrd", f"space: LPS\n{DIRECTIONS}".strip()
    path.write_bytes(NRRD.format(fields.replace("(0,0,20)", "(0,16,20)")).encode() + gray.tobytes())
    with pytest.warns(UserWarning, match="sheared by 38.7°"):
        assert io.read_image(path).pixel_size == pytest.approx((20, 8, 5))
    path.write_bytes(NRRD.format(fields.replace("(10,20,30)", "(10,20,1e30)")).encode() + gray.tobytes())
    with pytest.raises(ValueError, match="no grid"):
        io.read_image(path)


def test_metaimage_slope_and_fields_that_are_not_applied(tmp_path, gray):
    fields = "ElementToIntensityFunctionSlope = 2\nElementToIntensityFunctionOffset = 5\nAnatomicalOrientation = LPI"
    (tmp_path / "a.mha").write_bytes(META.format(fields).encode() + gray.tobytes())
    image = io.read_image(tmp_path / "a.mha")
    np.testing.assert_array_equal(image.array, 2.0 * gray + 5)
    assert "LPI is not applied" in image.notes[0]
    fields = 'spacings: 5 8 20\nunits: "ell" "ell" "ell"\nold min: -3\nold max: 9'
    (tmp_path / "a.nrrd").write_bytes(NRRD.format(fields).encode() + gray.tobytes())
    assert all(word in " ".join(io.read_image(tmp_path / "a.nrrd").notes) for word in ("in ell", "-3 to 9"))


def test_mrc_axes_voxel_size_origin_and_unsigned_bytes(tmp_path, gray):
    with mrcfile.new(tmp_path / "a.mrc", gray.transpose(2, 0, 1).copy().view(np.int8)) as file:
        file.header.maps, file.header.mapr, file.header.mapc, file.header.dmax = 1, 3, 2, gray.max()
        file.header.mx, file.header.my, file.header.mz = 14, 12, 6
        file.voxel_size, file.header.origin = (5e3, 8e3, 2e4), (1e4, 2e4, 3e4)
    image = io.read_image(tmp_path / "a.mrc")
    for found in (image, io.read_image(io.write_image(tmp_path / "out", image.array, image))):
        np.testing.assert_array_equal(found.array, gray)
        assert found.pixel_size == pytest.approx((2e-3, 8e-4, 5e-4))
        np.testing.assert_allclose(found.placement.origin, [1e-3, 2e-3, 3e-3])
    mrcfile.write(tmp_path / "unset.mrc", gray[0], voxel_size=1)
    assert io.read_image(tmp_path / "unset.mrc").pixel_size is None


@pytest.mark.parametrize("grays", [np.arange(256)[::-1], np.random.default_rng(0).permutation(256)])
@pytest.mark.parametrize("factor", [256, 257])
def test_a_gray_palette_is_applied(tmp_path, gray, grays, factor):
    indices, colormap = np.argsort(grays).astype(np.uint8)[gray], np.tile(grays * factor, (3, 1)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", indices, photometric="palette", colormap=colormap)
    np.testing.assert_array_equal(io.read_image(tmp_path / "a.tif").array, gray)
    scan = io.read_scan(tmp_path / "a.tif", views=[4, 1], values="line_integrals")
    np.testing.assert_array_equal(scan.sinogram, gray[[4, 1]])


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_labels_with_a_palette_of_colors_are_its_indices(tmp_path, name):
    picture = PIL.Image.fromarray(np.array([[0, 1], [2, 1]], np.uint8))
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0])
    picture.save(tmp_path / name)
    assert read_labels(tmp_path / name).array.tolist() == [[0, 1], [2, 1]]
    with pytest.warns(UserWarning, match="colors") if "tif" in name else pytest.raises(ValueError, match="color"):
        io.read_image(tmp_path / name)


def test_the_lookup_tables_of_imagej_change_no_label(tmp_path, gray):
    mask = np.pad(255 * (gray > 100).astype(np.uint8), ((1, 0), (0, 0), (0, 0)))  # its first slice is empty
    inverted = np.tile(257 * np.arange(256, dtype=np.uint16)[::-1], (3, 1))
    for colormap in (inverted, np.maximum(inverted, [[0], [0], [65535]]).astype(np.uint16)):
        tifffile.imwrite(tmp_path / "a.tif", mask, imagej=True, colormap=colormap, metadata={"axes": "ZYX"})
        np.testing.assert_array_equal(read_labels(tmp_path / "a.tif").array, mask)


def test_white_is_zero_is_inverted_if_the_air_is_bright(tmp_path, gray):
    for stored in (255 - gray, gray):
        tifffile.imwrite(tmp_path / "a.tif", stored, photometric="miniswhite")
        image = io.read_image(tmp_path / "a.tif")
        np.testing.assert_array_equal(image.array, gray)
        assert "0 as white" in image.notes[0]


@pytest.mark.parametrize(
    ("calibration", "function"),
    [
        ({"cf": 0, "c0": -32768, "c1": 1}, lambda x: x - 32768),
        ({"cf": 1, "c0": 1, "c1": 2, "c2": 0.5}, lambda x: 1 + 2 * x + 0.5 * x**2),
        ({"cf": 4, "c0": 2, "c1": 0.01}, lambda x: 2 * np.exp(0.01 * x)),
    ],
)
def test_imagej_calibration_in_a_stack_and_in_a_folder(tmp_path, gray, calibration, function):
    (tmp_path / "slices").mkdir()
    for name, pixels in [("a.tif", gray), *((f"slices/{index}.tif", picture) for index, picture in enumerate(gray))]:
        tifffile.imwrite(tmp_path / name, pixels.astype(np.uint16), imagej=True, metadata=calibration)
    for name in ("a.tif", "slices"):
        np.testing.assert_allclose(io.read_image(tmp_path / name).array, function(gray.astype(float)), rtol=1e-6)


def test_an_unknown_calibration_is_named(tmp_path, gray):
    tifffile.imwrite(tmp_path / "a.tif", gray, imagej=True, metadata={"cf": 7, "c0": 1, "c1": 2})
    with pytest.warns(UserWarning, match="calibration .* is not applied"):
        io.read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_tag(tmp_path, gray, orientation):
    picture = PIL.Image.fromarray(gray[0])
    picture.getexif()[274] = orientation
    picture.save(tmp_path / "a.png", exif=picture.getexif())
    tifffile.imwrite(tmp_path / "a.tif", gray[0], extratags=[(274, "H", 1, orientation, False)])
    for name in ("a.png", "a.tif"):
        np.testing.assert_array_equal(io.read_image(tmp_path / name).array, PIL.ImageOps.exif_transpose(picture))


@pytest.mark.parametrize(
    ("options", "size", "note"),
    [
        ({"resolution": (1270, 1270), "resolutionunit": "inch"}, (0.02, 0.02), "dots per inch"),
        ({"resolution": (300, 300), "resolutionunit": "inch"}, None, "setting for print"),
        ({"resolution": (20, 10), "resolutionunit": "centimeter"}, (1, 0.5), None),
        ({"resolution": (2, 2), "imagej": True, "metadata": {"unit": "mm", "yunit": "cm"}}, (5, 0.5), None),
        ({"resolution": (2, 2), "imagej": True, "metadata": {"unit": "\\u00B5m"}}, (5e-4, 5e-4), None),
        ({"resolution": (2, 2), "imagej": True, "metadata": {"unit": "ell"}}, None, "no known unit"),
        (
            {"ome": True, "metadata": {"PhysicalSizeX": 2, "PhysicalSizeY": 3, "PhysicalSizeYUnit": "Å"}},
            (3e-7, 2e-3),
            None,
        ),
    ],
)
def test_tiff_pixel_sizes(tmp_path, gray, options, size, note):
    tifffile.imwrite(tmp_path / "a.tif", gray[0], **options)
    image = io.read_image(tmp_path / "a.tif")
    assert image.pixel_size == (size and pytest.approx(size))
    assert note in image.notes[0] if note else not image.notes


def test_png_pixel_size_is_kept(tmp_path, gray):
    PIL.Image.fromarray(gray[0]).save(tmp_path / "a.png", dpi=(25.4 / 0.5, 25.4 / 0.8))
    image = io.read_image(tmp_path / "a.png")
    again = io.read_image(io.write_image(tmp_path / "out", image.array, image))
    assert image.pixel_size == again.pixel_size == pytest.approx((0.8, 0.5))


def test_each_ome_image_has_its_own_size_and_entities_are_refused(tmp_path, gray):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as file:
        for pixels, size in ((gray[0], 10), (gray[0, ::2, ::2], 20)):
            file.write(pixels, metadata={"PhysicalSizeX": size, "PhysicalSizeY": size})
    assert [io.read_image(tmp_path / "a.tif", key).pixel_size[0] for key in "01"] == [0.01, 0.02]
    (tmp_path / "other.txt").write_text("7")
    entity = f'<!DOCTYPE OME [<!ENTITY size SYSTEM "{(tmp_path / "other.txt").as_uri()}">]><OME>&size;</OME>'
    tifffile.imwrite(tmp_path / "b.tif", gray[0], description=entity, metadata=None)
    with pytest.raises(ValueError, match="EntitiesForbidden"):
        io.read_image(tmp_path / "b.tif")


@pytest.mark.parametrize(
    "numbers",
    [
        ["0", "0.5", "1", "1.5", "2"],
        ["1.25", "1.5", "1.75", "2.0"],
        ["0.25", "0.5", "0.75"],
        ["0,25", "0,5", "0,75", "1"],
        ["1.9", "1.10", "1.11"],
        ["-2", "-1", "0", "1"],
        ["1.2.9", "1.2.10", "1.2.11"],
    ],
)
def test_a_folder_is_ordered_by_number_and_its_preview_left_out(tmp_path, gray, numbers):
    for number, picture in zip(numbers, gray, strict=False):
        tifffile.imwrite(tmp_path / f"rat7_z_{number}.tif", picture)
    PIL.Image.fromarray(gray[0, :5]).save(tmp_path / "rat7_preview.png")
    image = io.read_image(tmp_path)
    np.testing.assert_array_equal(image.array, gray[: len(numbers)])
    (note,) = image.notes
    assert note.endswith("left out rat7_preview.png")


@pytest.mark.parametrize("rank", [2, 3])
def test_a_series_as_nifti_and_as_a_hyperstack(tmp_path, nifti, hu, affine, rank):
    hu = hu if rank == 3 else hu[0]
    placed = io.read_image(nifti("a.nii", hu, affine))
    for like in (placed, io.Image(placed.array, placed.pixel_size)):
        with series_writer(tmp_path / "out", 3, like, interval=0.5) as append:
            for factor in range(3):
                append(factor * like.array)
    frames = np.multiply.outer(range(3), hu + 1000.0)
    written = nibabel.load(series_path(tmp_path / "out", 3, placed))
    np.testing.assert_allclose(written.get_fdata().T.squeeze(), frames - 1000, atol=1e-2)
    np.testing.assert_allclose(written.affine[:, [0, 1, 3]], affine[:, [0, 1, 3]], atol=1e-5)
    assert written.ndim == 4 and written.header.get_zooms()[3] == 0.5
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        np.testing.assert_allclose(file.asarray(), frames * 2e-5, rtol=1e-5)
        assert file.series[0].axes == "T" + "ZYX"[-rank:] and file.imagej_metadata["finterval"] == 0.5
        assert file.pages.first.resolution == pytest.approx((2, 1.25))


def test_an_unfinished_series_leaves_no_file(tmp_path):
    like = io.Image(np.ones((4, 5)))
    with pytest.raises(ValueError, match="1 of its 2 frames"), series_writer(tmp_path / "out", 2, like) as append:
        append(like.array)
    assert not list(tmp_path.iterdir())
