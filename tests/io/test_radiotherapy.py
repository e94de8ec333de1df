"""Reading structure sets and plans."""

import numpy as np
import pytest
from pydicom.uid import generate_uid

from lddmm_torch import io
from lddmm_torch.io.radiotherapy import read_plan, read_structures
from tests.io.radiotherapy_files import DRAWN, MIDDLE, SPACING, circles, save_ct, save_plan, save_structures


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    return save_ct(tmp_path_factory.mktemp("patient") / "ct")


def test_structures_overlap_and_have_holes(tmp_path, template):
    drawn = read_structures(save_structures(tmp_path / "rs.dcm"), template)
    radius = 1.25 * np.hypot(*np.ogrid[-17.5:18, -19.5:20])
    wall, tumor = drawn.mask("Wall"), drawn.mask("=GTV $x^$")
    assert wall[6:14, (radius > 7.2) & (radius < 11.8)].all()
    assert not wall[:, (radius < 6.8) | (radius > 12.2)].any()
    assert np.flatnonzero(tumor.any((1, 2))).tolist() == [8, 9, 10, 11]
    assert (wall & tumor).any()
    assert not drawn.mask("Unused").any()


def volumes(drawn):
    return {one.name: drawn.region(one).coverage.sum() * SPACING.prod() for one in drawn.structures}


@pytest.mark.filterwarnings("ignore:The value length")
def test_each_structure_is_read_by_itself(tmp_path, template):
    ring = circles(6, [4])[0][1] - MIDDLE
    drawn = {
        "Body": circles(9, range(4, 12)),
        "Between": circles(6, np.arange(5.2, 9, 0.4)),
        "Filled in": [("INTERPOLATED_PLANAR", points) for _, points in circles(6, [4, 5])],
        "Sagittal": [("CLOSED_PLANAR", MIDDLE + ring[:, [2, 0, 1]] * [0, 1, 1] + [x, 0, 0]) for x in (-2, 0, 2)],
        "Node": [("CLOSED_PLANAR", MIDDLE + 9 * np.eye(3))],
        "Mesh": [("SURFACE", MIDDLE + np.eye(3))],
    }
    with pytest.warns(UserWarning, match=r"Node \(.*Mesh \(.*SURFACE"):
        found = volumes(read_structures(save_structures(tmp_path / "rs.dcm", drawn), template))
    areas = {"Body": 81 * 24, "Between": 36 * 12, "Filled in": 36 * 6, "Sagittal": 36 * 6}
    assert found == pytest.approx({name: np.pi * area for name, area in areas.items()}, rel=0.02)


def test_contours_on_a_ct_with_uneven_slices(tmp_path):
    save_ct(tmp_path / "ct")
    for index in (9, 11, 13):
        (tmp_path / f"ct/{index}.dcm").unlink()
    with pytest.warns(UserWarning, match="uneven"):
        uneven = io.read_image(tmp_path / "ct")
    path = save_structures(tmp_path / "rs.dcm", {"A": circles(9, [5, 6, 7, 8, 10, 12, 14, 15])})
    assert volumes(read_structures(path, uneven))["A"] == pytest.approx(np.pi * 81 * 33, rel=0.005)


@pytest.mark.filterwarnings("error")
def test_a_set_that_names_the_templates_slices_belongs_to_it(tmp_path, template):
    path = save_structures(tmp_path / "rs.dcm", frame=generate_uid(), images=template.dicom.slices)
    assert read_structures(path, template).mask("Wall").any()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("read", [read_plan, read_structures])
def test_damaged_files_get_a_clear_error(tmp_path, template, read):
    path, generator = tmp_path / "damaged.dcm", np.random.default_rng(0)
    small = {"A": [(kind, points[::30]) for kind, points in circles(9, [4, 5])], "B": DRAWN["Seed"]}
    whole = (save_plan(path) if read is read_plan else save_structures(path, small)).read_bytes()
    refused = 0
    for _ in range(100):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[generator.integers(132, len(whole), 2)] = generator.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        try:
            read(path, template)
        except ValueError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > 10
    for length in range(140, len(whole) - 40, 23) if read is read_structures else ():
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"damaged\.dcm"):
            read(path, template)
