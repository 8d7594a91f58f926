"""Bad records, gathered so that a user learns of all of them at once."""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ..errors import DataWarning, UserError, some
from ..storage.atomic import write_text
from ..storage.outputs import Outputs
from ..storage.text import csv_text, read_text, spreadsheet_text
from ..structures.structure import Structure

log = logging.getLogger(__name__)
_TITLES = "source,problem\n"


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
        listing = _listing_of(out)
        self.write(listing)
        self.show()
        log.info("Skipped %d bad record(s); %s lists them.", len(self), listing)

    def write(self, path: Path) -> None:
        rows = (
            [spreadsheet_text(str(source)), spreadsheet_text(" ".join(why.splitlines()))]
            for source, why in self
        )
        write_text(path, _TITLES + csv_text(rows))


def _listing_of(out: Path) -> Path:
    return out.with_name(f"{out.stem}_skipped.csv")


def claim_listing(outputs: Outputs, out: Path, is_written: bool, is_rerun: bool) -> None:
    """An earlier result's list of skipped records goes with that result."""
    listing = _listing_of(out)
    is_ours = listing.is_file() and read_text(listing).startswith(_TITLES)
    if is_written or (is_rerun and is_ours):
        outputs.claim_side_file(listing, is_ours)


def warn_of_repeated_ids(ids: Iterable[str], where: str) -> None:
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        warnings.warn(
            f"{where}: these ids occur more than once: {some(repeated)}.", DataWarning, stacklevel=2
        )
