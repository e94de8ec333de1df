import importlib.util

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from lddmm_torch import datasets
from lddmm_torch.app.quality import quality


@pytest.mark.parametrize("shape", [(30, 41), (12, 20, 16)])
def test_scores_equal_scikit_images(shape):
    # scikit-image mirrors the edges where we repeat them; on a flat margin the two agree.
    image, target = (np.pad(3 * array.astype(float), 6) for array in datasets.random_pair(shape))
    scaled = image * np.linalg.lstsq(image.reshape(-1, 1), target.ravel())[0]

    def ssim(array, data_range):
        options = {"gaussian_weights": True, "use_sample_covariance": False, "full": True}
        return structural_similarity(array, target, data_range=data_range, **options)[1].mean()

    expected = {
        "psnr": peak_signal_noise_ratio(target, scaled, data_range=target.max()),
        "ssim": ssim(scaled, target.max()),
        "paper_ssim": ssim(image, 1.0),
    }
    assert quality(image, target) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["hands_noise05", "walnut", "mice_noise05"])
def test_scores_equal_the_reference_scorers(shared_data, name):
    spec = importlib.util.spec_from_file_location("score", shared_data.parent / "score.py")
    score = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(score)
    case = np.load(shared_data / "cases" / f"{name}.npz")
    assert quality(case["template"], case["target"]) == pytest.approx(score.quality(case["template"], case["target"]))


def test_slabs_give_the_scores_of_the_whole(monkeypatch):
    image, target = np.random.default_rng(0).random((2, 20, 6, 7))
    whole = quality(image, target)
    monkeypatch.setattr("lddmm_torch.app.quality._SLAB_PIXELS", 3 * 6 * 7)
    assert quality(image, target) == pytest.approx(whole, rel=1e-12)
