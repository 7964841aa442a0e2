"""The arithmetic between a method's stages. `k` holds an item's three parameters."""

from typing import Any, TypeAlias

import numpy as np

from ..actions import FORMULAS, KNEE, TO_XYZ, Formula
from ..interface import Place
from .patches import by_item

Numbers: TypeAlias = list[np.ndarray]


def apply(formula: Formula, parameters: np.ndarray, place: Place, *operands: Any) -> np.ndarray:
    k = [by_item(column) for column in parameters.T]
    more = (place.origin,) if formula.name == "probe" else ()
    return np.ascontiguousarray(_BY_NAME[formula.name](k, *operands, *more))


def mix(k: Numbers, *terms: np.ndarray | None) -> Any:
    """Of as many channels as the first term has."""
    first: Any = terms[0]
    given = [(share, term) for share, term in zip(k, terms, strict=True) if term is not None]
    return sum(share * term[:, : first.shape[1]] for share, term in given)


def mask(_: Numbers, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Zero at holes, and followed by the `valid` plane."""
    return np.concatenate([values * valid[:, -1:], valid[:, -1:]], 1)


def unpad(k: Numbers, masked: np.ndarray) -> np.ndarray:
    """With more holes, wherever the first channel lies strictly between k[0] and k[1]."""
    return masked * ~((k[0] < masked[:, :1]) & (masked[:, :1] < k[1]))


def fill(_: Numbers, masked: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Holes take the mean of the valid pixels near them. `near` is `masked`, blurred."""
    return np.where(masked[:, -1:], masked[:, :-1], near[:, :-1] / np.fmax(near[:, -1:], 1e-6))


def unmask(_: Numbers, change: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """From the filter's change to `masked`, the change to a mean over valid pixels alone."""
    pull = change[:, :-1] - masked[:, :-1] * change[:, -1:]
    return pull * masked[:, -1:] / np.fmax(change[:, -1:] + 1, 1e-3)


def probe(
    k: Numbers, values: np.ndarray, scale: np.ndarray | None, origin: tuple[int, ...]
) -> np.ndarray:
    """k[0] at the local level, with random-looking signs that depend on the place in the image."""
    bits: Any = np.uint32(0)
    axes: Any = np.indices(values.shape[1:], sparse=True)
    for places, start in zip(axes, (0, *origin), strict=True):
        bits = (bits + (places + start + 1).astype(np.uint32)) * np.uint32(0x9E3779B1)
        bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    size = k[0] if scale is None else k[0] / scale**2
    return np.broadcast_to(np.where(bits >> 31, size, -size), values.shape)


def risk(k: Numbers, change: np.ndarray, disturbed: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """Stein's unbiased risk estimate over sigma^2, less a constant. The probe is k[0] sigmas."""
    risks = (k[0] * change / probe) ** 2 + 2 * (disturbed - change) / probe
    return np.fmin(risks.mean(1, keepdims=True), 1e4)


def choose(k: Numbers, *pairs: Any) -> Any:
    """A blend of changes, in which one whose risk is higher by k[0] gets 1/e of the weight."""
    changes, risks = ([a for a in pairs[start::2] if a is not None] for start in (0, 1))
    weights = np.exp((np.min(risks, 0) - risks) / k[0])
    return (weights * changes).sum(0) / weights.sum(0)


def variance(_: Numbers, sigma: np.ndarray) -> np.ndarray:
    return (sigma**2).mean(1, keepdims=True)


def scale(_: Numbers, variance: np.ndarray) -> np.ndarray:
    """The filter's `scale`, for noise whose variance is this many times the usual."""
    return variance.clip(1e-8, 1e8) ** -0.25


def spare(k: Numbers, change: np.ndarray, sigma: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Less of the change where a pixel is quieter than those around it, and none at sigma 0."""
    own = (sigma * scale**2) ** 2
    return change * np.fmin(own * (1 + k[0]) / (own + k[0]), 1)


def rescale(k: Numbers, compensated: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """The `scale` for the noise that averaging frames has left. The share k[0] stands still."""
    return (k[0] + (1 - k[0]) * compensated[:, -1:]) ** -0.25 * (1 if scale is None else scale)


def restore(
    k: Numbers, compensated: np.ndarray, blurred: np.ndarray, scale: np.ndarray | None
) -> np.ndarray:
    """Undoes `MotionCompensate` where its change, blurred, is more than noise.

    That starts where the mean square of the other frames' pull is k[0], and is complete at k[1].
    Their share of the result is about 1 less the root of the variance that is left.
    """
    squares = (blurred[:, :-1] ** 2).mean(1, keepdims=True) * (1 if scale is None else scale**4)
    squares /= (1 - np.sqrt(blurred[:, -1:])) ** 2 + k[2]
    kept = ((k[1] - squares) / (k[1] - k[0])).clip(0, 1)
    return np.concatenate([kept * compensated[:, :-1], 1 - kept**2 * (1 - compensated[:, -1:])], 1)


def protect(
    k: Numbers, change: np.ndarray, blurred: np.ndarray, scale: np.ndarray | None
) -> np.ndarray:
    """Less of the change where its blurred square passes k[0], and none from k[1] on."""
    squares = blurred**2 * (1 if scale is None else scale**4)
    return change * ((k[1] - squares) / (k[1] - k[0])).clip(0, 1)


def leftover(k: Numbers, removed: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """A scale for the noise that an estimate still has, from the mean square of what it removed.

    k[0] is 1 over the noise's variance. Where nothing was removed, the variance counts 1 + k[1]
    times, and where all was, once.
    """
    factor = np.ones(()) if scale is None else scale
    left = (1 - k[0] * removed * factor**4).clip(0)
    return factor / (1 + k[1] * left**2) ** 0.25


def recolour(k: Numbers, brightness: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """The first channel of the one times k[0], and the others of the other times k[1]."""
    return np.concatenate([k[0] * brightness[:, :1], k[1] * colours[:, 1:]], 1)


def decorrelate(k: Numbers, values: np.ndarray) -> np.ndarray:
    """The orthonormal cosine transform across the first k[0] channels, or with k[1] its inverse."""
    result = values.copy()
    for item, (count, inverse) in enumerate(zip(k[0].flat, k[1].flat, strict=True)):
        frequency, place = np.indices((int(count), int(count)))
        matrix = np.cos(np.pi * frequency * (place + 0.5) / count)
        matrix *= np.sqrt(np.where(frequency, 2, 1) / count)
        own = item, slice(int(count))
        result[own] = np.tensordot(matrix.T if inverse else matrix, values[own], 1)
    return result


def to_lab(k: Numbers, bgr: np.ndarray) -> np.ndarray:
    """CIELAB as OpenCV holds it in 8 bits: lightness alone, or a and b where k[0] is 1.

    To agree with it, XYZ is rounded to an eighth of a level, and 2.55 * 116 to 296.
    """
    xyz = np.rint(8 * np.einsum("ij,nj...->in...", TO_XYZ, bgr[:, :3]))[:, :, None] / 2040
    x, y, z = np.where(xyz > KNEE**3, np.cbrt(xyz), xyz / (3 * KNEE**2) + 4 / 29)
    lab = [128 + 500 * (x - y), 128 + 200 * (y - z)] if k[0].any() else [296 * y - 40.8]
    return np.rint(np.concatenate(lab, 1))


def from_lab(_: Numbers, bgr: np.ndarray, *lab: np.ndarray) -> np.ndarray:
    """The change to `bgr`, from those to its 8-bit Lab. A fourth channel becomes 255."""
    lightness, colours = np.rint(lab[0] + lab[1]), np.rint(lab[2] + lab[3]) - 128
    y = (lightness / 2.55 + 16) / 116
    roots = np.concatenate([y + colours[:, :1] / 500, y, y - colours[:, 1:] / 200], 1)
    xyz = np.where(roots > KNEE, roots**3, 3 * KNEE**2 * (roots - 4 / 29))
    found = np.einsum("ij,nj...->ni...", np.linalg.inv(TO_XYZ), 255 * xyz)
    return np.concatenate([found - bgr[:, :3], 255 - bgr[:, 3:]], 1)


_BY_NAME: dict[str, Any] = {name: globals()[name] for name in FORMULAS}
