"""The kernel variants that the presets use."""

import itertools

import numpy as np

from gpu_nlm import NoiseModel
from gpu_nlm.backends.actions import Filter, Smoothed, Tree, Wiener
from gpu_nlm.backends.cuda import groups, launches
from gpu_nlm.backends.groups import Groups
from gpu_nlm.plan import fusing, planner
from gpu_nlm.plan.options import CHOICES, Options
from gpu_nlm.run.call import borrow_call
from gpu_nlm.run.measure import measure

LEVELS = (5, 20, 28, 33, 40, 50, 70, 100)
"""One in each row of every table."""


def plan_of(image, guide=None, mask=None, **options):
    call = borrow_call(image, Options(**options), guide, mask)
    (group,) = planner.look_up(call.request, measure(call))
    return fusing.fused(group).plan


def step_launches(step, device):
    """Those whose variants depend on the plan, but for loading and storing."""
    action, channels, shared = step.form
    if isinstance(action, Groups):
        return list(groups.launches_for(action))
    if isinstance(action, Smoothed):
        return [launches.for_smoothed(action)]
    if isinstance(action, Filter):
        return list(launches.for_filter(action, launches.Reads.of(channels, shared), device))
    if isinstance(action, Wiener):
        return [launches.for_wiener(action, not shared, channels[2] > 0, device)]
    return list(launches.for_leaves(action.nlm)) if isinstance(action, Tree) else []


def filter_launches(plan, device):
    return list(dict.fromkeys(one for step in plan.steps for one in step_launches(step, device)))


def preset_launches(device):
    """{description: launches}, for every preset on gray and RGB images, and with a map of sigma."""
    noises = [{"sigma": level} for level in LEVELS]
    noises.append({"noise": NoiseModel("gaussian", 5, correlation=0.6)})
    maps = [{"sigma": np.full((16, 16), level)} for level in (5, 20, 50)]
    found = {}
    for preset, channels in itertools.product(CHOICES["preset"], (1, 3)):
        for noise in noises + maps * (preset in ("fast", "balanced", "high", "best")):
            plan = plan_of(np.zeros((16, 16, channels), "u1"), preset=preset, **noise)
            name = f"{preset} {'gray' if channels == 1 else 'RGB'}"
            for nlm in [step.action for step in plan.steps if isinstance(step.action, Filter)][:1]:
                patch, window = 2 * nlm.patch_radius[1] + 1, 2 * nlm.search_radius[1] + 1
                name += f" {patch}x{patch} {window}x{window}"
            name += ", map" if np.ndim(noise.get("sigma")) else ""
            found[name] = filter_launches(plan, device)
    for preset in ("fast", "balanced", "high", "best"):
        for name, shape in (("volume", (8, 8, 8)), ("16 channels", (2, 2, 16))):
            axis = -1 if shape[0] == 2 else None
            plan = plan_of(np.zeros(shape, "u1"), preset=preset, sigma=20, channel_axis=axis)
            found[f"{preset} {name}"] = filter_launches(plan, device)
    return found
