"""Files of catalogues, read and written a chunk at a time."""
