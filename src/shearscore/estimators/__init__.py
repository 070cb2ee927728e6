"""Smooth functions from prepared pixels to a spin-2 shape, and their files."""
