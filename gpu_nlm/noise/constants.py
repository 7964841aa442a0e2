"""The noise estimate's tuned numbers. Levels are variances.

`python -m benchmarks.tune_noise` fits the weights of its small networks, and with `--vary`
shows what any other number here does to the gains.
"""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np

_STORED = json.loads(Path(__file__).with_name("weights.json").read_text())
WEIGHTS = {name: [np.array(layer, "f4") for layer in layers] for name, layers in _STORED.items()}

TUNED = SimpleNamespace(
    # Which tiles count. These are shares of a tile's pixels, and then of an image's tiles.
    least_valid=0.6,
    most_clipped=0.01,
    most_ties=0.35,
    most_repeats=0.97,
    mostly_drawn=0.4,
    least_inside=0.25,
    # The level.
    flat_width=1.45,  # How far the middle rings of pure noise scatter.
    over_top=1.9,  # Noise is at most this many times a tile's top ring,
    over_calm=20,  # and its calmest block.
    falling=((1.3, 2.6), (0.5, 4.5)),  # By its slope, how fast a falling spectrum is no noise.
    paper=0.7,  # Text has a calmest block under this share of what noise has.
    skewed=0.15,  # Its mean lies this far from the middle of a tile's span.
    edges=14,  # So have edges in a smooth picture, whose lowest ring is this many times the next.
    unsure=0.3,  # A tile with a smaller share of noise says nothing of it.
    doubtful=(1.9, 5.0),  # The flattest tiles' lower ring over their top one.
    # The spectrum.
    fewest_tiles=16,
    calm_width=1.4,  # Calm tiles lie within this of the first quantile, and between the others.
    calm_shares=(0.05, 0.08, 0.4),
    confident=(0.24, 0.85),  # From the network's answer to the confidence.
    camera=1.2,  # Added to its logit where two logarithms pass these:
    in_colours=(-1.2, -0.8),  # the colours' share of the coarse grain,
    coarser=(0.3, 0.5),  # and that over their share of the fine.
    codec=2.0,  # Added in a clip,
    faint=(0.015, 0.025),  # where the noise is under these shares of the range.
    levelling=(1.1, 0.6),  # Two steps down in frequency may rise by these times the one before,
    free_rise=(0.15, 1.5, 1.5),  # and by these logarithms: colours may have coarse blotches.
    shading=1.3,
    shared=2.0,  # Colours with under 1 / this of the white floor do not get all of it.
    unlike_white=0.1,  # The least departure from white, beyond this many times that by chance:
    chance=1.6,
    # The level map, in multiples of the floor.
    louder=2.0,
    quieter=3.0,
    region=0.02,  # The share of tiles that must be either.
    pure_if_loud=(0.7, 0.9),
    least_of_ceiling=0.15,  # Of the most that a quiet tile can hold, the least that it does.
    far_under=400,  # The squared step down to padding that needs no level of its own.
    tolerance=0.65,  # In octaves, how far a pure tile's cell may be from its own level.
    coarse=0.15,  # Noise that is further from white is held to these two:
    over_peers=1.4,
    over_floor=6.0,
    flattened=2.0,  # It is at least this many times a tile's variance, up to the floor.
    # The stabiliser.
    pure=0.78,  # The share of noise from which a tile counts as nothing else.
    rise=2.5,  # From dark to bright.
    raw_rise=1.3,
    better_fit=0.65,  # A curve's misfit, over that of one level,
    most_misfit=0.3,  # and as a mean logarithm.
    most_lifted=0.02,  # As a share of the range.
    speckle_margin=0.35,
    dark_tail=0.58,  # A mean this high in its tile's span shows that a logarithm was taken.
    few_photons=4,
    # Mosaics and outliers: a ratio in a tile, and the share of tiles that must pass it.
    periodic=0.7,
    periodic_tiles=0.15,
    outlier_reach=110,
    outlier_tiles=0.05,
    # Clips.
    least_in_a_clip=0.013**2,  # Of the range. Less would stop textured frames from matching.
    pure_in_a_clip=(0.3, 0.5),
    calmer=0.42,  # A difference with less of its tile's power shows a picture that stands still,
    frozen=0.6,  # unless it has this share of ties.
    least_still=0.35,
    new_level=1.25,  # Ratios of sigmas: between frames that are alike,
    overlooked=3.0,  # of a dip between two frames that is not believed,
    odd_frame=1.5,  # of a single frame that gets its own,
    drift=1.05,  # and before a level that is held moves.
)
