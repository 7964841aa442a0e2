"""Averages and quantiles over chosen tiles, for all items of a batch at once.

Tiles are the last axis. They are chosen by weights and never by indexing, as each item has its own.
"""

import functools
import math

import numpy as np


def quantile(
    values: np.ndarray, among: np.ndarray, shares: float | tuple[float, ...]
) -> np.ndarray:
    """Or 0 where there are none. Several shares make a new first axis."""
    ordered, counts = np.where(among, values, np.inf), np.add.reduce(among, -1)
    ordered.sort()
    places = np.multiply.outer(shares, np.maximum(counts - 1, 0)).astype(int)
    return np.where(counts, ordered.ravel()[_row_starts(ordered.shape) + places], 0)


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Or 0 where none has weight. The weights have the axes (item, tile)."""
    shares = safe_divide(weights, np.add.reduce(weights, 1, keepdims=True)).astype(np.float32)
    flat = values.reshape(len(values), -1, values.shape[-1])
    return (flat @ shares[..., None]).reshape(values.shape[:-1])


def safe_divide(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    """0 where b is."""
    return a / np.where(b, b, np.inf)


def log_ratio(a: np.ndarray, b: np.ndarray | float, limit: float) -> np.ndarray:
    """Within the limit either way, and 0 where both are."""
    return np.log(((a + 1e-30) / (b + 1e-30)).clip(1 / limit, limit))


def network(layers: list[np.ndarray], inputs: np.ndarray) -> np.ndarray:
    """A perceptron on the axes (item, input, tile). Each layer has its biases as a first column."""
    values = inputs.astype(np.float32, copy=False)
    for layer in layers:
        values = layer[:, :1] + layer[:, 1:] @ (values if layer is layers[0] else values.clip(0))
    return values


def logistic(logits: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-logits.clip(-20, 20), dtype=float))


@functools.lru_cache(64)
def _row_starts(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(0, math.prod(shape), shape[-1]).reshape(shape[:-1])
