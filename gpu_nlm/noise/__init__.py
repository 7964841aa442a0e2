"""Models of noise: how they are measured, and the table that a plan reads."""
