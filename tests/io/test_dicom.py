import shutil
import subprocess

import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid

from lddmm_torch import io


def read(path, key=None):
    return io.read_image(path, key, hounsfield=False)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [3, 0, 5, 1, 4, 2]])
def test_frames_are_ordered_by_position_and_each_has_its_slope(tmp_path, dicom, hu, order):
    hu -= hu % 4
    image = read(dicom.enhanced(tmp_path / "a.dcm", hu[order], 2 * np.array(order), [1, 2, 4, 0.5, 1, 2]))
    np.testing.assert_array_equal(image.array, hu)
    assert image.pixel_size == pytest.approx((2, 0.8, 0.5))
    np.testing.assert_allclose(image.placement.to_physical([1, 2, 4]), [-29, 13.6, 2])
    assert [item.frame for item in image.dicom.slices] == [order.index(place) + 1 for place in range(6)]


def test_a_volume_in_several_multi_frame_files(tmp_path, dicom, hu):
    dicom.enhanced(tmp_path / "a.dcm", hu[3:], [6, 8, 10])
    dicom.enhanced(tmp_path / "b.dcm", hu[:3], [0, 2, 4])
    np.testing.assert_array_equal(read(tmp_path).array, hu)


def test_frames_with_one_position_and_a_step(tmp_path, dicom, hu):
    image = read(dicom.file(tmp_path / "a.dcm", hu, 10, NumberOfFrames=6, SpacingBetweenSlices=-2))
    np.testing.assert_array_equal(image.array, hu[::-1])
    assert image.placement.origin.tolist() == [-31, 12, 0]


def test_slices_without_positions(tmp_path, dicom, hu):
    for index, picture in enumerate(hu):
        unplaced = {"ImagePositionPatient": None, "InstanceNumber": index, "SliceThickness": 3}
        dicom.file(tmp_path / f"I{9 - index}", picture, **unplaced)
    image = read(tmp_path)
    np.testing.assert_array_equal(image.array, hu)
    assert image.pixel_size[0] == 3 and "no positions" in image.notes[0]


@pytest.mark.parametrize("heights", [[0, 2, 4, 10, 12, 14], [0, 1, 2, 3, 6, 9]])
def test_gaps_are_interpolated_with_a_warning(tmp_path, dicom, heights):
    ramp = np.broadcast_to(10 * np.reshape(heights, (6, 1, 1)), (6, 4, 5)).astype(np.int16)
    for path in (dicom.series(tmp_path / "ct", ramp, heights), dicom.enhanced(tmp_path / "a.dcm", ramp, heights)):
        with pytest.warns(UserWarning, match="uneven or some are missing"):
            image = read(path)
        assert image.pixel_size[0] == pytest.approx(heights[1])
        np.testing.assert_allclose(image.array[:, 0, 0], 10 * np.arange(0, heights[-1] + 1, heights[1]), atol=0.01)


def test_rounded_positions_are_no_gap_and_a_wide_gap_is_refused(tmp_path, dicom, hu, recwarn):
    np.testing.assert_array_equal(read(dicom.series(tmp_path / "a", hu, np.round(0.625 * np.arange(6), 1))).array, hu)
    assert not recwarn
    with pytest.raises(ValueError, match="2 to 40 mm apart"):
        read(dicom.series(tmp_path / "b", hu, [0, 2, 4, 44, 46, 48]))


def test_a_tilted_gantry_leaves_each_value_at_its_place(tmp_path, dicom):
    down = np.array([0, np.cos(0.3), -np.sin(0.3)])
    for index in range(6):
        positions = np.array([-31, 12, 2 * index]) + 0.8 * np.arange(12)[:, None] * down
        picture = np.tile(np.rint(positions @ [0, 100, 30])[:, None], 14).astype(np.int16)
        dicom.file(tmp_path / f"I{index}", picture, 2 * index, ImageOrientationPatient=[1, 0, 0, *down.round(7)])
    with pytest.warns(UserWarning, match="17.2° .gantry tilt"):
        image = read(tmp_path)
    steps = image.placement.steps
    np.testing.assert_allclose(steps @ steps.T, np.diag(np.square(image.pixel_size)), atol=1e-6)
    assert image.array.shape == (6, 16, 14)  # grown, so that nothing is cut off
    expected = image.placement.to_physical(np.moveaxis(np.indices(image.array.shape), 0, -1)) @ [0, 100, 30]
    np.testing.assert_allclose(image.array[:, 4:-4], expected[:, 4:-4], atol=0.6)


