"""The gpu-nlm command."""

import gc
import importlib
import warnings

import click

from .. import __version__
from . import signals

COMMANDS = {
    "denoise": ("denoise", "Denoise images, volumes and videos."),
    "estimate": ("estimate", "Measure the noise in files."),
    "evaluate": ("evaluate", "Measure the error against a clean image."),
    "sweep": ("evaluate", "Plot that error as settings vary."),
    "doctor": ("doctor", "Check the GPU and each back end."),
    "warmup": ("warmup", "Compile the kernels ahead of the first file."),
}
"""Each one's module and summary. A module is loaded only when its command is asked for."""


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        return getattr(importlib.import_module(f"{__name__}.{COMMANDS[name][0]}"), name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> object:
        from ..backends.interface import BackendError
        from ..io import FileError
        from .text import printable, reason_for

        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as interrupt:
            ctx.exit(signals.status_for(interrupt))
        except BrokenPipeError:
            raise  # click ends quietly.
        except (BackendError, FileError, ValueError, TypeError, OSError, MemoryError) as error:
            raise click.ClickException(printable(reason_for(error))) from error


@click.group(
    cls=LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="gpu-nlm")
def group() -> None:
    """Non-Local Means denoising, on a CUDA GPU where there is one and on the CPU otherwise."""


def main() -> None:
    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        from .text import printable, with_flags

        click.echo(f"Warning: {printable(with_flags(message))}", err=True)

    warnings.showwarning = show_warning
    signals.install()
    # Numba makes so many objects that collecting them, on the way in and out, would take longer
    # than filtering a small file.
    gc.set_threshold(20_000)
    try:
        group(prog_name="gpu-nlm")
    finally:
        gc.freeze()
