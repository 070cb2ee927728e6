# Also the catalogue's magnitude and half-light radius.
spin0: intrinsic
sigma: 0.6