@pytest.mark.parametrize(
    ("dtype", "stored", "tags"),
    [
        (np.uint16, 63536, {"PixelPaddingValue": 63536}),
        (np.int16, 30000, {"PixelPaddingValue": 32000, "PixelPaddingRangeLimit": 29000}),
        (np.int16, -2000, {"PixelPaddingValue": 63536}),
        (np.uint16, 1000, {"PixelPaddingValue": 1000}),
    ],
)
def test_padding_is_air(tmp_path, dicom, hu, dtype, stored, tags):
    hu[0, 5, 5] = 0  # water inside the object, which the last padding value also stands for
    pixels = (hu[0] + 1000).astype(dtype)
    pixels[:2, :2] = stored
    np.testing.assert_array_equal(read(dicom.file(tmp_path / "a", pixels, RescaleIntercept=-1000, **tags)).array, hu[0])


def test_monochrome1_changes_no_ct_number_but_may_mark_a_negative(tmp_path, dicom, hu):
    shown = {"PhotometricInterpretation": "MONOCHROME1"}
    np.testing.assert_array_equal(read(dicom.file(tmp_path / "a", hu[0], **shown)).array, hu[0])
    density = (hu[0] + 1000).astype(np.uint16)
    for pixels, word in ((density, "kept"), (65535 - density, "inverted")):
        image = read(dicom.file(tmp_path / "a", pixels, Modality="OT", **shown))
        np.testing.assert_array_equal(image.array, density)
        assert word in image.notes[0]


def test_a_table_in_place_of_a_slope_and_other_units(tmp_path, dicom):
    table = dicom.item(LUTDescriptor=[3, 0, 16], LUTData=[7, 50, 900], ModalityLUTType="US")
    pixels = np.array([[0, 1], [2, 1]], np.uint16)
    assert read(dicom.file(tmp_path / "a", pixels, ModalityLUTSequence=[table])).array.tolist() == [[7, 50], [900, 50]]
    image = io.read_image(dicom.file(tmp_path / "a", pixels, RescaleSlope=0.5, RescaleType="Z_EFF"))
    assert image.array.max() == 1 and "Z_EFF" in image.notes[0]


@pytest.mark.parametrize("syntax", ["rle", "lossless jpeg", "deflated", "no preamble"])
def test_transfer_syntaxes(tmp_path, dicom, hu, syntax):
    path, stored = tmp_path / "a", (hu[0] + 1000).astype(np.uint16)
    tags = {"RescaleIntercept": -1000, "RescaleSlope": 1, "PhotometricInterpretation": "MONOCHROME1"}
    dataset = pydicom.dcmread(dicom.file(path, stored, **tags))
    if syntax == "rle":
        dataset.compress(uid.RLELossless)
    elif syntax == "lossless jpeg":
        encoded = imagecodecs.jpeg8_encode(stored, lossless=True, bitspersample=16, predictor=1)
        dataset.add_new("PixelData", "OB", pydicom.encaps.encapsulate([encoded]))
        dataset.file_meta.TransferSyntaxUID = uid.JPEGLosslessSV1
    elif syntax == "deflated":
        dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    else:
        dataset.preamble, dataset.file_meta = None, pydicom.dataset.FileMetaDataset()
    dataset.save_as(path, implicit_vr=syntax == "no preamble", little_endian=True)
    np.testing.assert_array_equal(read(path).array, hu[0])


