"""What a release offered still works, and gives what it gave."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from gpu_nlm import denoise

from ..images import assert_close, psnr, scene
from . import cases, record

FOLDER = Path(__file__).parent / "cd90216"
RELEASES = [FOLDER, FOLDER.with_name("f394856")]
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


STACKS = ("volume", "mask, volume", "time")
IMPROVED = [name for name in cases.DENOISE if "best" in name or name in STACKS]
"""Our own presets may change, if they come no further from the clean image."""


@pytest.mark.parametrize("name", IMPROVED)
def test_what_has_changed_agrees_across_back_ends(backend, name):
    found = cases.denoised(name, backend)
    assert found.dtype == RESULTS[f"denoise {name}"].dtype
    assert_close(found, cases.denoised(name, "numpy"), 1 if found.dtype.kind == "u" else 255e-4)


def test_what_has_changed_is_no_worse():
    """Each image is hardly larger than one patch of a transform, and scatters by most of a dB."""
    flat = [name for name in IMPROVED if name != "time"]
    pairs = [(cases.denoised(name, "cpu"), RESULTS[f"denoise {name}"]) for name in flat]
    gains = [psnr(now, scene(now.shape)) - psnr(then, scene(now.shape)) for now, then in pairs]
    assert np.mean(gains) > -0.02
    assert min(gains) > -1


def test_frames_too_small_to_follow_still_gain_from_each_other():
    """These are a third of a tile wide. `benchmarks.video` compares real clips with the release."""
    alone, clean = denoise(cases.STACK, 15, batch_axis=0), scene(cases.STACK.shape)
    assert psnr(cases.denoised("time", "cpu"), clean) > psnr(alone, clean) + 0.3


@pytest.mark.parametrize("name", [name for name in cases.DENOISE if name not in IMPROVED])
def test_denoise(backend, name):
    assert_as_released(cases.denoised(name, backend), f"denoise {name}")


@pytest.mark.parametrize("name", cases.SPLIT)
def test_split_error(backend, name):
    assert_as_released(cases.split(name, backend), f"split {name}")


@pytest.mark.parametrize("name", cases.DROP_INS)
def test_drop_ins(name):
    assert_as_released(cases.DROP_INS[name](), f"drop-in {name}")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def released(release):
    return json.loads((release / "names.json").read_text())


def test_a_pickled_model_with_cells_opens_whole():
    stored = pickle.loads((RELEASES[1] / "stored.pickle").read_bytes())["varying"]
    model = dataclasses.replace(cases.GRAIN, **cases.VARYING)
    assert (stored, hash(stored), stored.spectrum) == (model, hash(model), ())
    assert np.array_equal(denoise(cases.RGB, stored), denoise(cases.RGB, model))


def test_pickles_open_whole(release, released):
    stored = pickle.loads((release / "stored.pickle").read_bytes())
    assert stored["models"] == [cases.GRAIN, cases.COLOUR_POISSON]
    assert stored["denoisers"].keys() == cases.DENOISERS.keys()
    for name, denoiser in stored["denoisers"].items():
        assert_as_released(denoiser(cases.RGB), f"pickled {name}")
    fields = json.loads(json.dumps(dataclasses.asdict(stored["models"][0])))
    assert fields.items() >= released["model"].items()


def test_every_parameter_keeps_its_name_place_and_default(released):
    now = record.signatures()
    for name, parameters in released["signatures"].items():
        assert set(parameters) <= set(now[name]), name
        positional = [text for text in parameters if " POSITIONAL" in text]
        assert now[name][: len(positional)] == positional, name
        added = set(now[name]) - set(parameters)
        assert not [text for text in added if "_empty" in text], name


@pytest.mark.parametrize(("kind", "find"), [("flags", record.flags), ("json", record.json_keys)])
def test_every_flag_and_json_key_remains(kind, find, released):
    now = find()
    for command, names in released[kind].items():
        assert set(names) <= set(now[command]), command
