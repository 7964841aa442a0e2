"""Settings of the cosine estimate. `python -m benchmarks.tune_shrinking` searches from these."""

# fmt: off
SHRINKING: dict[str, dict[str, dict[str, float]]] = {
    "fast": {
        "white": {"threshold": 12.6, "chroma": 1.5, "tilt": 0.85, "floor": 0.0, "blotches": 0.0, "kept": 0.2, "h": 0.45, "center": 0.3, "falloff": 1.0},
        "fine": {"threshold": 12.6, "chroma": 1.5, "tilt": 0.85, "floor": 0.0, "blotches": 0.0, "kept": 0.2, "h": 0.45, "center": 0.3, "falloff": 1.0},
        "faint": {"threshold": 18.72, "chroma": 1.8, "tilt": 2.35, "floor": 0.3, "blotches": 2.4, "kept": 0.2, "h": 1.977, "center": 0.07, "falloff": 1.0},
        "loud": {"threshold": 16, "chroma": 2.3, "tilt": 1, "floor": 0.02, "blotches": 0.3, "kept": 0.1, "h": 0.6, "center": 0.3, "falloff": 1.0},
    },
    "balanced": {
        "white": {"threshold": 10.5, "chroma": 1.5, "tilt": 1.35, "floor": 0.0, "blotches": 0.0, "kept": 0.1, "h": 0.47, "center": 0.3, "falloff": 1.0},
        "fine": {"threshold": 9.4, "chroma": 1.5, "tilt": 1.3, "floor": 0.0, "blotches": 0.0, "kept": 0.12, "h": 0.87, "center": 0.3, "falloff": 0.47},
        "faint": {"threshold": 17, "chroma": 1.8, "tilt": 2.35, "floor": 0.75, "blotches": 1.8, "kept": 0.3, "h": 1.7, "center": 0.035, "falloff": 1.0},
        "loud": {"threshold": 11.7, "chroma": 2.8, "tilt": 1.2, "floor": 0.0, "blotches": 0.25, "kept": 0.06, "h": 0.76, "center": 0.3, "falloff": 0.7},
    },
    "high": {
        "white": {"threshold": 7.28, "chroma": 1.5, "tilt": 1.35, "floor": 0.0, "blotches": 0.0, "kept": 0.1, "h": 0.399, "center": 0.3, "falloff": 1.0, "ridge": 0.7, "step": 1.6},
        "fine": {"threshold": 6.51, "chroma": 1.5, "tilt": 1.3, "floor": 0.0, "blotches": 0.0, "kept": 0.12, "h": 0.739, "center": 0.3, "falloff": 0.47, "ridge": 0.7, "step": 1.6},
        "faint": {"threshold": 10.2, "chroma": 1.8, "tilt": 2.35, "floor": 0.75, "blotches": 1.8, "kept": 0.3, "h": 1.02, "center": 0.035, "falloff": 1.0, "ridge": 2, "step": 2.0},
        "loud": {"threshold": 10.53, "chroma": 2.8, "tilt": 1.2, "floor": 0.0, "blotches": 0.25, "kept": 0.06, "h": 0.646, "center": 0.3, "falloff": 0.7, "ridge": 0.7, "step": 2.0},
    },
    "best": {
        "white": {"threshold": 7.28, "chroma": 1.5, "tilt": 1.35, "floor": 0.0, "blotches": 0.0, "kept": 0.1, "h": 0.399, "center": 0.3, "falloff": 1.0, "ridge": 0.7, "step": 1.3},
        "fine": {"threshold": 6.51, "chroma": 1.5, "tilt": 1.3, "floor": 0.0, "blotches": 0.0, "kept": 0.12, "h": 0.739, "center": 0.3, "falloff": 0.47, "ridge": 0.7, "step": 1.3},
        "faint": {"threshold": 10.2, "chroma": 1.8, "tilt": 2.35, "floor": 0.75, "blotches": 1.8, "kept": 0.3, "h": 1.02, "center": 0.035, "falloff": 1.0, "ridge": 2, "step": 2.0},
        "loud": {"threshold": 10.53, "chroma": 2.8, "tilt": 1.2, "floor": 0.0, "blotches": 0.25, "kept": 0.06, "h": 0.646, "center": 0.3, "falloff": 0.7, "ridge": 0.7, "step": 2.0},
    },
}
# fmt: on
