"""Read an offline W&B run back from its transaction log, which is in LevelDB's log format."""

import json
import struct
from dataclasses import dataclass

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7
WHOLE, LAST = 1, 4


@dataclass
class Run:
    records: list

    def of(self, kind):
        return [getattr(record, kind) for record in self.records if record.HasField(kind)]

    @property
    def info(self):
        return self.of("run")[0]

    @property
    def config(self):
        return {item.key: json.loads(item.value_json) for item in self.info.config.update}

    @property
    def exit_code(self):
        (record,) = self.of("exit")
        return record.exit_code

    @property
    def history(self):
        """Each metric's values, in order."""
        values = {}
        for row in self.of("history"):
            for item in row.item:
                values.setdefault(item.key or item.nested_key[0], []).append(
                    json.loads(item.value_json)
                )
        return values


def read_runs(folder):
    return [
        _read(path)
        for path in sorted(folder.rglob("run-*.wandb"))
        if "latest-run" not in path.parts
    ]


def _read(path):
    data, at, pending, records = path.read_bytes(), HEADER, b"", []
    while at + HEADER <= len(data):
        if BLOCK - at % BLOCK < HEADER:
            at += BLOCK - at % BLOCK
            continue
        _, size, kind = struct.unpack_from("<IHB", data, at)
        pending += data[at + HEADER : at + HEADER + size]
        at += HEADER + size
        if kind in (WHOLE, LAST):
            records.append(Record.FromString(pending))
            pending = b""
    return Run(records)
