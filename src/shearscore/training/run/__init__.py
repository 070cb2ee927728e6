"""A run: its folder, its stages, its devices and its tracking."""
