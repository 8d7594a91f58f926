"""Random access to the labelled structures of several files."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path

from ..errors import UserError, some
from ..structures.neighbors import check_geometry
from ..structures.structure import Structure
from .forces.frames import FrameLabeller
from .formats.lmdb_file import LmdbFile
from .formats.names import format_by_name
from .labels import Labeller
from .problems import warn_of_repeated_ids
from .properties import EveryFrame

_IDS_CHECKED = 2_000
_CHECKED_BYTES = 2**30  # of all files together

_reading_whole_files: list[None] = []
_already_read: list[dict[tuple, list[Structure]]] = []


@contextmanager
def reading_once() -> Iterator[None]:
    """Within it a file is parsed once, however many splits and checks ask for it."""
    _already_read.append({})
    try:
        yield
    finally:
        _already_read.pop()


@contextmanager
def digests_of_whole_files() -> Iterator[None]:
    """Within it a digest is as checkpoints of version 2 hold it, however long that takes."""
    _reading_whole_files.append(None)
    try:
        yield
    finally:
        _reading_whole_files.pop()


def reads_whole_files() -> bool:
    return bool(_reading_whole_files)


def _read(path: Path, labeller: Labeller | FrameLabeller | EveryFrame) -> list[Structure]:
    known = _already_read[-1] if _already_read else {}
    key = (path.resolve(), repr(labeller))
    if key not in known:
        structures = list(labeller.read(path))
        for structure in structures:
            check_geometry(structure)
        known[key] = structures
    return known[key]


class Collection:
    """LMDBs stay on disk; other files are read into memory and checked at once."""

    def __init__(
        self, sources: Sequence[str], labeller: Labeller | FrameLabeller | EveryFrame
    ) -> None:
        self.labeller = labeller
        self._parts: list[LmdbFile | list[Structure]] = []
        self.files = labeller.files(sources)
        for path in self.files:
            if format_by_name(path) == "lmdb":
                self._parts.append(LmdbFile(path, frames=not isinstance(labeller, Labeller)))
            else:
                self._parts.append(_read(path, labeller))
        self._starts = list(accumulate(map(len, self._parts), initial=0))
        self._name = some(sources, 1)

    def warn_of_repeated_ids(self) -> None:
        """Of a large LMDB only the first records are read: shards that each count from 0 show
        there.
        """
        each = max(_IDS_CHECKED // len(self._parts), 2)
        ids = []
        for part in self._parts:
            for index in range(min(len(part), each) if isinstance(part, LmdbFile) else len(part)):
                with suppress(UserError):  # a damaged record is named where it is needed
                    ids.append(part[index].id)
        warn_of_repeated_ids(ids, self._name)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Structure:
        part, offset = self._locate(index)
        return self.labeller.label(part[offset]) if isinstance(part, LmdbFile) else part[offset]

    def cost(self, index: int) -> int:
        part, offset = self._locate(index)
        return part.cost(offset) if isinstance(part, LmdbFile) else len(part[offset].numbers)

    def file_digests(self) -> Iterator[bytes]:
        shards = [part for part in self._parts if isinstance(part, LmdbFile)]
        unchecked = sum(shard.path.stat().st_size for shard in shards if not shard.checksum)
        return (
            shard.digest(unchecked <= _CHECKED_BYTES or reads_whole_files()) for shard in shards
        )

    def records_on_disk(self) -> int:
        return sum(len(part) for part in self._parts if isinstance(part, LmdbFile))

    def all_in_memory(self) -> list[Structure]:
        return [structure for part in self._parts if isinstance(part, list) for structure in part]

    def in_memory(self, index: int) -> bool:
        return isinstance(self._locate(index)[0], list)

    def _locate(self, index: int) -> tuple[LmdbFile | list[Structure], int]:
        number = bisect_right(self._starts, index) - 1
        return self._parts[number], index - self._starts[number]
