"""Clips: `time_axis` with our own presets, and `Denoiser.video`."""

import gc
import itertools
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from skimage import data as photographs

from gpu_nlm import Denoiser, backends, denoise, estimate_noise, split_error
from gpu_nlm.backends import cuda
from gpu_nlm.plan.options import Options
from gpu_nlm.run import cuts, ring_buffers, video
from gpu_nlm.run.engine import Engine

from ..images import SMALL, assert_close, noisy, psnr, scene

OURS = ["fast", "balanced", "high", "best"]
NEAR = {"patch_radius": 1, "search_radius": (1, 2, 2), "prune": np.inf}


def pan(image, speed, frames=9, side=120):
    return np.array([image[100 + t : 100 + t + side, speed * t :][:, :side] for t in range(frames)])


def with_noise(clean, sigma=20, seed=0):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype("f4")


def still(shape, frames, sigma=15):
    return with_noise(np.array([scene(shape)] * frames), sigma)


def streamed(clip, *sigma, **options):
    return np.array(list(Denoiser(*sigma, **options).video(iter(clip))))


@pytest.mark.parametrize("preset", OURS)
@pytest.mark.parametrize(("speed", "gain"), [(0, 2), (3, 1.5), (25, 0.5), (48, -0.05)])
def test_a_pan_is_cleaner_than_frame_by_frame(preset, speed, gain):
    clean = pan(photographs.camera(), speed)
    together, apart = (
        denoise(with_noise(clean), 20, preset=preset, **{axis: 0})
        for axis in ("time_axis", "batch_axis")
    )
    assert psnr(together, clean) > psnr(apart, clean) + gain


def test_the_first_and_last_frames_are_as_clean_as_the_rest():
    clean = np.array([photographs.camera()[100:220, 200:320]] * 9)
    scores = list(map(psnr, denoise(with_noise(clean), 20, time_axis=0), clean))
    assert np.ptp(scores) < 0.4


@pytest.mark.parametrize("preset", OURS)
def test_a_cut_is_as_if_the_scenes_were_clips_of_their_own(preset):
    scenes = [
        with_noise(pan(f(), 2, 5), seed=n)
        for n, f in enumerate([photographs.camera, photographs.grass])
    ]
    denoiser = Denoiser(20, preset=preset, time_axis=0, data_range=255)
    assert np.array_equal(
        denoiser(np.concatenate(scenes)), np.concatenate(list(map(denoiser, scenes)))
    )


def test_frames_that_repeat_are_denoised_as_one_is():
    frame = noisy((40, 50))
    assert_close(denoise(np.array([frame] * 5), 15, time_axis=0)[2], denoise(frame, 15), 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "fast"},
        {"preset": "best"},
        {"preset": "bnlm", "data_range": 255, **SMALL},
        {"preset": "classic", "iterations": 2, **SMALL},
        {"h": 12, "data_range": 255, **SMALL},
        {"h": 9, "strength": 0.5},
        {"adapt": "h", "dtype": "uint8"},
        {"search_radius": (3, 0, 0)},
        {"noise": "rician"},
        {"mosaic": True},
        {"sigma": np.linspace(5, 30, 30 * 41).reshape(30, 41)},
        {"sigma": 0},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("frames", [1, 2, 19])
def test_streaming_gives_what_time_axis_gives(options, frames):
    clip, options = still((30, 41), frames), {"sigma": 15, **options}
    assert np.array_equal(streamed(clip, **options), denoise(clip, time_axis=0, **options))


@pytest.mark.parametrize(
    ("shape", "of_frames", "of_clip"),
    [
        ((20, 21, 3), {}, {}),
        ((3, 20, 21), {"channel_axis": 0}, {"channel_axis": 1}),
        ((2, 20, 21, 3), {"batch_axis": 0, "sigma": [9, 20]}, {"batch_axis": 1, "sigma": [9, 20]}),
        ((3, 20, 21), {"channel_axis": 1, "time_axis": 0}, {"channel_axis": 1}),
    ],
)
def test_axes_are_those_of_a_frame(shape, of_frames, of_clip):
    clip = still(shape, 7).clip(0, 255).astype(">u2")
    results = list(Denoiser(**{"sigma": 15} | of_frames).video(clip))
    assert results[0].dtype == clip.dtype
    assert np.array_equal(results, denoise(clip, **{"sigma": 15, "time_axis": 0} | of_clip))


