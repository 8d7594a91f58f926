"""Fetching OC20's archives, and putting chosen splits where the configs look."""

import logging
import re
import shutil
import tarfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tqdm import tqdm

from ..errors import UserError, nearest, one_line
from ..storage.atomic import atomic_path, remove_leftovers, require_space
from ..storage.outputs import Outputs
from ..storage.text import READ_ERRORS
from . import oc20
from .download import fetch, partial_path, verify
from .forces.options import FrameOptions
from .forces.shards import convert_to_shards
from .formats.lmdb_file import LmdbFile, write_lmdb
from .formats.oc20_frames import references_beside
from .parallel import in_parallel

log = logging.getLogger(__name__)
_COMPACT_BYTES = 8_200  # of a record
_S2EF_BYTES = 1_900  # of a frame in the archive
GROUPS = {group: [f"{group}_{domain}" for domain in oc20.DOMAINS] for group in ("val", "test")}


def expand_splits(names: Sequence[str], known: Collection[str] | None = None) -> list[str]:
    known = oc20.SYSTEMS if known is None else known
    splits = [
        split for name in names for part in name.split(",") for split in GROUPS.get(part, [part])
    ]
    for split in splits:
        if split not in known:
            raise UserError(f"unknown split {split!r}; {nearest(split, known)}")
    return list(dict.fromkeys(splits))


def download_oc20(
    root: Path,
    splits: Sequence[str],
    archive: Path | None = None,
    url: str | None = None,
    md5: str | None = None,
    compact: bool = False,
) -> list[Path]:
    """Return the IS2RE splits' LMDBs under `root`.

    Those already there are only made compact, if asked.
    """
    targets = {split: root / oc20.relative_path(split) for split in expand_splits(splits)}
    missing = {split: path for split, path in targets.items() if not path.exists()}
    if missing:
        with Outputs([archive]) as outputs:
            for path in missing.values():
                outputs.reserve(path)
                remove_leftovers(path.parent, path.name)
            _fetch_and_unpack(root, missing, archive, url, md5)
    bulky = [path for path in targets.values() if compact and LmdbFile(path).has_stored_edges()]
    if set(bulky) - set(missing.values()):
        log.warning(
            "a run that began on the files as they were cannot be resumed on the compact ones; "
            "fine-tune it."
        )
    list(in_parallel(_make_compact, bulky, "Compacting"))
    return list(targets.values())


def _fetch_and_unpack(
    root: Path, targets: dict[str, Path], archive: Path | None, url: str | None, md5: str | None
) -> None:
    _require_file(archive)
    local = archive or root / oc20.URL.rsplit("/", 1)[1]
    if md5 in (None, oc20.MD5):  # the sizes are known only for the official archive
        require_space(root, _space_needed(list(targets), local), "OC20")
    if archive is None:
        fetch(url or oc20.URL, local, md5 or oc20.MD5)
    else:
        verify(archive, md5 or oc20.MD5)
    _unpack(local, targets)


def _require_file(archive: Path | None) -> None:
    if archive is not None and not archive.is_file():
        raise UserError(f"--archive {archive} does not exist.")


def _make_compact(path: Path) -> None:
    """Without the stored edges, which are never used.

    The file is replaced only when the new one is whole.
    """
    records = LmdbFile(path)
    require_space(path.parent, len(records) * _COMPACT_BYTES, f"the compact form of {path}")
    write_lmdb(path, records)


def download_s2ef(
    root: Path,
    splits: Sequence[str],
    archive: Path | None = None,
    url: str | None = None,
    md5: str | None = None,
) -> list[Path]:
    """Return the S2EF splits' folders of LMDBs under `root`.

    Each split has an archive of its own.
    """
    splits = expand_splits(splits, oc20.S2EF)
    if len(splits) > 1 and (archive or url or md5):
        raise UserError(
            "each S2EF split has its own archive, so --archive, --url and --md5 go with one of "
            "--splits."
        )
    _require_file(archive)
    for split in splits:
        name, official, frames = oc20.S2EF[split]
        folder = root / oc20.s2ef_folder(split)
        if folder.is_dir() and any(folder.iterdir()):
            continue
        raw = folder.with_name(f".{folder.name}.unpacked")
        if md5 in (None, official) and not raw.exists():  # the archive, its files and the LMDBs
            require_space(root, frames * (2 * _S2EF_BYTES + _COMPACT_BYTES), f"OC20's S2EF {split}")
        if archive is None:
            fetch(url or oc20.S2EF_URL.format(name), root / name, md5 or official)
        else:
            verify(archive, md5 or official)
        with Outputs([archive]) as outputs:
            outputs.reserve(raw, is_folder=True)
            _unpack_frames(archive or root / name, raw)
            count = convert_to_shards(
                [str(raw / "*.extxyz.xz")], folder, FrameOptions(), overwrite=False, skip_bad=True
            )
            shutil.rmtree(raw)
        if md5 in (None, official) and count != frames:
            log.warning("%s has %s frames, but OC20's has %s.", folder, f"{count:,}", f"{frames:,}")
    return [root / oc20.s2ef_folder(split) for split in splits]


def _members(archive: Path) -> Iterator[tuple[tarfile.TarInfo, IO[bytes]]]:
    """The plain files. Their names only select them; they never decide where anything
    is written.
    """
    file: Any
    with (
        archive.open("rb") as raw,
        tqdm.wrapattr(
            raw, "read", archive.stat().st_size, desc="Unpacking", delay=1, mininterval=2
        ) as file,
        tarfile.open(fileobj=file, mode="r|*") as members,
    ):
        for member in members:
            if member.isfile() and (content := members.extractfile(member)):
                yield member, content


@contextmanager
def _reading(archive: Path) -> Iterator[None]:
    try:
        yield
    except (*READ_ERRORS, tarfile.TarError) as error:
        raise UserError(f"{archive} is damaged or no tar archive ({one_line(error)}).") from error


def _copy(content: IO[bytes], target: Path) -> None:
    with atomic_path(target) as scratch, scratch.open("wb") as out:
        shutil.copyfileobj(content, out, 2**20)


def _unpack_frames(archive: Path, folder: Path) -> None:
    with _reading(archive):
        for member, content in _members(archive):
            name = PurePosixPath(member.name).name
            if re.fullmatch(r"[0-9]{1,9}\.(extxyz|txt)\.xz", name) and not (folder / name).exists():
                _copy(content, folder / name)
    frames = list(folder.glob("*.extxyz.xz"))
    if not frames or not all(map(references_beside, frames)):
        raise UserError(
            f"{archive} does not hold OC20's frames as N.extxyz.xz, each with N.txt.xz."
        )


def _space_needed(splits: list[str], archive: Path) -> int:
    """An estimate: each split's share of the whole, by its number of systems."""
    unpacked = (
        oc20.UNPACKED_BYTES
        * sum(oc20.SYSTEMS[split] for split in splits)
        // sum(oc20.SYSTEMS.values())
    )
    partial = partial_path(archive)
    downloaded = partial.stat().st_size if partial.exists() else 0
    return unpacked + (0 if archive.exists() else oc20.ARCHIVE_BYTES - downloaded)


def _unpack(archive: Path, targets: dict[str, Path]) -> None:
    remaining = dict(targets)
    with _reading(archive):
        for member, content in _members(archive):
            split = oc20.split_of(Path(*PurePosixPath(member.name).parts))
            if split in remaining:
                target = remaining.pop(split)
                require_space(target.parent, member.size, f"OC20's {split}")
                _copy(content, target)
            if not remaining:
                return
    raise UserError(f"{archive} does not hold {', '.join(remaining)}.")
