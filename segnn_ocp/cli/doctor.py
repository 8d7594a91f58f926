"""The command to run first on a new machine."""

from ..errors import UserError
from .parsing import Parser


def doctor(parser: Parser, words: list[str]) -> None:
    """list versions, devices and partitions, and check the network on each device"""
    parser.read(words)

    from ..launch.doctor import examine

    failures = []
    for finding in examine():
        print(
            f"{finding.topic:<17}{'FAILED: ' if finding.remedy else ''}{finding.text}", flush=True
        )
        if finding.remedy:
            print(f"{'':<17}{finding.remedy}", flush=True)
            failures.append(finding)
    if failures:
        raise UserError(
            f"{len(failures)} check(s) failed; the first is {failures[0].topic}. "
            f"{failures[0].remedy}"
        )
    print("All checks passed.")
