"""The one place where users' text files are decompressed and decoded, and their text is quoted."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

from ..errors import UserError, one_line

COMPRESSIONS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
READ_ERRORS = (OSError, EOFError, UnicodeError, lzma.LZMAError, zlib.error)


def _as_windows_1252(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are taken in the code page of Western spreadsheets."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("segnn_ocp.cp1252", _as_windows_1252)


def open_binary(path: Path) -> IO[bytes]:
    return COMPRESSIONS.get(path.suffix.lower(), open)(path, "rb")


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def open_text(path: Path) -> IO[str]:
    """Open for reading, whatever the compression, encoding and line ends."""
    with open_binary(path) as file:
        encoding = _encoding(file.read(256))
    errors = "segnn_ocp.cp1252" if encoding == "utf-8-sig" else "strict"
    return io.TextIOWrapper(open_binary(path), encoding=encoding, errors=errors)


def read_text(path: Path) -> str:
    try:
        with open_text(path) as file:
            return file.read().rstrip("\x1a")
    except READ_ERRORS as error:
        raise UserError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or one_line(error)}"
        ) from error


def is_in_a_code_page(path: Path) -> bool:
    """Whether reading it means guessing its encoding."""
    with open_binary(path) as file:
        content = file.read()
    return (
        _encoding(content[:256]) == "utf-8-sig"
        and content.decode("utf-8", "ignore").encode() != content
    )


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running a CSV cell as a formula."""
    is_formula = text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{text}" if is_formula and not re.fullmatch(r"-\d+", text) else text


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Lines end in a line feed. Told so, `csv` would not quote a cell with a carriage return."""
    lines = []
    for row in rows:
        line = io.StringIO()
        csv.writer(line, lineterminator="\r\n").writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)
