"""Time the cuda back end on a real GPU. Each result is checked against the CPU's first."""

import argparse
import sys

import gpu_nlm
from devtools.gpu_timing import hardware, measure
from gpu_nlm.plan.options import CHOICES

from .common import table

HEADER = ["preset", "channels", "on the device", "with transfers", "streamed"]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--size", type=int, nargs=2, default=[1080, 1920], metavar=("H", "W"))
    arguments.add_argument("--repeats", type=int, default=30)
    usual = [name for name in CHOICES["preset"] if name != "texture"]
    arguments.add_argument("--presets", nargs="+", default=usual, choices=CHOICES["preset"])
    args = arguments.parse_args()
    try:
        print(f"{hardware()}. Megapixels a second on uint8, {args.size[0]}x{args.size[1]}:")
    except gpu_nlm.BackendError as error:
        sys.exit(f"This benchmark needs a GPU. {error}")
    table(
        HEADER,
        [
            [preset, channels, *measure(preset, (*args.size, channels), args.repeats)]
            for preset in args.presets
            for channels in (1, 3)
        ],
    )


if __name__ == "__main__":
    main()
