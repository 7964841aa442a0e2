"""gpu-nlm warmup: compile now what the first file would wait for."""

import time

import click

from ..files.warmup import PRESETS, warm_up
from ..files.workers import Resources, Workers
from ..plan.options import Options
from . import flags, help_layout


@click.command(cls=help_layout.Grouped, examples="gpu-nlm warmup --devices all")
@click.option(
    "--preset",
    multiple=True,
    type=click.Choice(PRESETS),
    help="Only this one. Repeatable. [default: all of these]",
)
@flags.backend
@flags.devices
def warmup(preset: tuple[str, ...], backend: str, devices: flags.Devices) -> None:
    """Compile the presets' kernels for this machine, for pictures, volumes and video.

    They are cached on disk, so a later run starts at once.
    """
    for engine in Workers(Options(backend=backend), Resources(devices=devices), pieces=1).engines:
        start = time.perf_counter()
        click.echo(f"Back end: {engine.backend().describe()}")
        for name in warm_up(engine, preset or PRESETS):
            click.echo(f"{name}: ready after {time.perf_counter() - start:.1f} s")
