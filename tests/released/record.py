"""Record what a release offers and computes, into the folder of that name beside this file.

With the release's package first on the path: python -P -m tests.released.record NAME
"""

import dataclasses
import inspect
import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import gpu_nlm
from gpu_nlm import cli, compat

from ..command import command
from . import cases


def signatures():
    """For each public callable, its parameters as [name, kind, default]."""
    found = {name: getattr(gpu_nlm, name) for name in gpu_nlm.__all__}
    found |= {f"compat.{name}": getattr(compat, name) for name in compat.__all__}
    found |= {
        "Denoiser.__call__": gpu_nlm.Denoiser.__call__,
        "Denoiser.map": gpu_nlm.Denoiser.map,
        "NoiseModel.with_sigma": gpu_nlm.NoiseModel.with_sigma,
    }
    return {
        name: [
            f"{parameter.name} {parameter.kind.name} {parameter.default!r}"
            for parameter in inspect.signature(thing).parameters.values()
        ]
        for name, thing in found.items()
        if name not in ("compat", "BackendError", "FileError")
    }


def flags():
    """For each command, every spelling of every flag, and its choices."""
    return {
        name: [
            f"{spelling} {choice}".strip()
            for parameter in cli.group.get_command(None, name).params
            for spelling in (*parameter.opts, *parameter.secondary_opts)
            for choice in getattr(parameter.type, "choices", [""])
        ]
        for name in cli.group.list_commands(None)
    }


def key_paths(value, path=""):
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, path)}
    if isinstance(value, dict):
        return {found for key in value for found in key_paths(value[key], f"{path}/{key}")} | {path}
    return {path}


def json_keys():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "image.png"
        Image.fromarray(cases.BYTES).save(file)
        trial = [file, "--sigma", 15, "--backend", "numpy", "--search-radius", 1]
        calls = {
            "estimate": [file],
            "evaluate": trial,
            "sweep": [*trial, "--vary", "h=9", "--vary", "prune=9"],
            "doctor": [],
        }
        printed = {name: command(name, *more, "--json").stdout for name, more in calls.items()}
    return {name: sorted(key_paths(json.loads(text))) for name, text in printed.items()}


def main(name):
    folder = Path(__file__).parent / name
    folder.mkdir()
    names = {"signatures": signatures(), "flags": flags(), "json": json_keys()}
    names["model"] = dataclasses.asdict(cases.GRAIN)
    (folder / "names.json").write_text(json.dumps(names, indent=1) + "\n")

    denoisers = {key: gpu_nlm.Denoiser(**value) for key, value in cases.DENOISERS.items()}
    stored = {"denoisers": denoisers, "models": [cases.GRAIN, cases.COLOUR_POISSON]}
    stored["varying"] = dataclasses.replace(cases.GRAIN, **cases.VARYING)
    (folder / "stored.pickle").write_bytes(pickle.dumps(stored))

    results = {f"denoise {key}": cases.denoised(key, "numpy") for key in cases.DENOISE}
    results |= {f"split {key}": cases.split(key, "numpy") for key in cases.SPLIT}
    results |= {f"drop-in {key}": call() for key, call in cases.DROP_INS.items()}
    results |= {f"pickled {key}": denoiser(cases.RGB) for key, denoiser in denoisers.items()}
    np.savez_compressed(folder / "results.npz", **results)


if __name__ == "__main__":
    main(sys.argv[1])
