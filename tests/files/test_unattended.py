"""Stored models, records, resuming, logs and dry runs."""

import itertools
import json
import os

import numpy as np
import pytest
import tifffile
from PIL import Image

from gpu_nlm import NoiseModel, __version__, denoise, denoise_file, estimate_noise, io
from gpu_nlm.files import chunked
from gpu_nlm.files.checkpoints import Checkpoint, last_change

from ..command import command
from ..images import SMALL, noisy, portrait
from ..io.test_files import opened
from .folders import ENDINGS, GRAY, QUICK, contents, make, save

NO_PLACE = (".npy", ".bmp", ".gif", ".jxl", ".jp2", ".j2k", ".y4m")
FULL = NoiseModel(
    "poisson",
    12.345678901234,
    channel_sigma=(1, 2, 3),
    gain=(1 / 3,) * 3,
    offset=-7,
    variation=[[[0.5, 1.5], [1, 1]]],
    backdrop=True,
    spectrum=np.linspace(0.1, 3, 108).reshape(3, 6, 6).tolist(),
)


@pytest.mark.parametrize("model", [NoiseModel("gaussian", 0), FULL])
def test_a_saved_model_comes_back_whole(tmp_path, model):
    model.save(path := tmp_path / "model.json")
    assert (NoiseModel.load(path), json.loads(path.read_text())["version"]) == (model, 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens_as_editors_save_it(tmp_path, encoding):
    text = (
        '{"sigma": 20, "version": 1,\r\n\t"kind": "poisson", "gain": 2, "offset": [-1.5e2]}\r\n\r\n'
    )
    (tmp_path / "m.json").write_bytes(text.encode(encoding))
    assert NoiseModel.load(tmp_path / "m.json") == NoiseModel("poisson", 20, gain=2, offset=-150)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('"sigma": 5,', "not JSON .*line 1"),
        ('"sigma": "5"', '"sigma" must be a number'),
        ('"sigma": 5, "sigma": 6', "twice"),
        ('"sigma": 5, "gian": 1', 'Did you mean "gain"'),
        ('"sigma": 5, "mosaic": "false"', "true or false"),
        ('"sigma": 5, "spectrum": [1]', "grids"),
        ('"sigma": NaN', "finite"),
        ('"gain": 1', 'needs one object with "version"'),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(tmp_path, more, words):
    (tmp_path / "m.json").write_text(f'{{"version": 1, "kind": "gaussian", {more}}}')
    with pytest.raises(ValueError, match=f"m.json is no noise model: .*{words}"):
        NoiseModel.load(tmp_path / "m.json")


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "m.json").write_text('{"version": 2, "kind": "gaussian", "sigma": 5}')
    with pytest.raises(ValueError, match="format version is 2"):
        NoiseModel.load(tmp_path / "m.json")


def test_small_frames_pool_to_the_cameras_model(backend, tmp_path):
    rng, light = np.random.default_rng(0), portrait()[..., 1] - 20
    for number in range(200):
        top, left, side = *rng.integers(440, size=2), 48 + 16 * (number % 2)
        counts = 3 * rng.poisson(light[top : top + side, left : left + side] / 2) + 100
        save(tmp_path / "in" / f"{number}.png", counts.astype("u2"))
    arguments = "estimate", tmp_path / "in", "-o", tmp_path / "m.json"
    assert "poisson" in command(*arguments).stdout
    model = NoiseModel.load(tmp_path / "m.json")
    assert (*model.gain, -model.offset[0] / model.gain[0]) == pytest.approx((3, 100), rel=0.15)
    assert "--overwrite" in command(*arguments).stderr

    source, flags = tmp_path / "in" / "0.png", ("--noise-model", tmp_path / "m.json")
    command("denoise", source, "-o", tmp_path / "a.png", *flags, "--backend", backend)
    expected = denoise(np.array(opened(source)), model, backend=backend)
    assert np.array_equal(opened(tmp_path / "a.png"), expected)


def test_unlike_inputs_are_not_pooled_in_silence_and_no_picture_is_written_over(tmp_path):
    files = save(tmp_path / "a.png"), save(tmp_path / "b.png", np.dstack([GRAY] * 3))
    result = command("estimate", *files, "-o", tmp_path / "m.json")
    assert (result.exit_code, "b.png: It is 3-channel" in result.stderr) == (1, True)
    assert command("estimate", files[0], "-o", files[1], "--overwrite").exit_code == 2


def test_a_png_records_the_version_the_settings_and_the_model_once(tmp_path):
    source = save(tmp_path / "a.png")
    denoise_file(source, source, 1, overwrite=True)
    before = np.array(opened(source))
    denoise_file(source, source, overwrite=True, strength=0.5)
    with Image.open(source) as image:
        run, model = image.text["gpu-nlm"].split("; noise model ")
    assert (f"gpu-nlm {__version__} [" in run, run.endswith("] strength=0.5")) == (True, True)
    assert json.loads(model)["sigma"] == pytest.approx(estimate_noise(before).sigma, rel=1e-4)
    assert source.read_bytes().count(b"Denoised by") == 1


@pytest.mark.parametrize("ending", [".png", ".jpg", ".tif", ".webp", ".ppm"])
def test_a_record_is_not_taken_for_the_users_metadata(tmp_path, ending):
    picture = io.read(make(tmp_path / f"a{ending}"))
    assert (picture.text, picture.xmp, picture.notes) == ({}, None, [])


