"""Models of noise: how they are measured, and how each is made to look white."""
