"""The arithmetic between a method's stages. `k` holds an item's three strengths."""

from typing import Any, TypeAlias

import numpy as np

from ..actions import Formula
from ..interface import Place
from .patches import by_item

Numbers: TypeAlias = list[np.ndarray]


def apply(formula: Formula, strengths: np.ndarray, place: Place, *operands: Any) -> np.ndarray:
    k = [by_item(column) for column in strengths.T]
    more = (place.origin,) if formula.name == "probe" else ()
    return np.ascontiguousarray(_BY_NAME[formula.name](k, *operands, *more))


def mix(k: Numbers, *terms: np.ndarray | None) -> Any:
    return sum(share * term for share, term in zip(k, terms, strict=True) if term is not None)


def mask(_: Numbers, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Zero at holes, and followed by the `valid` plane."""
    return np.concatenate([values * valid[:, -1:], valid[:, -1:]], 1)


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


_BY_NAME: dict[str, Any] = {
    function.__name__: function
    for function in (mix, mask, fill, unmask, probe, risk, choose, variance, scale, spare)
}
