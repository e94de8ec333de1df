"""The paper's source files: where they are, whom to credit, and how they become images and scans."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_HOST = "https://raw.githubusercontent.com"
_FAIR = "lukaslang/FAIR.m/f305d546bcd4707155c5aa8187a4a37f0fd6cfce"
_TBIR_DATA, _FAIR_DATA = f"{_FAIR}/add-ons/TBIR/data", f"{_FAIR}/kernel/data"
_LOTUS_DATA = "anttop/FAIR.m/c9b143400f12c91f37961f0e1518d046b0a79b52/add-ons/TBIR%20with%20source/data"
_WALNUT_DATA = "kbredies/gratopy/2429d104f9a729cf3d583f0a9bb4b11c37117ff6/tests"


@dataclass(frozen=True)
class Original:
    folder: str
    sha256: str


FILES = {
    "brain-T.png": Original(_TBIR_DATA, "ddf99f8923bc73a459f597fe9a1ad55908a8680e70289e3ce40a202f1ca5fbec"),
    "brain-R.png": Original(_TBIR_DATA, "b5dfa7626f25a54f40ce77b664b4a8587f255a6585794a7409eb05358daf13a1"),
    "circle-source.png": Original(_TBIR_DATA, "f38d9603372cc258695d6c5b4ea6c914ad0830db10c69016a8f338cd0202f66a"),
    "circle-target.png": Original(_TBIR_DATA, "d491a933542a9c43e3b48a115ccf91b68a81f7221b4c45249b8ef7dd7edffe0c"),
    "hands-R.jpg": Original(_FAIR_DATA, "608a8f54793a05a375d8d611a5f7196554d3ccc1d2271f3cd758cd99cb4d6e21"),
    "hands-T.jpg": Original(_FAIR_DATA, "33458a21ad3bc9aea49f0a704a2d99c5b1968b48e8cb1d75d3e98571ba218392"),
    "HNSP-R.jpg": Original(_FAIR_DATA, "445123d95c23fbe415d33568741f5258c1dfa7c01b574fe8e8eceb20c2a72c78"),
    "HNSP-T.jpg": Original(_FAIR_DATA, "5471097b46c3330ae3050ffe9246b8d68c21482d904b211b82cf96ebd4ad0d92"),
    "mice3D.mat": Original(_FAIR_DATA, "ed7488776f044f8ec1046f9ba1ed74bfebebda0b5fe33a19ca2b0dd47b8f7e00"),
    "sinogram.mat": Original(_LOTUS_DATA, "5981ef6c822456b5f2e54a04c1fb54a57283e0adb840af034e0f5d6b71e2aa7c"),
    "walnut_sinogram.png": Original(_WALNUT_DATA, "e97b3567bdc7d382866fb8a9c29784d45fc2a54f21d93f09916b6f3750c23435"),
}

CREDITS = {
    "brain": "Lang, Neumayer, Öktem and Schönlieb, after the phantom of Guerquin-Kern et al. (GPL-3)",
    "hands": "FAIR (Modersitzki; LGPL-3), from Amit 1994",
    "hnsp": "FAIR (Modersitzki; LGPL-3); Oliver Schmitt, University of Rostock",
    "disk": "Lang, Neumayer, Öktem and Schönlieb (GPL-3)",
    "mice3d": "FAIR (Modersitzki; LGPL-3); EIMI, University of Münster",
    "lotus": "Bubba, Hauptmann, Huotari, Rimpeläinen and Siltanen, doi:10.5281/zenodo.1254204 (CC BY 4.0)",
    "walnut": "Hämäläinen, Harhanen, Kallonen, Kujanpää, Niemi and Siltanen, doi:10.5281/zenodo.1254206 (CC BY 4.0)",
}

# The template, the target, and the factor on the target's intensity
_PICTURES = {
    "brain": ("brain-T.png", "brain-R.png", 1.0),
    "hands": ("hands-R.jpg", "hands-T.jpg", 0.5),
    "hnsp": ("HNSP-R.jpg", "HNSP-T.jpg", 1.0),
    "disk": ("circle-source.png", "circle-target.png", 1.0),
}


def fetch(name: str) -> Path:
    """Return the checked file from the folder LDDMM_DATA, or else the user's cache; download it there if absent."""
    import pooch

    folder = Path(os.environ.get("LDDMM_DATA") or pooch.os_cache("lddmm_torch")).expanduser()
    path, url, sha256 = folder / name, f"{_HOST}/{FILES[name].folder}/{name}", FILES[name].sha256
    if path.is_file():
        # pooch would overwrite a file that differs, and this one may be the user's own.
        if hashlib.sha256(path.read_bytes()).hexdigest() != sha256:
            raise ValueError(f"{path} is not the paper's file (its SHA-256 differs): delete it, or get it from {url}")
        return path
    cure = f"save {url} in the folder {folder}, or set LDDMM_DATA to a folder that has it"
    try:
        pooch.retrieve(url, f"sha256:{sha256}", fname=name, path=folder)
    except OSError as error:
        raise FileNotFoundError(f"Could not download {name} ({type(error).__name__}): {cure}.") from error
    except ValueError as error:
        raise ValueError(f"The download of {name} has the wrong SHA-256 and was discarded: {cure}.") from error
    return path


def read_pair(name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (template, target) of a simulated experiment, with `size` cells an axis."""
    if name == "mice3d":
        from scipy.io import loadmat
        from scipy.ndimage import zoom

        contents = loadmat(fetch("mice3D.mat"))
        volumes = [np.moveaxis(contents[key], -1, 0) for key in ("dataT", "dataR")]
        images = [zoom(volume, size / len(volume), order=1, mode="nearest", grid_mode=True) for volume in volumes]
    else:
        from PIL import Image

        *files, brightness = _PICTURES[name]
        images = []
        for file, factor in zip(files, (1.0, brightness), strict=True):
            with Image.open(fetch(file)) as picture:
                images.append(factor * np.asarray(picture.resize((size, size), Image.Resampling.BICUBIC)))
    template, target = (np.ascontiguousarray(image, np.float32) for image in images)
    return template, target


def read_full_scan(name: str) -> np.ndarray:
    """Return a measured sinogram (views, bins), with its views evenly spread over 360°."""
    if name == "lotus":
        from scipy.io import loadmat

        return loadmat(fetch("sinogram.mat"))["sinogram"][:, :360].T.astype(np.float32)
    from PIL import Image

    with Image.open(fetch("walnut_sinogram.png")) as picture:
        return np.asarray(picture, np.float32).T / 65535
