"""Whole survey images in three steps: a ``Scene``, its ``Rendering``, and a noisy ``Field``."""
