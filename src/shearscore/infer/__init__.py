"""Inference from catalogues of shapes and responses. Nothing here sees a pixel."""
