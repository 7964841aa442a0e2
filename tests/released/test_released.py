"""What a release offered still works. The papers' results are pinned, and ours have floors."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from gpu_nlm import Denoiser, denoise

from ..images import assert_close, scene
from . import cases, record

FOLDER = Path(__file__).parent / "cd90216"
RELEASES = [FOLDER, FOLDER.with_name("f394856")]
with np.load(FOLDER / "results.npz") as archive:
    RESULTS = dict(archive)


def assert_as_released(found, name):
    assert_alike(found, RESULTS[name])


def assert_alike(found, expected):
    assert found.dtype == expected.dtype
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    values = np.nan_to_num(expected, nan=np.nanmean(expected)).astype(float)
    tolerance = 1e-4 * np.ptp(values)
    if expected.dtype.kind != "f" or expected.dtype == np.float16:
        # A value within the tolerance may round the other way, but few lie so near a boundary.
        assert np.mean(found != expected) < 0.01
        tolerance = np.spacing(expected) if expected.dtype.kind == "f" else 1
    assert_close(np.nan_to_num(found), np.nan_to_num(expected), tolerance)


PAPERS = ("classic", "ipol", "bnlm", "texture")
PINNED = [name for name, (_, given) in cases.DENOISE.items() if given.get("preset") in PAPERS]
OURS = [name for name in cases.DENOISE if name not in PINNED]


def error_of(result):
    """What is left beside the clean scene, in whatever units and from whatever zero."""
    known = np.isfinite(result)
    values = result[known].astype(float)
    terms = np.column_stack([scene(result.shape)[known], np.ones(len(values))])
    values -= values.mean()
    return np.std(values - terms @ np.linalg.lstsq(terms, values)[0])


def assert_about_as_clean(found, name):
    """These images are hardly larger than one patch, and scatter by about a dB."""
    assert (found.dtype, found.shape) == (RESULTS[name].dtype, RESULTS[name].shape)
    assert np.array_equal(np.isnan(found), np.isnan(RESULTS[name]))
    assert 20 * np.log10(error_of(found) / error_of(RESULTS[name])) < 1.25


@pytest.mark.parametrize("name", PINNED)
def test_a_papers_preset_gives_what_it_gave(backend, name):
    assert_as_released(cases.denoised(name, backend), f"denoise {name}")


@pytest.mark.parametrize("name", OURS)
def test_our_presets_stay_over_their_floor(name):
    assert_about_as_clean(cases.denoised(name, "numpy"), f"denoise {name}")


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("name", OURS)
def test_our_presets_agree_across_back_ends(backend, name):
    assert_alike(cases.denoised(name, backend), cases.denoised(name, "numpy"))


@pytest.mark.parametrize("name", cases.SPLIT)
def test_split_error(backend, name):
    found = cases.split(name, backend)
    assert_alike(found, cases.split(name, "numpy"))
    assert found[:2].sum(0).mean() < 1.1 * RESULTS[f"split {name}"][:2].sum(0).mean()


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
        assert np.array_equal(denoiser(cases.RGB), Denoiser(**cases.DENOISERS[name])(cases.RGB))
        assert_about_as_clean(denoiser(cases.RGB), f"pickled {name}")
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
