"""A noise model as JSON: a format version, and then the model's fields by their own names."""

import difflib
import json
import re
from dataclasses import fields

from .model import NoiseModel

VERSION = 1
_DEFAULTS = {field.name: field.default for field in fields(NoiseModel)}


def to_dict(model: NoiseModel) -> dict[str, object]:
    """Without the fields that have their defaults."""
    given = {name: getattr(model, name) for name in _DEFAULTS}
    return {"version": VERSION} | {n: value for n, value in given.items() if value != _DEFAULTS[n]}


def to_text(model: NoiseModel) -> str:
    """A line for each field, and for each row of a grid."""
    text = json.dumps(to_dict(model), indent=2)
    return re.sub(r"\[[^\[\]]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def from_bytes(data: bytes) -> NoiseModel:
    """In UTF-8, 16 or 32, with or without a byte order mark, as editors save it."""
    try:
        found = json.loads(data, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"it is not JSON ({error}).") from None
    if not isinstance(found, dict) or not {"version", "kind", "sigma"} <= found.keys():
        raise ValueError('it needs one object with "version", "kind" and "sigma".')
    if (version := found.pop("version")) != VERSION:
        raise ValueError(f"its format version is {version!r}, and this gpu-nlm reads {VERSION}.")
    for name, value in found.items():
        _check(name, value)
    return NoiseModel(**found)


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f'it gives "{repeated[0]}" twice.')
    return dict(pairs)


def _check(name: str, value: object) -> None:
    if name not in _DEFAULTS:
        (near,) = difflib.get_close_matches(name, _DEFAULTS, 1, 0)
        raise ValueError(f'it has no use for "{name}". Did you mean "{near}"?')
    if name == "kind":
        fits, wanted = isinstance(value, str), "a name"
    elif isinstance(_DEFAULTS[name], bool):
        fits, wanted = isinstance(value, bool), "true or false"
    elif name in ("variation", "spectrum", "still_spectrum"):
        fits, wanted = _holds_numbers(value, 3), "a list of grids of numbers"
    elif _DEFAULTS[name] == ():
        fits, wanted = _holds_numbers(value, 0) or _holds_numbers(value, 1), "a list of numbers"
    else:
        fits, wanted = _holds_numbers(value, 0), "a number"
    if not fits:
        raise ValueError(f'"{name}" must be {wanted}, not {json.dumps(value)[:40]}.')


def _holds_numbers(value: object, depth: int) -> bool:
    if not depth:
        return isinstance(value, int | float) and not isinstance(value, bool)
    return isinstance(value, list) and all(_holds_numbers(item, depth - 1) for item in value)
