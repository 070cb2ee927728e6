"""The kernel's driver for stamps: batches, centres and flags."""
