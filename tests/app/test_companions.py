import csv

import numpy as np
import pytest
import SimpleITK as sitk

import lddmm_torch as lt


def test_labels_target_and_points_follow_the_template_by_place(program, simulate, tmp_path):
    template, target, _ = simulate(lt.ParallelBeam(np.arange(6) * 30.0, 48), (32, 32))

    def save(name, array, flips):
        image = sitk.GetImageFromArray(array)
        image.SetOrigin((100, 200))
        sitk.WriteImage(sitk.Flip(image, flips), name)

    save("before.nii.gz", template, (False, False))
    save("truth.mha", target, (False, True))
    save("labels.nrrd", 300 * (template > 0.3).astype(np.uint16), (True, False))
    (tmp_path / "points.csv").write_text("name,x_ras_mm,y_ras_mm\n=tip,-120,-212\n")
    ended = program(
        "data.template=before.nii.gz data.sinogram=sinogram.npy data.angles=0:180:6 "
        "data.target=truth.mha data.labels=labels.nrrd data.points=points.csv strain.enabled=false"
    )

    assert ended.gain > 3
    deformation = lt.Result.load(ended.folder / "result.npz").deformation
    labels = sitk.ReadImage(ended.folder / "warped_labels.nrrd")
    assert labels.GetOrigin() == (100, 200)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(labels), deformation.warp_labels(300 * (template > 0.3)))
    ((row, column),) = deformation.points_to_result([[12.0, 20.0]]).tolist()
    (point,) = csv.DictReader((ended.folder / "warped_points.csv").read_text().splitlines())
    assert point["name"] == "'=tip"
    assert [float(point["x_ras_mm"]), float(point["y_ras_mm"])] == pytest.approx([-100 - column, -200 - row], abs=1e-3)
