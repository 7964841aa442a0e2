"""gpu-nlm doctor: what can run here, and why the rest cannot."""

import json
from typing import Any

import click

from .. import __version__, backends
from ..backends.diagnosis import examine
from . import flags


@click.command()
@flags.as_json
@click.option("--require", type=click.Choice(backends.NAMES), help="Exit with 1 unless it works.")
def doctor(as_json: bool, require: str | None) -> None:
    """Check each back end against the reference, and say how to mend what fails."""
    report = examine(__version__)
    click.echo(json.dumps(report, indent=2) if as_json else "\n".join(_lines(report)))
    if require and not report["backends"][require]["works"]:
        raise click.ClickException(
            f"The {require} back end does not work. {report['backends'][require]['reason']}"
        )


def _lines(report: dict[str, Any]) -> list[str]:
    def verdict(check: dict[str, Any]) -> str:
        if check["works"]:
            return f"works (self-check error {check['self_check_error']:.1e})"
        return f"cannot run. {check['reason']}"

    def known(value: Any, form: str, scale: float = 1) -> str:
        return "unknown" if value is None else form.format(value / scale)

    versions = [f"{name} {version or 'not found'}" for name, version in report["versions"].items()]
    missing = f"not found (NVML: {report['nvml_error']})"
    lines = [", ".join(versions), f"NVIDIA driver: {report['driver'] or missing}"]
    for gpu in report["gpus"]:
        capability = ".".join(map(str, gpu["compute_capability"] or ["unknown"]))
        memory = [known(gpu[part], "{:.1f} GiB", 2**30) for part in ("memory_used", "memory_total")]
        lines.append(
            f"GPU at {gpu['pci_bus_id']}: {gpu['name']}, compute capability {capability}, "
            f"memory {' of '.join(memory)}, load {known(gpu['load_percent'], '{:.0f}%')}"
        )
    for device in report["cuda_devices"]:
        place = f"{device['name'] or 'GPU'} at {device['pci_bus_id']}"
        lines.append(f"CUDA device {device['index']} ({place}): {verdict(device)}")
    if report["install_command"]:
        lines.append(f"For this driver: {report['install_command']}")
    lines += [f"{name}: {verdict(check)}" for name, check in report["backends"].items()]
    return [*lines, f"auto takes {report['auto']}"]
