"""The methods that Brox, Kleinschmidt and Cremers (2008) compare with, as their paper has them.

They are here for its tables, and are plain NumPy. All use its 9x9 Gaussian patch of width 2 and its
21x21 window. docs/papers.md lists the details that the paper leaves open.
"""

from collections.abc import Iterator

import cv2
import numpy as np

import gpu_nlm

RADIUS, PATCH_RADIUS = 10, 4
OFFSETS = np.array([o for o in np.ndindex(21, 21) if o != (RADIUS, RADIUS)]) - RADIUS
BROX = {"preset": "classic", "patch_radius": 4, "patch_sigma": 2, "search_radius": RADIUS}


def candidates(image: np.ndarray, margin: int = 0) -> Iterator[np.ndarray]:
    """The mirrored image, moved by each offset."""
    extended = np.pad(image, RADIUS + margin, mode="reflect")
    height, width = np.add(image.shape, 2 * margin)
    return (extended[y : y + height, x : x + width] for y, x in OFFSETS + RADIUS)


def distances(image: np.ndarray) -> np.ndarray:
    """d^2 by offset, y and x."""
    own, inside = np.pad(image, PATCH_RADIUS, mode="reflect"), slice(PATCH_RADIUS, -PATCH_RADIUS)
    squares = ((other - own) ** 2 for other in candidates(image, PATCH_RADIUS))
    return np.array([cv2.GaussianBlur(square, (9, 9), 2)[inside, inside] for square in squares])


def averaged(image: np.ndarray, squares: np.ndarray, h: float, counts: object = 1) -> np.ndarray:
    """Non-local means in which each candidate is taken `counts` times."""
    total, largest, pull = np.zeros((3, *image.shape), np.float32)
    times = np.broadcast_to(counts, squares.shape)
    for other, square, count in zip(candidates(image), squares, times, strict=True):
        weight = np.exp(np.maximum(square / np.float32(-h * h), -60)) * (count > 0)
        largest = np.maximum(largest, weight)
        total += count * weight
        pull += count * weight * (other - image)
    return image + pull / (total + np.maximum(largest, 1e-8))


def random_samples(shape: tuple[int, ...], samples: int) -> np.ndarray:
    """Counts: each pixel draws its own, with replacement, and near ones more often."""
    odds = np.exp(-0.5 * (OFFSETS**2).sum(1) / RADIUS**2)
    counts = np.zeros((len(OFFSETS), *shape), np.uint8)
    rng, (y, x) = np.random.default_rng(0), np.indices(shape)
    for _ in range(samples):
        counts[rng.choice(len(OFFSETS), shape, p=odds / odds.sum()), y, x] += 1
    return counts


def sub_sampled(squares: np.ndarray) -> np.ndarray:
    """The distances of every third pixel serve its eight neighbours too."""
    y, x = (np.minimum(np.arange(size) // 3 * 3 + 1, size - 1) for size in squares.shape[1:])
    return squares[:, y[:, None], x]


def preselected(image: np.ndarray) -> np.ndarray:
    """Counts: 1 where two patches' means are within 5%, and their variances a factor of 2."""
    mean = cv2.GaussianBlur(image, (9, 9), 2)
    variance = cv2.GaussianBlur(image * image, (9, 9), 2) - mean * mean
    return np.array(
        [
            (np.minimum(m, mean) > 0.95 * np.maximum(m, mean))
            & (np.minimum(v, variance) > 0.5 * np.maximum(v, variance))
            for m, v in zip(candidates(mean), candidates(variance), strict=True)
        ]
    )


def uinta(image: np.ndarray, h: float) -> Iterator[np.ndarray]:
    """Each iterate moves a fifth of the way to its own non-local means."""
    while True:
        image = image + 0.2 * (gpu_nlm.denoise(image, 20, data_range=255, h=h, **BROX) - image)
        yield image


def nearest_pairs(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two pixels and d^2 of each edge: to the 5 closest patches and the 4 adjacent pixels."""
    _, height, width = squares.shape
    closest = np.stack([np.argpartition(row, 5, 0)[:5] for row in squares.swapaxes(0, 1)], 1)
    adjacent = np.flatnonzero(abs(OFFSETS).sum(1) == 1)[:, None, None] + 0 * closest[:1]
    chosen, (y, x) = np.concatenate([closest, adjacent]), np.indices((height, width))
    to_y, to_x = y + OFFSETS[chosen, 0], x + OFFSETS[chosen, 1]
    inside = (to_y >= 0) & (to_y < height) & (to_x >= 0) & (to_x < width)
    ends = np.sort(
        [np.broadcast_to(y * width + x, inside.shape)[inside], (to_y * width + to_x)[inside]], 0
    )
    _, once = np.unique(ends[0] * height * width + ends[1], return_index=True)
    return ends[0, once], ends[1, once], squares[chosen, y, x][inside][once]


def gilboa_osher(
    image: np.ndarray, pairs: tuple[np.ndarray, ...], h: float, l1: bool = False
) -> Iterator[np.ndarray]:
    """The paper's eq. 8, a diffusion along fixed edges. Each step is the largest that is stable."""
    first, second, squares = pairs
    weights, estimate = np.exp(-squares / h**2), image.ravel().astype(float)

    def by_pixel(amounts: np.ndarray, sign: int) -> np.ndarray:
        return np.bincount(first, amounts, image.size) + sign * np.bincount(
            second, amounts, image.size
        )

    step = 1 / by_pixel(weights, 1).max()
    while True:
        gaps = estimate[second] - estimate[first]
        flow = gaps / np.sqrt(1 + (gaps / 4) ** 2) if l1 else gaps
        estimate = estimate + step * by_pixel(weights * flow, -1)
        yield estimate.reshape(image.shape)
