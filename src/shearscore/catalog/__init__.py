"""Catalogues in memory: their columns, rows, chunks, frames and shards."""
