"""Runs the product's CUDA path on a machine with no GPU. docs/architecture.md says how."""
