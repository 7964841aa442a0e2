"""Commands that measure what docs/benchmarks.md reports. Run each as `python -m benchmarks.NAME`."""
