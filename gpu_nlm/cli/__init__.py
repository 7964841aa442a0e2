"""The gpu-nlm command."""

import signal
import sys
import warnings
from typing import Any

import click

from .. import __version__
from ..backends.interface import BackendError
from ..io import FileError
from .denoise import denoise
from .doctor import doctor
from .text import printable

EXPECTED = (BackendError, FileError, ValueError, TypeError, OSError, MemoryError)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="gpu-nlm")
def group() -> None:
    """Non-Local Means denoising, on a CUDA GPU where there is one and on the CPU otherwise."""


for _command in (denoise, doctor):
    group.add_command(_command)


def main() -> None:
    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        click.echo(f"Warning: {printable(message)}", err=True)

    warnings.showwarning = show_warning
    # As process 1 in a container, a program that has no handler ignores `docker stop`.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        group(prog_name="gpu-nlm", windows_expand_args=True)
    except EXPECTED as error:
        sys.exit(f"Error: {printable(str(error) or type(error).__name__)}")
