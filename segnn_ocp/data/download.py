"""Downloads that resume, show progress and are verified."""

import hashlib
import re
import time
from pathlib import Path

import requests
from tqdm import tqdm

from ..errors import UserError, one_line
from ..storage.outputs import Outputs

BLOCK = 2**16
ATTEMPTS = 5  # in a row without getting further
RETRY_SECONDS = 1.0
TIMEOUT_SECONDS = 60


def byte_progress(title: str, total: int | None, done: int = 0) -> tqdm:
    return tqdm(
        desc=title, total=total, initial=done, unit="B", unit_scale=True, delay=1, mininterval=2
    )


def partial_path(target: Path) -> Path:
    return target.with_name(target.name + ".part")


def fetch(url: str, target: Path, md5: str | None = None) -> Path:
    """`target` appears only when it is complete and, if an MD5 is given, verified."""
    if not target.exists():
        with Outputs() as outputs:
            outputs.reserve(target)
            _download(url, target, md5)
    else:
        verify(target, md5)
    return target


def _download(url: str, target: Path, md5: str | None) -> None:
    partial = partial_path(target)
    partial.touch()
    failures = 0
    furthest = partial.stat().st_size
    while True:
        try:
            _continue(url, partial)
            break
        except requests.RequestException as error:
            size = partial.stat().st_size
            failures, furthest = (0, size) if size > furthest else (failures + 1, furthest)
            refused = error.response is not None and error.response.status_code < 500
            if refused or isinstance(error, ValueError) or failures >= ATTEMPTS:
                raise UserError(
                    f"cannot download {url}: {one_line(error)}. Run the command again to resume."
                ) from error
            time.sleep(RETRY_SECONDS * failures)
    verify(partial, md5)
    partial.replace(target)


def _continue(url: str, partial: Path) -> None:
    have = partial.stat().st_size
    headers = {"Accept-Encoding": "identity", **({"Range": f"bytes={have}-"} if have else {})}
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as response:
        if response.status_code == 416:  # nothing lies beyond what is here
            return
        response.raise_for_status()
        # A server may ignore Range and send everything; what is already here is then skipped.
        span = re.match(r"bytes (\d+)-", response.headers.get("Content-Range", ""))
        position = int(span[1]) if span and response.status_code == 206 else 0
        if position > have:
            raise requests.ConnectionError("the server sent a later range than was asked for")
        length = response.headers.get("Content-Length")
        total = position + int(length) if length else None
        with partial.open("ab") as file, byte_progress("Downloading", total, position) as bar:
            for block in response.iter_content(BLOCK):
                file.write(block[max(have - position, 0) :])
                position += len(block)
                bar.update(len(block))
        if total is not None and position < total:
            raise requests.ConnectionError("the connection dropped")


def verify(path: Path, md5: str | None) -> None:
    if md5 is None:
        return
    digest = hashlib.md5(usedforsecurity=False)
    with path.open("rb") as file, byte_progress("Verifying", path.stat().st_size) as bar:
        while block := file.read(16 * BLOCK):
            digest.update(block)
            bar.update(len(block))
    if digest.hexdigest() != md5.lower():
        raise UserError(
            f"{path} is damaged: its MD5 is {digest.hexdigest()}, not {md5}. Delete it and "
            "download again."
        )
