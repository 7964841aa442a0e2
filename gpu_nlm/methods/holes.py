"""Pixels that take no part: masked out, NaN or infinite."""

from typing import Any

from ..backends.interface import Array, Radii
from .context import Context


def validity(xp: Any, pixels: Array, mask: Array | None, real: type) -> Array:
    """1 where a pixel takes part and 0 at holes. One bad channel makes the whole pixel a hole."""
    valid = xp.isfinite(pixels).all(axis=1, keepdims=True)
    if mask is not None:
        valid &= mask.astype(bool).all(axis=1, keepdims=True)
    return valid.astype(real, order="C")


def reach(patch_radius: Radii) -> Radii:
    """How deep into a hole it is filled: as far as patches around it look, and a little more."""
    z, y, x = (radius + 1 if radius else 0 for radius in patch_radius)
    return z, y, x


def filled(context: Context, planes: Array, radii: Radii) -> Array:
    """Holes take the mean of the valid pixels near them, so that their patches stay comparable."""
    xp, valid = context.backend.xp, context.valid
    assert valid is not None
    planes = planes * valid
    near = context.blurred(context.joined(planes, valid), radii)
    return planes + near[:, :-1] * ((1.0 - valid) / xp.fmax(near[:, -1:], 1e-6))
