"""A planning CT, plans and structure sets, as plain pydicom writes them."""

import numpy as np
import pydicom
from pydicom.uid import generate_uid

from lddmm_torch import io

SHAPE, SPACING, ORIGIN = (20, 36, 40), np.array([3.0, 1.25, 1.25]), np.array([-20.0, -200, 100])
MIDDLE = ORIGIN + ((np.array(SHAPE) - 1) / 2 * SPACING)[::-1]
ISOCENTER = MIDDLE + np.array([4, -3, 6])
FRAME, STUDY, SERIES = (generate_uid(entropy_srcs=[name]) for name in "abc")


def dataset(**attributes):
    made = pydicom.Dataset()
    made.update(attributes)
    return made


def save(path, sop_class, **attributes):
    shared = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller^Test", "FrameOfReferenceUID": FRAME}
    made = dataset(SOPClassUID=sop_class, SOPInstanceUID=generate_uid(), StudyInstanceUID=STUDY, **shared | attributes)
    made.save_as(path, implicit_vr=True, enforce_file_format=True)
    return path


def save_ct(folder, position="HFS"):
    folder.mkdir()
    for index in range(SHAPE[0]):
        save(
            folder / f"{index}.dcm",
            pydicom.uid.CTImageStorage,
            Modality="CT",
            SeriesInstanceUID=SERIES,
            PatientPosition=position,
            ImagePositionPatient=[*ORIGIN[:2], ORIGIN[2] + 3 * index],
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            PixelSpacing=[1.25, 1.25],
            Rows=SHAPE[1],
            Columns=SHAPE[2],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=1,
            PixelData=np.zeros(SHAPE[1:], "<i2").tobytes(),
        )
    return io.read_image(folder)


def save_plan(path, isocenters=(ISOCENTER,), position="HFS", **attributes):
    beams = [
        dataset(BeamNumber=n, BeamName=f"Arc {n}", ControlPointSequence=[dataset(IsocenterPosition=list(point))])
        for n, point in enumerate(isocenters, 1)
    ]
    setups = [dataset(PatientSetupNumber=1, PatientPosition=position)]
    content = {"BeamSequence": beams, "PatientSetupSequence": setups} | attributes
    return save(path, pydicom.uid.RTPlanStorage, Modality="RTPLAN", **content)


def circles(radius, slices):
    turn = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    ring = np.c_[MIDDLE[0] + radius * np.cos(turn), MIDDLE[1] + radius * np.sin(turn)]
    return [("CLOSED_PLANAR", np.c_[ring, np.full(90, ORIGIN[2] + 3 * index)]) for index in slices]


DRAWN = {
    "Rückenmark": circles(6, range(20)),
    "Wall": circles(12, range(6, 14)) + circles(7, range(6, 14)),
    "=GTV $x^$": circles(9, range(8, 12)),
    "Seed": [("POINT", ISOCENTER[None])],
    "Unused": [],
}


def save_structures(path, drawn=DRAWN, frame=FRAME, series=SERIES, images=()):
    def contour(kind, points):
        numbers = [f"{value:.2f}" for value in points.ravel()]
        return dataset(ContourGeometricType=kind, NumberOfContourPoints=len(points), ContourData=numbers)

    named = [dataset(ReferencedSOPInstanceUID=image.uid) for image in images]
    study = dataset(RTReferencedSeriesSequence=[dataset(SeriesInstanceUID=series, ContourImageSequence=named)])
    return save(
        path,
        pydicom.uid.RTStructureSetStorage,
        Modality="RTSTRUCT",
        ReferencedFrameOfReferenceSequence=[dataset(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])],
        StructureSetROISequence=[
            dataset(ROINumber=10 + n, ROIName=name, ReferencedFrameOfReferenceUID=frame) for n, name in enumerate(drawn)
        ],
        ROIContourSequence=[
            dataset(
                ReferencedROINumber=10 + n, ROIDisplayColor=[255, n, 0], ContourSequence=[contour(*c) for c in contours]
            )
            for n, contours in reversed(list(enumerate(drawn.values())))
        ],
    )
