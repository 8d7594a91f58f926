"""Random access to the labelled structures of several files."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

from ..atoms.neighbors import check_geometry
from ..atoms.structure import Structure
from ..errors import some
from .files import format_by_name
from .frames import FrameLabeller
from .labels import Labeller
from .lmdb_file import LmdbFile
from .problems import warn_of_repeated_ids

_IDS_PER_SHARD = 500


class Collection:
    """LMDBs stay on disk; other files are read into memory and checked at once."""

    def __init__(self, sources: Sequence[str], labeller: Labeller | FrameLabeller) -> None:
        self.labeller = labeller
        self._parts: list[LmdbFile | list[Structure]] = []
        for path in labeller.files(sources):
            if format_by_name(path) == "lmdb":
                self._parts.append(LmdbFile(path, isinstance(labeller, FrameLabeller)))
            else:
                self._parts.append(structures := list(labeller.read(path)))
                for structure in structures:
                    check_geometry(structure)
        self._starts = list(accumulate(map(len, self._parts), initial=0))
        self._name = some(sources, 1)

    def warn_of_repeated_ids(self) -> None:
        """Of a large LMDB only the first records are read: shards that each count from 0 show there."""
        heads = (
            range(min(len(part), _IDS_PER_SHARD) if isinstance(part, LmdbFile) else len(part)) for part in self._parts
        )
        warn_of_repeated_ids(
            (part[i].id for part, head in zip(self._parts, heads, strict=True) for i in head), self._name
        )

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Structure:
        part, offset = self._locate(index)
        return self.labeller.label(part[offset]) if isinstance(part, LmdbFile) else part[offset]

    def cost(self, index: int) -> int:
        part, offset = self._locate(index)
        return part.cost(offset) if isinstance(part, LmdbFile) else len(part[offset].numbers)

    def file_digests(self) -> Iterator[bytes]:
        for part in self._parts:
            if isinstance(part, LmdbFile):
                yield part.digest()

    def in_memory(self, index: int) -> bool:
        return isinstance(self._locate(index)[0], list)

    def _locate(self, index: int) -> tuple[LmdbFile | list[Structure], int]:
        number = bisect_right(self._starts, index) - 1
        return self._parts[number], index - self._starts[number]
