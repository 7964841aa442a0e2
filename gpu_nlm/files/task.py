"""What a job is given to run with, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from PIL import Image

from ..io import MOST_MEGAPIXELS
from ..noise.model import NoiseModel
from ..run.engine import Engine
from .jobs import Job
from .settings import Settings


@dataclass(frozen=True)
class Task:
    job: Job
    settings: Settings
    engine: Engine
    overwrite: bool = False
    """Its outputs may take the place of files that are there."""
    max_megapixels: float = MOST_MEGAPIXELS
    """The settings' limit, or less where only that much memory has been set aside."""
    wants_preview: bool = False
    on_start: Callable[[str], None] = lambda backend: None
    """Told the back end, once the input has been opened."""
    on_progress: Callable[[int, int], None] = lambda done, total: None
    """Told how much is done, and of how much. That is 0 for a clip of unknown length."""

    def on_this_machine(self) -> "Task":
        resources = replace(self.settings.resources, scheduler=None)
        return replace(self, settings=replace(self.settings, resources=resources))


@dataclass(frozen=True)
class Result:
    summary: str
    """The noise and the method."""
    noise: NoiseModel | None
    """In the file's real units. None where the file holds nothing to filter."""
    pixels: int
    advice: str = ""
    """What to pass, if little or nothing was removed."""
    notes: list[str] = field(default_factory=list)
    """What was not carried over."""
    preview: Image.Image | None = None
    left_out: dict[Path, str] = field(default_factory=dict)
    """The files of a series or a sequence that could not be read, and why."""
