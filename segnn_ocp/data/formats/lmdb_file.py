"""LMDB files: OC20's pickled records under the keys b"0", b"1", ..., or the rows of an ASE
database.
"""

import errno
import io
import os
import pickle
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary
from zipfile import BadZipFile

import lmdb
import numpy as np
from ase import Atoms

from ...errors import DataWarning, UserError, one_line
from ...storage import unpickle
from ...storage.atomic import atomic_path
from ...structures.structure import Structure
from .aselmdb import decode_row
from .databases import repeated_names, row_atoms, row_name
from .records import decode, encode, from_frame

FORMAT_VERSION = 1
_TYPICAL_ATOMS = 80
_CHECKED_BYTES = 2**32
_READS_PER_MAPPING = 1_000


class _Handle:
    def __init__(self, path: Path) -> None:
        status = path.stat()
        size = status.st_size
        self.identity = (status.st_dev, status.st_ino)
        if not size:
            raise UserError(f"{path} is empty.")
        self.path = path.absolute()
        self.process = os.getpid()
        self.reads = 0
        self.readers = 0
        self.environment = self._open()
        # Reading a page beyond the end of the file would kill the process with SIGBUS.
        if (self.environment.info()["last_pgno"] + 1) * self.environment.stat()["psize"] > size:
            self.environment.close()
            raise UserError(f"{path} is truncated; copy or download it again.")

    def _open(self) -> lmdb.Environment:
        status = self.path.stat()
        if (status.st_dev, status.st_ino) != self.identity:
            raise UserError(f"{self.path} was replaced while it was being read.")
        # Without read-ahead, each 4 KB of a record is a request of its own to the disk.
        return lmdb.open(str(self.path), subdir=False, readonly=True, lock=False, readahead=True)

    @contextmanager
    def begin(self) -> Iterator[lmdb.Transaction]:
        """Opens the file anew now and then, or all that was ever read would count as this process's
        memory.

        In a forked worker lmdb 1.7 crashes on the parent's environment, and lmdb 3 opens none
        beside it.
        """
        if self.process != os.getpid() or (self.reads >= _READS_PER_MAPPING and not self.readers):
            self.environment.close()
            self.environment = self._open()
            self.process = os.getpid()
            self.reads = 0
            self.readers = 0
        self.reads = self.reads + 1
        self.readers = self.readers + 1
        try:
            with self.environment.begin(buffers=True) as transaction:
                yield transaction
        finally:
            self.readers -= 1


# lmdb refuses to open a file twice in a process, and splits may share one.
_handles: WeakValueDictionary[tuple[int, int], _Handle] = WeakValueDictionary()


class LmdbFile:
    """Random access to the records. Opening reads none of them, and the object can be pickled."""

    def __init__(self, path: Path, frames: bool = False) -> None:
        """With `frames`, S2EF records are taken too."""
        self.frames = frames
        self.path = path / "data.mdb" if path.is_dir() else path
        self._handle: _Handle | None = None
        with self._reading() as transaction:
            version = transaction.get(b"format_version")
            length = transaction.get(b"length")
            if version is not None and int(bytes(version)) > FORMAT_VERSION:
                raise UserError(
                    f"{path} has format version {int(bytes(version))}; upgrade segnn-ocp to read "
                    "it."
                )
            # of the records, as our writer left them
            self.checksum = bytes(transaction.get(b"checksum", b""))
            cursor = transaction.cursor()
            # after the digits
            named = sum(1 for _ in cursor.iternext(values=False)) if cursor.set_range(b":") else 0
            self._length = transaction.stat()["entries"] - named
            self._row_ids = None
            if transaction.get(b"nextid") is not None:
                keys = map(bytes, transaction.cursor().iternext(values=False))
                self._row_ids = np.sort([int(key) for key in keys if key.isdigit()])
            elif (
                length is not None
                and (stated := int(unpickle.load(io.BytesIO(length)))) != self._length
            ):
                message = (
                    f"{path}: its length key says {stated:,}, but it holds {self._length:,} "
                    "records; all are used."
                )
                warnings.warn(message, DataWarning, stacklevel=2)
        if not self._length:
            raise UserError(f"{path} is empty: it holds no records.")

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_handle": None}

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Structure]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Structure:
        if self._row_ids is None:
            return decode(self._content(index), str(self.path), index, self.frames)
        row = self._row(index)
        # Looking for repeats reads every row, which the sid of fairchem's large sets spares them.
        atoms = row_atoms(
            row,
            self.path,
            index,
            () if "sid" in row.data or not row_name(row) else self._repeated_names,
        )
        return from_frame(atoms, str(self.path), index, "")

    def has_stored_edges(self) -> bool:
        return self._row_ids is None and b"edge_index" in self._content(0)

    def cost(self, index: int) -> int:
        """The record's atom count, where that is known without reading it."""
        return _TYPICAL_ATOMS if self._sizes is None else int(self._sizes[index])

    def digest(self, reads_file: bool = True) -> bytes:
        """Its size, and a checksum: the stored one, or that of the whole file unless that takes
        minutes to read.
        """
        size = self.path.stat().st_size
        checksum = 0
        if self.checksum:
            return b"%d %s" % (size, self.checksum)
        with self.path.open("rb") as file:
            while reads_file and size <= _CHECKED_BYTES and (block := file.read(2**24)):
                checksum = zlib.crc32(block, checksum)
        return f"{size} {checksum}".encode()

    @cached_property
    def _sizes(self) -> np.ndarray | None:
        """From the key that `convert` writes, or from fairchem's metadata.npz."""
        with self._reading() as transaction:
            sizes = np.frombuffer(bytes(transaction.get(b"natoms", b"")), "<i4")
        with suppress(OSError, ValueError, KeyError, BadZipFile):
            sizes = sizes if len(sizes) else np.load(self.path.with_name("metadata.npz"))["natoms"]
        return sizes if len(sizes) == len(self) else None

    def _key(self, index: int) -> bytes:
        return str(index if self._row_ids is None else self._row_ids[index]).encode()

    def _content(self, index: int) -> bytes:
        with self._reading() as transaction:
            if (content := transaction.get(self._key(index))) is None:
                raise UserError(
                    f"{self.path}, record {index}: it is missing, though {len(self)} were counted."
                )
            return bytes(content)

    def _row(self, index: int) -> Any:
        return decode_row(
            self._content(index), int(self._key(index)), f"{self.path}, record {index}"
        )

    @cached_property
    def _repeated_names(self) -> set[str | None]:
        return repeated_names(map(self._row, range(len(self))))

    @contextmanager
    def _reading(self) -> Iterator[lmdb.Transaction]:
        try:
            if self._handle is None:
                status = self.path.stat()
                key = (status.st_dev, status.st_ino)
                self._handle = _handles[key] = _handles.get(key) or _Handle(self.path)
            with self._handle.begin() as transaction:
                yield transaction
        except UserError:
            raise
        except (lmdb.Error, OSError, ValueError, pickle.UnpicklingError) as error:
            raise UserError(
                f"{self.path} is damaged, truncated or no LMDB file ({one_line(error)})."
            ) from error


