"""The words for what makes a result doubtful, and the one way in which they are written."""

import logging
from collections import Counter
from collections.abc import Iterable

log = logging.getLogger(__name__)

# Of a prediction; see `domain`, `uncertainty`, `card`, `extrapolation` and `molecules`.
FLAGS = (
    "unseen_element",
    "unseen_adsorbate",
    "unseen_facet",
    "unseen_coverage",
    "detached",
    "overlapping",
    "unlike_training",
    "off_site",
    "few_data",
    "extrapolating",
    "too_large",
    "charged",
    "radical",
    "several_molecules",
    "far_from_equilibrium",
)
# Of a relaxation, each with how bad it is.
SEVERITY = {"desorbed": 2, "dissociated": 2, "failed": 3, "unconverged": 1}
_ORDER = (*FLAGS, *SEVERITY)


def words_of(flags: str) -> list[str]:
    """Stored results of relaxations may have spaces between them."""
    return flags.replace(";", " ").split()


def joined(flags: Iterable[str]) -> str:
    """Each word once, with `;` between them. Each of `flags` may be several, joined already."""
    words = {word for text in flags for word in words_of(text)}
    known = [word for word in _ORDER if word in words]
    return ";".join([*known, *sorted(words.difference(known))])


def severity(flags: str) -> int:
    """0 unless a relaxation went wrong."""
    return max((SEVERITY.get(word, 0) for word in words_of(flags)), default=0)


class FlagTally:
    """Counts the flagged rows, to say it in one line."""

    def __init__(self) -> None:
        self.rows = 0
        self.flagged = 0
        self.counts: Counter[str] = Counter()

    def add(self, flags: str) -> None:
        self.rows += 1
        self.flagged += bool(flags)
        self.counts.update(words_of(flags))

    def log(self) -> None:
        if self.flagged:
            share = f"{self.flagged:,} of {self.rows:,}"
            kinds = ", ".join(f"{flag} {count:,}" for flag, count in self.counts.most_common())
            log.warning("%s row(s) have flags, so do not trust them: %s.", share, kinds)
