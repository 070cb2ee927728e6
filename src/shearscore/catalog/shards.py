"""Split a measurement among jobs, and join their catalogues again."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.doubts import as_meta, in_meta, without_doubts
from shearscore.errors import InputError

SHARD_KEY, TOTAL_KEY = "shard", "n_stamps"
"""In the metadata: "I/N" with I from 0, and the stamps in all shards."""


def shard_rows(count: int, shard: tuple[int, int] | None) -> range:
    index, total = shard or (0, 1)
    return range(count * index // total, count * (index + 1) // total)


def join(shards: Mapping[str, Catalog]) -> Iterator[Table]:
    """The chunks of the whole run, from all its shards by their names, in any order."""
    heads = {name: shard.head() for name, shard in shards.items()}
    order = _in_order(heads)
    first = heads[order[0]]
    meta = {
        key: value for key, value in without_doubts(first.meta).items() if key.lower() != SHARD_KEY
    }
    meta |= as_meta(doubt for name in order for doubt in in_meta(heads[name].meta))
    # A text format gives each shard its own width of text, and a mask only if it needs one.
    types = {n: np.result_type(*(head[n].dtype for head in heads.values())) for n in first.colnames}
    masked = {n for n in types if any(hasattr(head[n], "mask") for head in heads.values())}
    for name in order:
        for chunk in shards[name].chunks():
            columns = [chunk[n].astype(dtype) for n, dtype in types.items()]
            yield Table(
                [MaskedColumn(each) if each.name in masked else each for each in columns], meta=meta
            )


def _in_order(heads: Mapping[str, Table]) -> list[str]:
    by_index: dict[int, str] = {}
    first: dict[str, Any] = {}
    for name, head in heads.items():
        settings = {key.lower(): value for key, value in without_doubts(head.meta).items()}
        if SHARD_KEY not in settings:
            raise InputError(f"{name} is not a shard; give the outputs of measure --shard")
        index, total = map(int, settings.pop(SHARD_KEY).split("/"))
        settings |= {"number of shards": total, "columns": head.colnames}
        first = first or settings
        for key in (key for key in first | settings if settings.get(key) != first.get(key)):
            raise InputError(
                f"{name} has {key} {settings.get(key)!r}, and {next(iter(heads))} has "
                f"{first.get(key)!r}; join only the shards of one run"
            )
        if by_index.setdefault(index, name) != name:
            raise InputError(f"{by_index[index]} and {name} are both shard {index}; drop one")
    if missing := [index for index in range(total) if index not in by_index]:
        raise InputError(
            f"{len(missing)} of the {total} shards are missing, the first being {missing[0]}; "
            f"measure it with --shard {missing[0]}/{total}"
        )
    return [by_index[index] for index in range(total)]
