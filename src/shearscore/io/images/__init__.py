"""Files of images, read a few stamps or cut-outs at a time."""