@contextmanager
def lmdb_environment(path: Path) -> Iterator[lmdb.Environment]:
    """The file appears only if the block succeeds."""
    with atomic_path(path) as scratch:
        try:
            with lmdb.open(
                str(scratch), subdir=False, lock=False, sync=False, map_size=2**24, mode=0o666
            ) as environment:
                yield environment
        except lmdb.Error as error:
            raise OSError(errno.EIO, one_line(error)) from error


@contextmanager
def lmdb_writer(path: Path) -> Iterator["LmdbWriter"]:
    with lmdb_environment(path) as environment:
        writer = LmdbWriter(environment)
        yield writer
        writer.put(b"length", pickle.dumps(writer.count, protocol=4))
        writer.put(b"natoms", np.array(writer.sizes, "<i4").tobytes())
        writer.put(b"checksum", str(writer.checksum).encode())
        writer.put(b"format_version", str(FORMAT_VERSION).encode())
        writer.flush()


class LmdbWriter:
    def __init__(self, environment: lmdb.Environment) -> None:
        self.count = self.checksum = 0
        self.sizes: list[int] = []
        self._environment = environment
        self._pending: list[tuple[bytes, bytes]] = []

    def add(self, structure: Structure) -> None:
        self.add_encoded(encode(structure), len(structure.numbers))

    def add_encoded(self, record: bytes, atoms: int) -> None:
        self.put(str(self.count).encode(), record)
        self.count = self.count + 1
        self.checksum = zlib.crc32(record, self.checksum)
        self.sizes.append(atoms)

    def put(self, key: bytes, value: bytes) -> None:
        self._pending.append((key, value))
        if len(self._pending) >= 256:
            self.flush()

    def flush(self) -> None:
        while self._pending:
            try:
                with self._environment.begin(write=True) as transaction:
                    transaction.cursor().putmulti(self._pending)
                self._pending = []
            except lmdb.MapFullError:
                self._environment.set_mapsize(2 * self._environment.info()["map_size"])


def write_lmdb(path: Path, structures: Iterable[Structure]) -> None:
    with lmdb_writer(path) as writer:
        for structure in structures:
            writer.add(structure)


def write_ase_rows(path: Path, frames: Sequence[Atoms]) -> None:
    """With the calculators' results where ASE finds them, and each `info` as the row's data."""
    from ase.io.jsonio import encode

    def packed(value: Any) -> bytes:
        return zlib.compress(encode(value).encode())

    with lmdb_environment(path) as environment:
        writer = LmdbWriter(environment)
        for number, atoms in enumerate(frames, start=1):
            row = {
                "numbers": atoms.numbers,
                "positions": atoms.positions,
                "cell": atoms.cell.array,
                "pbc": atoms.pbc,
            }
            row |= {
                "tags": atoms.get_tags(),
                "constraints": [held.todict() for held in atoms.constraints],
            }
            row |= {
                "unique_id": uuid4().hex,
                "calculator": "unknown",
                **atoms.calc.results,
                "data": atoms.info,
            }
            writer.put(str(number).encode(), packed(row))
        writer.put(b"nextid", packed(len(frames) + 1))
        writer.flush()
