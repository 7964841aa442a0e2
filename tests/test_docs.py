"""The manual's examples run, and its links lead somewhere."""

import math
import re
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import gpu_nlm

from .cli.test_command import IMAGE, save
from .command import command
from .images import noisy, scene
from .io.clips import make
from .io.test_dicom import series

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        pytest.param(block, id=f"{page.name}-{number}")
        for page in PAGES
        for number, block in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
        )
    ]


@pytest.mark.parametrize("block", blocks("python"))
def test_python_examples(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "noisy.png")
    if "import torch" in block:
        pytest.importorskip("torch")
    image = IMAGE.copy()
    names = {
        "image": image,
        "truth": scene((32, 32)),
        "stack": noisy((8, 32, 32)),
        "frames": [image] * 2,
        "dataset": list(noisy((4, 3, 9, 9)).astype("f4") / 255),
    }
    exec(
        block,
        {"gpu_nlm": gpu_nlm, "math": math, "np": np, "batch": noisy((2, 3, 9, 9)) / 255, **names},
    )
    assert np.array_equal(image, IMAGE)


def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("noisy.png", "truth.png", "photos/a.jpg"):
        save(tmp_path / name)
    volume = noisy((6, 32, 32)).clip(0).astype("u2")
    tifffile.imwrite("cells.ome.tif", np.stack([volume] * 2), metadata={"axes": "CZYX"})
    nibabel.Nifti1Image(volume.T, np.eye(4)).to_filename("brain.nii.gz")
    fits.writeto("m31.fits", volume[0])
    series(tmp_path / "ct", volume.astype("i2"))
    make(tmp_path / "in.mp4", "libx264", sound="aac")
    lines = dict.fromkeys(
        line
        for block in blocks("sh")
        for line in block.values[0].splitlines()
        if line.startswith("gpu-nlm")
    )
    assert len(lines) >= 16
    for line in lines:
        assert command(*shlex.split(line, comments=True)[1:]).exit_code == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            plain = (re.sub(r"[^\w -]", "", heading).lower() for heading in headings)
            assert anchor in [heading.replace(" ", "-") for heading in plain]
