import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from urllib.parse import unquote

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from lddmm_torch.datasets import load_case, originals


def distance(array, reference):
    return np.linalg.norm(array - reference) / np.linalg.norm(reference)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty data folder, and in place of the real host a local port of our own that refuses connections."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(originals, "_HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("LDDMM_DATA", str(tmp_path / "data"))
        yield tmp_path / "data"


@pytest.fixture
def publish(folder, tmp_path, monkeypatch):
    """Serve made-up files from a local server, under the originals' names and with their own checksums."""
    root = tmp_path / "server"
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=root))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(originals, "_HOST", f"http://127.0.0.1:{server.server_port}")

    def publish(name, contents):
        place = originals.FILES[name].folder
        path = root / unquote(place) / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(contents, dict):
            savemat(path, contents)
        else:
            Image.fromarray(contents).save(path)
        original = originals.Original(place, hashlib.sha256(path.read_bytes()).hexdigest())
        monkeypatch.setitem(originals.FILES, name, original)
        return path

    yield publish
    server.shutdown()
    server.server_close()


def test_pictures_are_downloaded_once_and_credited(publish, folder):
    picture = np.full((16, 16), 200, np.uint8)
    served = [publish(name, picture) for name in ("hands-R.jpg", "hands-T.jpg")]
    case = load_case("hands", "paper", size=8)
    assert (case.template == 200).all()
    assert (case.target == 100).all()
    assert "Modersitzki" in case.description
    assert sorted(path.name for path in folder.iterdir()) == ["hands-R.jpg", "hands-T.jpg"]
    for path in served:
        path.unlink()
    np.testing.assert_array_equal(load_case("hands", "paper", size=8).sinogram, case.sinogram)


def test_last_axis_of_the_volumes_becomes_the_slice_axis(publish):
    volume = np.broadcast_to(np.arange(8.0), (8, 8, 8))
    publish("mice3D.mat", {"dataT": volume, "dataR": 2 * volume})
    case = load_case("mice3d", "paper", size=8)
    np.testing.assert_allclose([case.template[:, 3, 5], case.target[:, 3, 5] / 2], [np.arange(8)] * 2)


@pytest.mark.parametrize(("name", "views"), [("lotus", 360), ("walnut", 120)])
def test_measured_views_are_kept_and_all_make_the_target(publish, name, views):
    drawn = load_case(name, size=32, angles_deg=np.arange(views) * 360 / views, noise=0)
    if name == "lotus":
        publish("sinogram.mat", {"sinogram": drawn.sinogram.T})
    else:
        publish("walnut_sinogram.png", (65535 * drawn.sinogram.T.clip(0, 1)).round().astype(np.uint16))
    case = load_case(name, "paper", size=32, angles_deg=[0, 90])
    np.testing.assert_allclose(
        case.sinogram, drawn.sinogram[[0, views // 4]].clip(0, None if views == 360 else 1), atol=1e-4
    )
    assert distance(case.target, drawn.target) < 0.15 < distance(case.template, case.target)
    with pytest.raises(ValueError, match="multiples"):
        load_case(name, "paper", size=32, angles_deg=[0, 90.5])


def test_offline_error_names_file_address_and_folder(folder):
    with pytest.raises(FileNotFoundError) as caught:
        load_case("brain", "paper")
    message = str(caught.value)
    assert f"{originals._HOST}/lukaslang/FAIR.m/" in message
    assert all(part in message for part in ("add-ons/TBIR/data/brain-T.png", str(folder), "LDDMM_DATA"))
    assert "\n" not in message


def test_damaged_download_is_discarded(publish, folder):
    publish("brain-T.png", np.zeros((8, 8), np.uint8)).write_bytes(b"something else")
    with pytest.raises(ValueError, match="wrong SHA-256"):
        load_case("brain", "paper")
    assert not list(folder.iterdir())


def test_other_file_of_the_same_name_is_refused_and_kept(folder):
    folder.mkdir()
    (folder / "sinogram.mat").write_bytes(b"my own scan")
    with pytest.raises(ValueError, match="SHA-256 differs"):
        load_case("lotus", "paper")
    assert (folder / "sinogram.mat").read_bytes() == b"my own scan"


@pytest.mark.parametrize("name", ["brain", "hands", "hnsp", "disk", "mice3d"])
def test_simulated_originals_equal_the_case_files(name, shared_data, monkeypatch):
    monkeypatch.setenv("LDDMM_DATA", str(shared_data / "originals"))
    paper = np.load(shared_data / "cases" / f"{name.removesuffix('3d')}_noise05.npz")
    case, clean = load_case(name, "paper"), load_case(name, "paper", noise=0).sinogram
    assert distance(case.template, paper["template"]) < 1e-6
    assert distance(case.target, paper["target"]) < 1e-6
    assert distance(clean, paper["sinogram_clean"]) < 1e-4
    assert distance(case.sinogram, clean) == pytest.approx(distance(paper["sinogram"], clean), rel=0.15)


@pytest.mark.parametrize("name", ["lotus", "walnut"])
def test_measured_originals_are_close_to_the_case_files(name, shared_data, monkeypatch):
    monkeypatch.setenv("LDDMM_DATA", str(shared_data / "originals"))
    case, paper = load_case(name, "paper"), np.load(shared_data / "cases" / f"{name}.npz")
    assert distance(case.sinogram, paper["sinogram"]) < 1e-6
    # The files hold another algorithm's reconstruction of the same measurements.
    assert distance(case.template, paper["template"]) < 0.07
    assert distance(case.target, paper["target"]) < 0.07
