"""The gpu-nlm command."""

import signal
import warnings
from typing import Any

import click

from .. import __version__
from ..backends.interface import BackendError
from ..io import FileError
from .denoise import denoise
from .doctor import doctor
from .estimate import estimate
from .evaluate import evaluate, sweep
from .text import printable

EXPECTED = (BackendError, FileError, ValueError, TypeError, OSError, MemoryError)


class Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly.
        except EXPECTED as error:
            raise click.ClickException(printable(str(error) or type(error).__name__)) from error


@click.group(
    cls=Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="gpu-nlm")
def group() -> None:
    """Non-Local Means denoising, on a CUDA GPU where there is one and on the CPU otherwise."""


for _command in (denoise, estimate, evaluate, sweep, doctor):
    group.add_command(_command)


def main() -> None:
    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        click.echo(f"Warning: {printable(message)}", err=True)

    warnings.showwarning = show_warning
    # As process 1 in a container, a program that has no handler ignores `docker stop`.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    group(prog_name="gpu-nlm")
