"""Placement, against line integrals that are worked out in patient coordinates alone."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.app.patient.options import PatientConfig
from lddmm_torch.app.patient.reading import load_patient

RIGHT, LEFT, FRONT, BACK, FEET, HEAD = (sign * axis for axis in np.eye(3) for sign in (-1, 1))
# The side of the patient that faces the source at gantry 0 and at gantry 90, and the end that points to the gantry
FACING = {
    "HFS": (FRONT, LEFT, HEAD),
    "HFP": (BACK, RIGHT, HEAD),
    "FFS": (FRONT, RIGHT, FEET),
    "FFP": (BACK, LEFT, FEET),
    "HFDL": (RIGHT, FRONT, HEAD),
    "HFDR": (LEFT, BACK, HEAD),
    "FFDL": (RIGHT, BACK, FEET),
    "FFDR": (LEFT, FRONT, FEET),
}
DIRECTIONS = {
    "plain": np.eye(3),
    "flipped": np.diag([-1.0, 1, 1]),
    "descending": np.diag([1.0, 1, -1]),
    "sagittal": np.array([BACK, FEET, RIGHT]).T,
    "oblique": Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix(),
}
MIDDLE = np.array([30.0, -180, 410])
ISOCENTER = MIDDLE + np.array([9, -6, 12])
BLOBS = [
    (MIDDLE + np.array(place), height) for place, height in (((18, -8, 4), 1), ((-14, 6, 16), 2), ((0, 17, -15), 3))
]
WIDTH, ANGLES, PANEL, PITCH, OFFSET = 8.0, [0, 35, 90, 250], (28, 32), 6.0, (5.0, -14.0)
SCANNER = lt.ConeBeam(ANGLES, PANEL, 400, 200, PITCH, OFFSET)


def save_template(path, direction):
    counts, spacing = np.array([40, 34, 30]), np.array([2.4, 2.8, 3.2])
    origin = MIDDLE - direction @ (spacing * (counts - 1) / 2)
    points = origin + (np.moveaxis(np.indices(counts[::-1])[::-1], 0, -1) * spacing) @ direction.T
    image = sitk.GetImageFromArray(
        sum(height * np.exp(-np.square(points - place).sum(-1) / (2 * WIDTH**2)) for place, height in BLOBS)
    )
    image.SetOrigin(origin)
    image.SetSpacing(spacing)
    image.SetDirection(direction.ravel())
    sitk.WriteImage(image, path)
    return io.read_image(path)


def exact_views(position):
    up, side, to_gantry = FACING[position]
    rows, columns = (np.indices(PANEL).T - (np.array(PANEL) - 1) / 2).T[..., None] * PITCH
    views = []
    for angle in np.radians(ANGLES):
        outward, across = np.cos(angle) * up + np.sin(angle) * side, np.cos(angle) * side - np.sin(angle) * up
        source = ISOCENTER + 400 * outward
        rays = -600 * outward + (columns + OFFSET[1]) * across - (rows + OFFSET[0]) * to_gantry
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        misses = [(np.square(np.cross(place - source, rays)).sum(-1), height) for place, height in BLOBS]
        views.append(sum(height * np.exp(-miss / (2 * WIDTH**2)) for miss, height in misses))
    return np.array(views) * WIDTH * np.sqrt(2 * np.pi)


def place(template, geometry=SCANNER, gantry_angles=False, **options):
    case = io.Case(template.array, np.zeros(geometry.sinogram_shape), geometry, template.pixel_size or 1.0)
    return load_patient(PatientConfig(**options), case, template, gantry_angles)


def projected(case):
    projector = lt.Projector(case.geometry, case.template.shape, case.pixel_size, isocenter=case.isocenter)
    return projector(case.template).numpy()


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_views_match_rays_in_patient_coordinates(tmp_path, direction):
    template = save_template(tmp_path / "ct.mha", DIRECTIONS[direction])
    for position in FACING:
        case, _ = place(template, isocenter=ISOCENTER.tolist(), position=position)
        expected = exact_views(position)
        assert np.abs(projected(case) - expected).max() < 0.04 * expected.max(), position


def test_slice_axis_does_not_change_the_views(tmp_path):
    save_template(tmp_path / "ct.mha", DIRECTIONS["sagittal"])
    case, _ = place(io.read_image(tmp_path / "ct.mha", slice_axis=1), isocenter=ISOCENTER.tolist())
    assert np.abs(projected(case) - exact_views("HFS")).max() < 0.04 * exact_views("HFS").max()


def test_vectors_are_in_the_rooms_frame(tmp_path):
    cos, sin, zero = np.cos(np.radians(ANGLES)), np.sin(np.radians(ANGLES)), np.zeros(4)
    outward, across, down = np.c_[sin, zero, cos], np.c_[cos, zero, -sin], np.c_[zero, zero - 1, zero]
    center = -200 * outward + OFFSET[0] * down + OFFSET[1] * across
    geometry = lt.VectorBeam(np.c_[400 * outward, center, PITCH * across, PITCH * down], PANEL)
    template = save_template(tmp_path / "ct.mha", DIRECTIONS["flipped"])
    case, _ = place(template, geometry, isocenter=ISOCENTER.tolist(), position="ffp")
    assert np.abs(projected(case) - exact_views("FFP")).max() < 0.04 * exact_views("FFP").max()


def test_assumptions_are_noted(tmp_path):
    template = save_template(tmp_path / "ct.mha", np.eye(3))
    case, patient = place(template, gantry_angles=True)
    assert case.isocenter == pytest.approx((0, 0, 0), abs=1e-9)
    assert "the template's center" in " ".join(patient.notes)
    assert "HFS is assumed" in " ".join(patient.notes)
    case, patient = place(template)
    assert (case.geometry, patient) == (SCANNER, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"isocenter": [0, 0, 0]}, r"outside the template, which spans x -18.0 to 78.0, y -227.6 to -132.4"),
        ({"isocenter": [30, -180]}, "three numbers"),
        ({"isocenter": "30,-180,410"}, "three numbers"),
        ({"isocenter": [30, -180, np.nan]}, "finite"),
        ({"position": "sitting"}, "HFS, HFP"),
        ({"isocenter": [30, -180, 410], "plan": "plan.dcm"}, "both give the isocenter"),
        ({"beam": "1"}, "patient.plan"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        place(save_template(tmp_path / "ct.mha", np.eye(3)), **options)


def test_template_without_coordinates_is_refused():
    with pytest.raises(ValueError, match="template in patient coordinates"):
        place(io.Image(np.ones((4, 4, 4))), position="HFS")
