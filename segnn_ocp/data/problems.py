"""Bad records, gathered so that a user learns of all of them at once."""

import csv
import io
import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ..errors import DataWarning, UserError, some
from ..storage.atomic import write_text
from ..storage.text import spreadsheet_text
from ..structures.structure import Structure

log = logging.getLogger(__name__)


class Problems(list[tuple[Path, str]]):
    def sift(
        self,
        path: Path,
        records: Iterable[Structure | UserError],
        prepare: Callable[[Structure], Structure],
    ) -> Iterator[Structure]:
        """The records of a file that are good, and that `prepare` accepts."""
        for record in records:
            try:
                if isinstance(record, UserError):
                    raise record
                yield prepare(record)
            except UserError as error:
                self.append((path, str(error)))

    def show(self) -> None:
        for _, problem in self:
            log.info("  %s", " ".join(problem.splitlines()))

    def list_beside(self, out: Path) -> None:
        listing = out.with_name(f"{out.stem}_skipped.csv")
        self.write(listing)
        self.show()
        log.info("Skipped %d bad record(s); %s lists them.", len(self), listing)

    def write(self, path: Path) -> None:
        text = io.StringIO()
        rows = (
            [spreadsheet_text(str(source)), spreadsheet_text(" ".join(why.splitlines()))]
            for source, why in self
        )
        csv.writer(text, lineterminator="\n").writerows([["source", "problem"], *rows])
        write_text(path, text.getvalue())


def warn_of_repeated_ids(ids: Iterable[str], where: str) -> None:
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        warnings.warn(
            f"{where}: these ids occur more than once: {some(repeated)}.", DataWarning, stacklevel=2
        )
