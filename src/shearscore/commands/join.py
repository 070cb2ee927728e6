"""``shearscore join``."""

from argparse import Namespace

from shearscore.catalog.shards import join
from shearscore.files import check_output
from shearscore.io.tables.files import check_name, open_catalog, write_catalog


def run(given: Namespace) -> None:
    check_output(given.output, *given.shards)
    check_name(given.output)
    shards = {str(path): open_catalog(path) for path in given.shards}
    write_catalog(given.output, join(shards))
    print(f"wrote {sum(shard.length for shard in shards.values())} rows to {given.output}")
