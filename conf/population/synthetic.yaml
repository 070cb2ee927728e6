name: synthetic
size: 37000