def test_a_messy_folder(tmp_path, dicom, hu, recwarn):
    folder = dicom.series(tmp_path / "disc" / "patient" / "ct", hu)
    dicom.file(folder / "RS.dcm", SOPClassUID=uid.RTStructureSetStorage, Modality="RTSTRUCT", SeriesInstanceUID="1.7")
    dicom.file(folder / "DIRFILE", SOPClassUID=uid.MediaStorageDirectoryStorage)
    dicom.file(folder / "RD.dcm", hu, NumberOfFrames=6, Modality="RTDOSE", SeriesInstanceUID="1.8")
    dicom.file(folder / "scout", hu[0], -2, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    dicom.file(folder / "unmarked", hu[0], ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    dicom.file(folder / "report", hu[0, :5], SeriesInstanceUID="1.9")
    dicom.series(folder, hu[:3], prefix="P", ImagePositionPatient=None, SeriesInstanceUID="1.10")
    shutil.copy(folder / "I97", folder / "I97 (copy)")
    (folder / "Thumbs.db").write_bytes(b"left by Windows")
    index = dicom.file(tmp_path / "disc" / "DICOMDIR", SOPClassUID=uid.MediaStorageDirectoryStorage)
    for path in (folder, tmp_path / "disc", index):
        image = read(path)
        np.testing.assert_array_equal(image.array, hu)
        assert all(word in " ".join(image.notes) for word in ("RS.dcm", "DIRFILE", "left out", "1 copies"))
    assert not recwarn
    with pytest.raises(ValueError, match="holds no image"):
        read(folder / "RS.dcm")


def test_a_second_volume_is_chosen_by_uid_number_or_description(tmp_path, dicom, hu):
    dicom.series(tmp_path, hu, SeriesDescription="lung")
    dicom.series(tmp_path, hu[:4], prefix="J", SeriesInstanceUID="1.2.4", SeriesNumber=7, SeriesDescription="bone")
    with pytest.raises(ValueError, match=r"several DICOM series.*1.2.3 \(6 files\) lung, 1.2.4 \(4 files\) bone"):
        read(tmp_path)
    assert [len(read(tmp_path, key).array) for key in ("1.2.4", "7", "bone", "lung")] == [4, 4, 4, 6]


@pytest.mark.parametrize("other", [{"Modality": "PT"}, {"ImageType": ["DERIVED", "SECONDARY", "REFORMATTED"]}])
def test_the_original_ct_is_preferred_with_a_warning(tmp_path, dicom, hu, other):
    dicom.series(dicom.series(tmp_path, hu[:3]), hu, prefix="A", SeriesInstanceUID="1.2.4", **other)
    with pytest.warns(UserWarning, match="several series.*1.2.4"):
        np.testing.assert_array_equal(read(tmp_path).array, hu[:3])


def test_phases_of_one_series_are_never_mixed(tmp_path, dicom, hu):
    dicom.series(tmp_path, hu + 5, prefix="A", TemporalPositionIdentifier=2)
    dicom.series(tmp_path, hu, prefix="B", TemporalPositionIdentifier=1)
    with pytest.raises(ValueError, match=r"1.2.3_1 \(6 files\), 1.2.3_2"):
        read(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, "1.2.3_1").array, hu)
    (tmp_path / "B99").unlink()
    np.testing.assert_array_equal(read(tmp_path, "1.2.3_1").array, hu[1:])
    np.testing.assert_array_equal(read(tmp_path, "1.2.3_2").array, hu + 5)


def test_a_slice_that_was_scanned_twice(tmp_path, dicom, hu):
    dicom.file(dicom.series(tmp_path, hu, InstanceNumber=1) / "again", hu[0], 4, InstanceNumber=9)
    with pytest.warns(UserWarning, match="duplicate slices.*again"):
        np.testing.assert_array_equal(read(tmp_path).array, hu)


TEMPLATES = {
    "bare": {"StudyInstanceUID": None, "FrameOfReferenceUID": None, "PixelSpacing": None},
    "latin": {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller^Jörg", "PatientPosition": "FFP"},
    "utf-8": {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Müller^Jörg", "PatientID": "7"},
    "undeclared latin": {"PatientName": "Müller^Jörg".encode("latin-1")},
    "undeclared utf-8": {"PatientName": "Müller^Jörg".encode()},
    "mislabelled": {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Müller^Jörg".encode("latin-1")},
    "invalid": {
        "SpecificCharacterSet": "ISO_IR 100",
        "PatientName": "Müller^Jörg",
        "ReferringPhysicianName": "a^b^c^d^e^f^g",
        "PatientBirthDate": "1950.02.01",
        "StudyDate": "00000000",
        "StudyTime": "09:30:00",
        "PatientSex": "W",
        "PatientID": "a\\b",
        "StudyID": "ü" * 16,
        "AccessionNumber": "x" * 40,
        "StudyDescription": "two\nlines",
        "PatientPosition": "supine",
        "StudyInstanceUID": "1.02.abc",
        "FrameOfReferenceUID": "1.02.abc",
        "RescaleType": "US",
    },
}


@pytest.mark.filterwarnings("ignore:The template's study", "ignore:Invalid value", "ignore:Failed to decode")
@pytest.mark.parametrize("name", [*TEMPLATES, "enhanced"])
def test_the_written_series_is_valid_whatever_the_template(tmp_path, dicom, hu, name):
    if name == "enhanced":
        path = dicom.enhanced(tmp_path / "a.dcm", hu[:2], [0, 2], **TEMPLATES["latin"])
    else:
        path = dicom.series(tmp_path / "in", hu[:2], **TEMPLATES[name])
    image = io.read_image(path)
    files = sorted(io.write_image(tmp_path / "out", image.array, image).iterdir())
    written = pydicom.dcmread(files[1])
    assert written.PatientName == ("" if name == "bare" else "Müller^Jörg")
    assert (written.RescaleType, written.RescaleSlope) == ("HU", 1)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(files[1]))[0], hu[1])
    if name == "invalid":
        assert (written.PatientBirthDate, written.StudyTime, written.StudyDate) == ("19500201", "093000", "")
    elif name != "bare":
        assert (written.StudyInstanceUID, written.FrameOfReferenceUID) == ("1.2.9", "1.2.5")
    if not shutil.which("dciodvfy"):
        pytest.skip("dicom3tools is not installed")
    report = subprocess.run(["dciodvfy", files[1]], capture_output=True, errors="replace").stderr
    assert "CTImage" in report and "Error" not in report, report
