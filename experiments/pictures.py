"""Make the manual's pictures anew, by following each page's Python and commands from an empty folder."""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
# For each page, what its steps write, and the name of that under docs/pictures.
PICTURES = {
    "index.md": {"hands/summary.png": "hands.png"},
    "guides/first-scan.md": {"first/summary.png": "first-scan.png"},
    "guides/strain.md": {"press/strain.png": "strain.png"},
    "guides/patient.md": {"breathing/trajectory.png": "trajectory.png"},
    "guides/series.md": {"squeeze/animation.gif": "series.gif"},
    "guides/training.md": {"warped.png": "warped.png"},
}


def follow(page: str, folder: Path) -> None:
    """Run the `python` blocks as one script, then the `console` blocks, until the page's pictures are there."""
    text = (DOCS / page).read_text(encoding="utf-8")
    script, commands = ("".join(re.findall(rf"```{kind}\n(.*?)```", text, re.S)) for kind in ("python", "console"))
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)
    for program, *words in map(shlex.split, commands.replace("\\\n", "").splitlines()):
        if all((folder / made).exists() for made in PICTURES[page]):
            break
        subprocess.run([Path(sys.executable).with_name(program), *words], cwd=folder, check=True)


if __name__ == "__main__":
    for page in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as folder:
            follow(page, Path(folder))
            for made, name in PICTURES[page].items():
                shutil.copyfile(Path(folder, made), DOCS / "pictures" / name)
