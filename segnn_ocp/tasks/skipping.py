"""The bad records of a set that is too large to be checked before the first step."""

import logging

from ..errors import UserError

log = logging.getLogger(__name__)
_NAMED = 10
_TOLERATED = 20
_TOLERATED_SHARE = 0.02


def problem_of(error: UserError) -> str:
    return " ".join(str(error).split())


class SkippedRecords(set[str]):
    """Why each was skipped."""

    def note(self, problems: list[str], good_records: int) -> None:
        """Names the first few, and ends the run if they are too many beside the good ones."""
        for problem in set(problems) - self:
            self.add(problem)
            if len(self) <= _NAMED:
                log.warning("skipped %s", problem)
        if len(self) > _TOLERATED + _TOLERATED_SHARE * good_records:
            raise UserError(
                f"{len(self)} of the first {good_records + len(self):,} records are bad, too many "
                f"to skip. `segnn-ocp check` lists them. One is {problems[0]}"
            )