@pytest.mark.parametrize("sigma", [15, None])
def test_every_back_end_streams_alike(backend, sigma):
    clip = still((20, 24), 9)
    clip[3, 5, 5] = np.nan
    expected = streamed(clip, sigma, backend="numpy", **NEAR)
    assert np.nanstd(expected - clip) > 10
    assert_close(
        *map(np.nan_to_num, (streamed(clip, sigma, backend=backend, **NEAR), expected)), 0.03
    )


def test_device_frames_stay_there(cupy):
    clip = still((20, 24), 4)
    results = Denoiser(15, **NEAR).video(map(cupy.asarray, clip))
    assert_close(
        np.array([frame.get() for frame in results]),
        streamed(clip, 15, backend="cpu", **NEAR),
        0.03,
    )


def test_holes_add_nothing_to_other_frames():
    clip = still((40, 50), 6)
    holes = np.zeros(clip.shape, bool)
    holes[2, 10:20, 10:30] = True
    masked = np.ma.array(np.where(holes, 1e6, clip), mask=holes)
    found = np.ma.array(list(Denoiser(15).video(masked)))
    assert np.array_equal(found.mask, holes)
    expected = denoise(np.where(holes, np.nan, clip), 15, time_axis=0)
    assert_close(found.filled(0), np.nan_to_num(expected), 1e-3)


def test_it_runs_a_few_frames_behind_in_memory_that_does_not_grow():
    buffer, clip, read = np.empty((64, 64), "f4"), still((64, 64), 10), itertools.count(1)

    def endless():
        for frame in itertools.cycle(clip):
            buffer[...] = frame
            next(read)
            yield buffer

    def held_after(count):
        assert len([None for _ in itertools.islice(results, count)]) == count
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    results = Denoiser(preset="fast").video(endless())
    assert psnr(next(results), scene((64, 64))) > 33
    assert next(read) == 6
    tracemalloc.start()
    try:
        assert -held_after(40) + held_after(100) < 10 * buffer.nbytes
    finally:
        tracemalloc.stop()


def test_on_a_gpu_each_frame_is_uploaded_once_and_rounds_overlap(machine):
    clip = still((20, 24), 12).astype("u1")
    cuda.Cuda()
    machine.counts.clear()
    machine.launches.clear()
    results = Denoiser(15, backend="cuda", **NEAR).video(clip)
    next(results)
    assert sum(not stream.idle for stream in {stream for *_, stream in machine.launches}) == 2
    assert len(list(results)) == 11
    assert machine.counts["uploaded"] == machine.counts["downloaded"] == clip.nbytes
    assert machine.counts["waits"] <= 12


@pytest.mark.parametrize(
    ("last", "error", "message"),
    [("junk", TypeError, "frame 3 is not numeric"), (np.ones((9, 9)), ValueError, "Frame 3 is")],
)
def test_a_bad_frame_ends_the_clip_after_those_before_it(last, error, message):
    clip = still((20, 24), 3)
    results = Denoiser(15).video([*clip, last])
    assert np.array_equal(list(itertools.islice(results, 3)), denoise(clip, 15, time_axis=0))
    with pytest.raises(error, match=message):
        next(results)


def test_no_frames_and_frames_that_are_volumes():
    assert list(Denoiser().video([])) == []
    with pytest.raises(ValueError, match="A frame needs 2 spatial axes"):
        next(Denoiser().video([np.ones((9, 9, 9))]))


def test_the_level_holds_within_a_scene_and_changes_with_it():
    clean = [pan(f(), 1, 12) for f in (photographs.camera, photographs.coins, photographs.moon)]
    sigmas = np.repeat([4.0, 20, 9], 12)
    sigmas[17] = 28  # One odd frame is no scene.
    clip = with_noise(np.concatenate(clean), sigmas[:, None, None])
    outcomes = video.stream(Engine(Options()), Options(), clip)
    found = np.reshape([outcome.measurements.noise["sigma"][0] for outcome in outcomes], (3, 12))
    assert np.ptp(found, 1).tolist() == [0, 0, 0]
    assert found[:, 0] == pytest.approx([4, 20, 9], rel=0.1)


