"""What the tests and the benchmarks share: made-up scenes, real pairs, and pretend GPUs."""
