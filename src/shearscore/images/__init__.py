"""Pixels with their PSF, noise, mask and WCS, checked once. Nothing here reads a file."""
