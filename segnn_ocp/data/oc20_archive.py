"""Fetching the OC20 IS2RE archive and unpacking chosen splits to where the configs look."""

import shutil
import tarfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from tqdm import tqdm

from ..errors import UserError, nearest, one_line
from ..storage.atomic import atomic_path, remove_leftovers, require_space
from ..storage.text import READ_ERRORS
from . import oc20
from .download import fetch, partial_path, verify

GROUPS = {group: [f"{group}_{domain}" for domain in oc20.DOMAINS] for group in ("val", "test")}


def expand_splits(names: Sequence[str]) -> list[str]:
    splits = [split for name in names for part in name.split(",") for split in GROUPS.get(part, [part])]
    for split in splits:
        if split not in oc20.SYSTEMS:
            raise UserError(f"unknown split {split!r}; {nearest(split, [*oc20.SYSTEMS, *GROUPS])}")
    return list(dict.fromkeys(splits))


def download_oc20(
    root: Path, splits: Sequence[str], archive: Path | None = None, url: str | None = None, md5: str | None = None
) -> list[Path]:
    """Return the splits' LMDBs under `root`. Those already there are left alone."""
    targets = {split: root / oc20.relative_path(split) for split in expand_splits(splits)}
    missing = {split: path for split, path in targets.items() if not path.exists()}
    if missing:
        if archive is not None and not archive.is_file():
            raise UserError(f"--archive {archive} does not exist.")
        local = archive or root / oc20.URL.rsplit("/", 1)[1]
        for path in missing.values():
            remove_leftovers(path.parent)
        if md5 in (None, oc20.MD5):  # the sizes are known only for the official archive
            require_space(root, _space_needed(list(missing), local), "OC20")
        if archive is None:
            fetch(url or oc20.URL, local, md5 or oc20.MD5)
        else:
            verify(archive, md5 or oc20.MD5)
        _unpack(local, missing)
    return list(targets.values())


def _space_needed(splits: list[str], archive: Path) -> int:
    """An estimate: each split's share of the whole, by its number of systems."""
    unpacked = oc20.UNPACKED_BYTES * sum(oc20.SYSTEMS[split] for split in splits) // sum(oc20.SYSTEMS.values())
    partial = partial_path(archive)
    downloaded = partial.stat().st_size if partial.exists() else 0
    return unpacked + (0 if archive.exists() else oc20.ARCHIVE_BYTES - downloaded)


def _unpack(archive: Path, targets: dict[str, Path]) -> None:
    """Names in the archive only select members; they never decide where anything is written."""
    remaining = dict(targets)
    file: Any
    try:
        with (
            archive.open("rb") as raw,
            tqdm.wrapattr(raw, "read", archive.stat().st_size, desc="Unpacking", delay=1, mininterval=2) as file,
            tarfile.open(fileobj=file, mode="r|*") as members,
        ):
            for member in members:
                split = oc20.split_of(Path(*PurePosixPath(member.name).parts))
                if split in remaining and member.isfile() and (content := members.extractfile(member)):
                    target = remaining.pop(split)
                    require_space(target.parent, member.size, f"OC20's {split}")
                    with atomic_path(target) as scratch, scratch.open("wb") as out:
                        shutil.copyfileobj(content, out, 2**20)
                if not remaining:
                    return
    except (*READ_ERRORS, tarfile.TarError) as error:
        raise UserError(f"{archive} is damaged or no tar archive ({one_line(error)}).") from error
    raise UserError(f"{archive} does not hold {', '.join(remaining)}.")
