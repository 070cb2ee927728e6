"""Files of catalogues and of stamps, read and written a piece at a time."""
