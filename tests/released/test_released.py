"""What a release offered still works, and gives what it gave."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from ..images import assert_close, psnr, scene
from . import cases, record

FOLDER = Path(__file__).parent / "cd90216"
NAMES = json.loads((FOLDER / "names.json").read_text())
with np.load(FOLDER / "results.npz") as archive:
    RESULTS = dict(archive)


def assert_as_released(found, name):
    expected = RESULTS[name]
    assert found.dtype == expected.dtype
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    values = np.nan_to_num(expected, nan=np.nanmean(expected)).astype(float)
    tolerance = 1e-4 * np.ptp(values)
    if expected.dtype.kind != "f" or expected.dtype == np.float16:
        # A value within the tolerance may round the other way, but few lie so near a boundary.
        assert np.mean(found != expected) < 0.01
        tolerance = np.spacing(expected) if expected.dtype.kind == "f" else 1
    assert_close(np.nan_to_num(found), np.nan_to_num(expected), tolerance)


IMPROVED = ["best on grain"]
"""Our own presets may change, if they come no further from the clean image."""


@pytest.mark.parametrize("name", IMPROVED)
def test_what_has_changed_is_no_worse(name):
    found, released = cases.denoised(name, "cpu"), RESULTS[f"denoise {name}"]
    clean = scene(found.shape)
    assert psnr(found, clean) > psnr(released, clean) - 0.1


@pytest.mark.parametrize("name", [name for name in cases.DENOISE if name not in IMPROVED])
def test_denoise(backend, name):
    assert_as_released(cases.denoised(name, backend), f"denoise {name}")


@pytest.mark.parametrize("name", cases.SPLIT)
def test_split_error(backend, name):
    assert_as_released(cases.split(name, backend), f"split {name}")


@pytest.mark.parametrize("name", cases.DROP_INS)
def test_drop_ins(name):
    assert_as_released(cases.DROP_INS[name](), f"drop-in {name}")


def test_pickles_open_whole():
    stored = pickle.loads((FOLDER / "stored.pickle").read_bytes())
    assert stored["models"] == [cases.GRAIN, cases.COLOUR_POISSON]
    assert stored["denoisers"].keys() == cases.DENOISERS.keys()
    for name, denoiser in stored["denoisers"].items():
        assert_as_released(denoiser(cases.RGB), f"pickled {name}")
    fields = json.loads(json.dumps(dataclasses.asdict(stored["models"][0])))
    assert fields.items() >= NAMES["model"].items()


def test_every_parameter_keeps_its_name_place_and_default():
    now = record.signatures()
    for name, parameters in NAMES["signatures"].items():
        assert set(parameters) <= set(now[name]), name
        positional = [text for text in parameters if " POSITIONAL" in text]
        assert now[name][: len(positional)] == positional, name
        added = set(now[name]) - set(parameters)
        assert not [text for text in added if "_empty" in text], name


@pytest.mark.parametrize(("kind", "find"), [("flags", record.flags), ("json", record.json_keys)])
def test_every_flag_and_json_key_remains(kind, find):
    now = find()
    for command, names in NAMES[kind].items():
        assert set(names) <= set(now[command]), command
