"""Commands that measure what docs/benchmarks.md reports. Run as `python -m benchmarks.NAME`."""
