import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid


@pytest.fixture
def hu():
    """CT numbers with a border of air, and no two slices alike."""
    volume = np.full((6, 12, 14), -1000, np.int16)
    volume[:, 2:-2, 2:-2] = np.random.default_rng(0).integers(-200, 1500, (6, 8, 10))
    return volume


def filled(dataset=None, **attributes):
    """A dataset with these attributes, valid or not. None leaves one out."""
    dataset = pydicom.Dataset() if dataset is None else dataset
    for keyword, value in attributes.items():
        if value is not None:
            tag = pydicom.datadict.tag_for_keyword(keyword)
            kind = pydicom.datadict.dictionary_VR(tag).split()[0]
            dataset.add(pydicom.DataElement(tag, kind, value, validation_mode=pydicom.config.IGNORE))
    return dataset


class DicomFiles:
    """Writes axial CT files with pixels of 0.8 by 0.5 mm."""

    item = staticmethod(filled)

    def file(self, path, pixels=None, z=0.0, **attributes):
        usual = {
            "SOPClassUID": uid.CTImageStorage,
            "SOPInstanceUID": uid.generate_uid(entropy_srcs=[path.name]),
            "StudyInstanceUID": "1.2.9",
            "SeriesInstanceUID": "1.2.3",
            "FrameOfReferenceUID": "1.2.5",
            "Modality": "CT",
        }
        if pixels is not None:
            usual |= {
                "ImagePositionPatient": [-31, 12, z],
                "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                "PixelSpacing": [0.8, 0.5],
                "Rows": pixels.shape[-2],
                "Columns": pixels.shape[-1],
                "SamplesPerPixel": 1,
                "PhotometricInterpretation": "MONOCHROME2",
                "BitsAllocated": 16,
                "BitsStored": 16,
                "HighBit": 15,
                "PixelRepresentation": int(pixels.dtype.kind == "i"),
                "PixelData": pixels.tobytes(),
            }
        dataset = filled(**usual | attributes)
        dataset.file_meta = filled(pydicom.dataset.FileMetaDataset(), TransferSyntaxUID=uid.ExplicitVRLittleEndian)
        path.parent.mkdir(parents=True, exist_ok=True)
        dataset.save_as(path, enforce_file_format=True)
        return path

    def series(self, folder, volume, heights=None, prefix="I", **attributes):
        """The names run against the heights, which are 2 mm apart by default."""
        for index, z in enumerate(2.0 * np.arange(len(volume)) if heights is None else heights):
            self.file(folder / f"{prefix}{99 - index}", volume[index], float(z), **attributes)
        return folder

    def enhanced(self, path, volume, heights, slopes=None, **attributes):
        frames = [
            filled(
                PlanePositionSequence=[filled(ImagePositionPatient=[-31, 12, float(z)])],
                PixelValueTransformationSequence=[filled(RescaleSlope=slope, RescaleIntercept=-1000, RescaleType="HU")],
            )
            for z, slope in zip(heights, slopes or [1] * len(volume), strict=True)
        ]
        shared = filled(
            PlaneOrientationSequence=[filled(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
            PixelMeasuresSequence=[filled(PixelSpacing=[0.8, 0.5], SliceThickness=5)],
        )
        stored = ((volume + 1000) / np.reshape(slopes or 1, (-1, 1, 1))).astype(np.uint16)
        attributes |= dict.fromkeys(("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"))
        attributes |= {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": frames}
        return self.file(path, stored, SOPClassUID=uid.EnhancedCTImageStorage, NumberOfFrames=len(volume), **attributes)


@pytest.fixture
def dicom():
    return DicomFiles()


@pytest.fixture
def nifti(tmp_path):
    """Saves a volume `(slices, rows, columns)`; `affine` takes (column, row, slice, 1) to RAS."""

    def save(name, volume, affine, qform=None, unit="mm", kind=nibabel.Nifti1Image):
        image = kind(volume.T, np.array(affine, dtype=float))
        image.header.set_xyzt_units(unit)
        if qform is not None:
            image.set_qform(np.array(qform, dtype=float), 1)
        image.to_filename(tmp_path / name)
        return tmp_path / name

    return save


@pytest.fixture
def affine():
    """That of the files of `dicom`, but for its height."""
    return np.array([[-0.5, 0, 0, 31], [0, -0.8, 0, -12], [0, 0, 2, 140], [0, 0, 0, 1]])
