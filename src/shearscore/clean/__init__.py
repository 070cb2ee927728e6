"""Finding and repairing defects, and removing the sky."""