def test_a_tiffs_own_history_is_kept(tmp_path):
    tifffile.imwrite(source := tmp_path / "a.tif", GRAY, extratags=[(37395, 2, 0, "Scanned", True)])
    for sigma in (5, 6):
        denoise_file(source, source, sigma, overwrite=True, **SMALL)
    with tifffile.TiffFile(source) as tiff:
        own, record = tiff.pages.first.tags[37395].value.split("\n")
    assert (own, "sigma=6.0" in record) == ("Scanned", True)


@pytest.mark.parametrize("ending", ENDINGS)
def test_resuming_passes_over_only_what_is_up_to_date(tmp_path, ending):
    source, target = make(tmp_path / f"in{ending}"), tmp_path / "out" / f"a{ending}"
    arguments = "denoise", source, "-o", target, *QUICK, "--resume"

    def is_done_again(why, *flags):
        before, refused = contents(target.parent), command(*arguments, *flags)
        assert (refused.exit_code, why in refused.stderr) == (1, True), refused.output
        assert contents(target.parent) == before
        redone = command(*arguments, *flags, "--overwrite")
        assert (redone.exit_code, why in redone.stderr) == (0, True)
        assert "1 already there" in command(*arguments, *flags).stdout

    assert command(*arguments).exit_code == 0
    assert "1 already there" in command(*arguments, "--overwrite", "--threads", 1).stdout
    for file in target.parent.rglob("*"):
        os.utime(file, ns=(0, last_change(source)[0] - 10**10))
    is_done_again("is older than its input")
    if target.is_file():
        target.write_bytes(b"")
        is_done_again("is empty")
    if ending not in NO_PLACE:
        is_done_again("was made with other settings", "--strength", 0.5)


def test_resuming_in_place_denoises_each_file_once(tmp_path):
    for name in "ab":
        save(tmp_path / f"{name}.png")
    arguments = "denoise", *QUICK, "--overwrite", "--resume"
    command(*arguments, tmp_path / "a.png", "-o", tmp_path / "a.png")
    assert "1 written, 1 already" in command(*arguments, tmp_path, "-o", tmp_path).stdout
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


@pytest.mark.parametrize("ending", [".zarr", ".h5"])
@pytest.mark.parametrize("change", ["nothing", "settings", "input"])
def test_a_stopped_store_goes_on_from_its_finished_chunks(tmp_path, monkeypatch, ending, change):
    monkeypatch.setattr(chunked, "LEAST_PIXELS", 1)
    source, filtered, real = make(tmp_path / f"in{ending}"), [], chunked._filter
    whole, target = (tmp_path / folder / f"out{ending}" for folder in "ab")
    options, ticks = {"threads": 1, **SMALL}, itertools.count()

    def stop(*_):
        if next(ticks) == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        denoise_file(source, target, 9 if change == "settings" else 15, progress=stop, **options)
    assert not target.exists()
    with next(target.parent.glob(".*/journal")).open("a") as journal:
        journal.write("half a li")
    if change == "input":
        os.utime(source / "zarr.json" if source.is_dir() else source)
    denoise_file(source, whole, 15, **options)
    monkeypatch.setattr(chunked, "_filter", lambda *given: filtered.append(real(*given)))
    denoise_file(source, target, 15, **options)
    assert len(filtered) <= 5 if change == "nothing" else len(filtered) == 12
    assert contents(target.parent) == contents(whole.parent)


def test_a_journals_last_line_does_not_count_if_a_kill_cut_it_short(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "journal").write_text("job\n3\n1")  # That was to be piece 12.
    resumed = Checkpoint(tmp_path, "job")
    assert ("3" in resumed, "1" in resumed) == (True, False)
    resumed.add("4")
    assert "4" in Checkpoint(tmp_path, "job")


def test_several_batch_axes_of_a_store(tmp_path):
    import zarr

    image = noisy((2, 20, 3, 22))
    zarr.create_array(tmp_path / "a.zarr", data=image, chunks=(2, 8, 2, 22))
    flags = "--batch-axis", "0,2", "--sigma", 15, "--data-range", 255
    assert command("denoise", tmp_path / "a.zarr", "-o", tmp_path / "b.zarr", *flags).exit_code == 0
    expected = denoise(image, 15, batch_axis=(0, 2), data_range=255)
    assert np.array_equal(zarr.open_array(tmp_path / "b.zarr")[:], expected)


@pytest.fixture
def folder(tmp_path):
    for name in ("kept.png", 'new\n"é.png'):
        save(tmp_path / "in" / name)
    (tmp_path / "in" / "bad.png").write_text("junk")
    (tmp_path / "in" / "notes.txt").touch()
    save(tmp_path / "out" / "kept.png")
    return "denoise", tmp_path / "in", "-o", tmp_path / "out", "--resume", "--log", tmp_path / "log"


def test_the_log_has_a_line_for_each_file_and_grows(tmp_path, folder):
    assert command(*folder, "-q").exit_code == 1
    lines = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    found = {os.path.basename(line["inputs"][0]): line for line in lines}
    assert {name: line["status"] for name, line in found.items()} == {
        "kept.png": "kept",
        'new\n"é.png': "written",
        "bad.png": "failed",
        "notes.txt": "skipped",
    }
    assert found['new\n"é.png']["noise"]["sigma"] == pytest.approx(15, rel=0.2)
    assert "not a PNG" in found["bad.png"]["reason"]
    command(*folder)
    assert len((tmp_path / "log").read_text().splitlines()) == 8


def test_a_dry_run_lists_the_work_and_writes_nothing(tmp_path, folder):
    before, result = contents(tmp_path), command(*folder, "--dry-run")
    assert (result.exit_code, contents(tmp_path)) == (0, before)
    assert [line.split()[1] for line in result.stdout.splitlines()[:3]] == [
        "write",
        "keep",
        "write",
    ]
    assert "Dry run: 2 to write, 1 already there" in result.stdout
