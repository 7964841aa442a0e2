"""What the user has asked of every file."""

from dataclasses import dataclass, field
from pathlib import Path

from .. import __version__
from ..io import FileError
from ..io.picture import Picture
from ..io.video import Encoding
from ..plan.options import Options

NO_EFFECT = ("backend", "threads")


@dataclass(frozen=True)
class Order:
    options: Options
    max_megapixels: float
    overwrite: bool = False
    companions: dict[str, Picture] = field(default_factory=dict)
    """Any "guide" and "mask"."""
    preview: Path | None = None
    """Where to draw the first file that is written."""
    dataset: str | None = None
    scheduler: str | None = None
    encoding: Encoding = field(default_factory=Encoding)

    @property
    def history(self) -> str:
        """For formats that record what was done to them."""
        usual = vars(Options())
        words = [
            f"{name}={value}"
            for name, value in vars(self.options).items()
            if value != usual[name] and name not in NO_EFFECT
        ]
        return " ".join([f"Denoised by gpu-nlm {__version__}", *words, *self.companions])

    def refuse_companions(self, what: str) -> None:
        if self.companions:
            raise FileError(f"--guide and --mask are not for {what}.")
