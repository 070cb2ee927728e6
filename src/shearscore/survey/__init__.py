"""Measure all the images of a manifest on a Dask cluster, and keep each source once."""
