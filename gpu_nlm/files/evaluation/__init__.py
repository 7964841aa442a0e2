"""Scores settings against a clean picture."""
