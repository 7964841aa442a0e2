"""What is asked of every file, and the record of it that an output keeps."""

import functools
import hashlib
import json
import re
from dataclasses import dataclass, field, replace

import numpy as np

from .. import __version__
from ..io import MOST_MEGAPIXELS, FileError, records
from ..io.picture import Picture, Record
from ..io.video import Encoding
from ..noise import storing
from ..noise.model import NoiseModel
from ..plan.options import Options
from .workers import Resources

NO_EFFECT = ("backend", "threads")


@dataclass(frozen=True)
class Settings:
    options: Options
    max_megapixels: float = MOST_MEGAPIXELS
    companions: dict[str, Picture | np.ndarray] = field(default_factory=dict)
    """Any "guide" and "mask"."""
    dataset: str | None = None
    encoding: Encoding = field(default_factory=Encoding)
    resources: Resources = field(default_factory=Resources)
    sequence: str | None = None
    """What numbered pictures are one of: "time" or "depth"."""
    quality: int | None = None

    @functools.cached_property
    def digest(self) -> str:
        """Of all that decides the pixels. Defaults are left out, so a new option changes none."""
        found = hashlib.sha256()
        for name, value in (self._unusual | self.companions).items():
            found.update(name.encode())
            for piece in (
                [part.pixels for part in value.parts] if isinstance(value, Picture) else [value]
            ):
                found.update(_as_bytes(piece))
        return found.hexdigest()[:8]

    @functools.cached_property
    def history(self) -> str:
        words = [f"{name}={_briefly(value)}" for name, value in self._unusual.items()]
        line = " ".join([f"{records.START}{__version__} [{self.digest}]", *words, *self.companions])
        return line.encode("unicode_escape").decode()

    def record(self, noise: NoiseModel | None) -> Record:
        """A level map is left out, as it would be most of a small file."""
        if noise is None:
            return Record(self.history)
        text = json.dumps(storing.to_dict(replace(noise, variation=())), separators=(",", ":"))
        rounded = re.sub(r"\d+\.\d{5,}(e[+-]\d+)?", lambda number: f"{float(number[0]):.5}", text)
        return Record(self.history, str(noise), rounded)

    def refuse(self, what: str, *companions: str) -> None:
        for name in self.companions.keys() & companions:
            raise FileError(f"`{name}` is not for {what}.")

    @property
    def _unusual(self) -> dict[str, object]:
        usual = vars(Options())
        given = vars(self.options) | {"dataset": self.dataset} | self.encoding._asdict()
        given |= {"sequence": self.sequence, "quality": self.quality}
        return {
            name: value
            for name, value in given.items()
            if name not in NO_EFFECT and (isinstance(value, np.ndarray) or value != usual.get(name))
        }


def _as_bytes(value: object) -> bytes:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, tuple | list):
        return b",".join(map(_as_bytes, value))
    return repr(storing.to_dict(value) if isinstance(value, NoiseModel) else value).encode()


def _briefly(value: object) -> str:
    if isinstance(value, NoiseModel):
        return "model"
    return str(value) if np.size(np.array(value, object)) <= 4 else "several"
