"""The kernel variants that the presets use."""

from gpu_nlm import NoiseModel
from gpu_nlm.backends.cuda import plan
from gpu_nlm.methods import passes, presets
from gpu_nlm.options import CHOICES

LEVELS = (5, 20, 28, 33, 40, 50, 70, 100)
"""One in each row of every table."""


def preset_launches(device):
    """{description: launches}, for every preset on gray and RGB images."""
    found = {}
    for preset in CHOICES["preset"]:
        for channels, colour in ((1, "gray"), (3, "RGB")):
            for level, correlation in [*((level, 0) for level in LEVELS), (5, 0.6)]:
                settings = presets.look_up(
                    preset,
                    level,
                    channels,
                    None,
                    NoiseModel("gaussian", 1, correlation=correlation),
                )
                method = passes.build(settings, 1, 1, 0, correlation)
                patch, window = (
                    2 * radii[1] + 1 for radii in (settings.patch_radius, settings.search_radius)
                )
                if settings.search == "tree":
                    found[f"{preset} {colour}"] = plan.leaf_launches(method.nlm)
                    continue
                launches = plan.launches(method.nlm, channels, 0, device)
                if settings.refinement:
                    launches += plan.wiener_launches(method.threshold) + plan.wiener_launches(
                        method.wiener
                    )
                    launches += plan.launches(method.last.nlm, channels, channels, device)
                found[f"{preset} {colour} {patch}x{patch} {window}x{window}"] = launches
    return found
