"""The kernel's driver for whole images: cells, bands and peaks."""
