"""OC20's splits at their real sizes, from a few real records that are repeated under new ids."""

import struct
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import lmdb

from segnn_ocp.data.formats.lmdb_file import LmdbFile, lmdb_writer
from segnn_ocp.data.formats.records import encode

_MARK = 0x12345678  # an id that a pickle holds as four bytes


def _pickled(number: int) -> bytes:
    return b"J" + struct.pack("<i", number)


def templates(source: Path, with_edges: bool) -> list[tuple[bytes, bytes, int]]:
    """Each record, the bytes of its id within it, and its count of atoms."""
    structures = list(LmdbFile(source))
    if not with_edges:
        return [
            (encode(replace(s, id=str(_MARK))), _pickled(_MARK), len(s.numbers)) for s in structures
        ]
    with (
        lmdb.open(str(source), subdir=False, readonly=True, lock=False) as environment,
        environment.begin() as reading,
    ):
        records = [
            (reading.get(b"%d" % s.index), _pickled(int(s.id)), len(s.numbers)) for s in structures
        ]
    return [
        (record, mark, atoms)
        for record, mark, atoms in records
        if record and record.count(mark) == 1
    ]


def write_split(path: Path, records: Sequence[tuple[bytes, bytes, int]], count: int) -> None:
    if path.exists():
        return
    with lmdb_writer(path) as writer:
        for number in range(count):
            record, mark, atoms = records[number % len(records)]
            writer.add_encoded(record.replace(mark, _pickled(number)), atoms)
