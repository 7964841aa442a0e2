"""Clean volumes and videos: parts of real scans, and some made from photographs."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from .common import need

PART = (32, 48, 48)


def scan(data: Path, name: str) -> np.ndarray:
    """From 0 to 255. A series is averaged, which takes out most of its noise."""
    import nibabel

    voxels = np.asarray(nibabel.load(need(data / "volumes" / f"{name}.nii.gz")).dataobj, np.float32)
    voxels = voxels.mean(3) if voxels.ndim == 4 else voxels
    return (voxels - voxels.min()) / np.ptp(voxels) * 255


def scan_parts(data: Path) -> list[np.ndarray]:
    """For tuning. All lie behind the middle of the second axis, and `held_out` in front of it."""
    brain, head = scan(data, "spm152"), scan(data, "CT_pitch").transpose(2, 1, 0)
    # The template is an average, and smoother than one head is. With larger voxels it is not.
    corners = [
        (brain, (70, 65, 85)),
        (brain[::2, ::2, ::2], (14, 14, 30)),
        (brain[::3, ::3, ::3].transpose(1, 0, 2), (10, 10, 12)),
        (ndimage.uniform_filter(brain, 2)[::4, ::4, ::4].transpose(1, 0, 2), (0, 2, 2)),
        (head, (12, 70, 15)),
    ]
    return [
        volume[tuple(slice(start, start + side) for start, side in zip(corner, PART, strict=True))]
        for volume, corner in corners
    ]


def held_out(data: Path) -> dict[str, np.ndarray]:
    return {
        "spm152": scan(data, "spm152")[64:144, 128:208, 64:144],
        "CT_pitch": scan(data, "CT_pitch")[48:128, 128:208],
        "pcasl": scan(data, "pcasl"),
    }


def phantom(image: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """A gray image swept through space along a smooth random warp, so edges become surfaces."""
    rng = np.random.default_rng(0)
    z, y, x = np.indices(shape, float)
    warps = [ndimage.gaussian_filter(rng.normal(size=shape), 7) for _ in range(2)]
    y += (image.shape[0] - shape[1]) / 2 + 0.5 * z + 3 * warps[0] / warps[0].std()
    x += (image.shape[1] - shape[2]) / 2 - 0.6 * z + 3 * warps[1] / warps[1].std()
    return ndimage.map_coordinates(image.astype(float), [y, x], order=1, mode="mirror")