@pytest.mark.parametrize("sigma", [2, 6, 15])
def test_differences_between_frames_tell_noise_from_texture(sigma):
    clip = with_noise(np.array([photographs.grass()[:128, :128]] * 4), sigma)
    model = estimate_noise(clip, time_axis=0)
    assert model.sigma == pytest.approx(sigma, rel=0.04)
    assert estimate_noise(da.from_array(clip, (2, 64, 64)), time_axis=0) == model


def test_blocks_and_chunks_are_as_the_whole(monkeypatch):
    clip = with_noise(np.tile(pan(photographs.camera(), 7, 8)[:, :30], 7))
    denoiser = Denoiser(20, preset="fast", time_axis=0, backend="cpu")
    whole = denoiser(clip)
    assert np.array_equal(denoiser(da.from_array(clip, (4, 30, 333))).compute(), whole)
    monkeypatch.setattr(backends.interface.Backend, "budget", lambda *_: 400_000)
    assert np.array_equal(denoiser(clip, out=clip), whole)


def test_the_error_of_a_clip_is_split_with_its_own_weights():
    clean = pan(photographs.camera()[:, 220:], 2, 5, 48).astype(float)
    split = split_error(clean, with_noise(clean), 20, time_axis=0)
    assert_close(split.denoised, denoise(with_noise(clean), 20, time_axis=0), 1e-3)
    flat = split_error(np.full(clean.shape, 9.0), with_noise(clean), 20, time_axis=0)
    assert (flat.mae_cd, split.mae_cd > 0.3) == (pytest.approx(0, abs=1e-4), True)


def test_a_steady_clip_is_surveyed_every_few_frames_and_at_once_at_a_cut(monkeypatch):
    surveyed, real = [], cuts.Cuts.surveyed
    monkeypatch.setattr(cuts.Cuts, "surveyed", lambda *given: surveyed.append(real(*given)))
    rng, sigmas = np.random.default_rng(0), np.repeat([6, 20], [31, 29])
    frames = (rng.normal(128, sigma, (96, 192)) for sigma in sigmas)
    options = Options(preset="fast")
    found = [
        o.measurements.noise["sigma"][0] for o in video.stream(Engine(options), options, frames)
    ]
    assert found == pytest.approx(sigmas, rel=0.1)
    assert len(surveyed) <= 8


@pytest.mark.parametrize(("speed", "surveys"), [(0, range(2, 4)), (6, range(8, 16))])
def test_a_level_map_is_measured_again_as_the_picture_moves(monkeypatch, speed, surveys):
    surveyed, real = [], cuts.Cuts.surveyed
    monkeypatch.setattr(cuts.Cuts, "surveyed", lambda *given: surveyed.append(real(*given)))
    rng, is_loud = np.random.default_rng(0), np.arange(384) < 192
    frames = (
        np.roll(rng.normal(100 + 60 * is_loud, 3 + 12 * is_loud, (96, 384)), speed * n, 1)
        for n in range(40)
    )
    options = Options(preset="fast", noise="gaussian")
    assert len(list(video.stream(Engine(options), options, frames))) == 40
    assert len(surveyed) in surveys


def test_a_round_waits_for_the_uploads_on_other_streams(machine, monkeypatch):
    """Every other round is made to overtake the one before it."""
    send_back, rounds = ring_buffers.DeviceRingBuffer.send_back, itertools.count()

    def overtaking(buffer, results):
        stream, receive = cuda.cupy().cuda.get_current_stream(), send_back(buffer, results)
        if next(rounds) % 2:
            stream.synchronize()
        return receive

    monkeypatch.setattr(ring_buffers.DeviceRingBuffer, "send_back", overtaking)
    clip, given = noisy((7, 12, 16)).astype("f4"), {"h": 12, "data_range": 255, **NEAR}
    expected = denoise(clip, 15, time_axis=0, backend="cpu", **given)
    assert_close(streamed(clip, 15, backend="cuda", **given), expected, 0.03)
