"""`surface`, and the way of slabs into `screen` and `activity`."""

import logging
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from ase import Atoms

from ..catalysis import Molecule
from ..catalysis.inputs import SlabSource, slabs_from
from ..catalysis.surfaces.named import NameReader
from ..console import progress
from ..errors import UserError
from ..inference.predictor import Predictor
from ..trust.scene import DILUTE
from .arguments import public

log = logging.getLogger(__name__)
_TWO_BY_TWO = 1.9  # bonds between a molecule and its image, as in most data of the shipped model


@public
def surface(name: str, seed: int = 0) -> Atoms:
    """Build a slab from its name, as `--surface` does.

    Args:
        name: such as "Pt(111)", "Pt/Pt3Ni(111)", "Pd1@Cu(111)", "Pt(111)-2%" or
            "random-AgPd(111)". If the facet has several terminations, it must choose one, as
            "Pt3Ni(100)-Pt" does.
        seed: chooses the sample of a random alloy. The command line takes 0.

    Returns:
        A slab that faces +z and is not relaxed, with its lower half fixed. `info["id"]` is its
        name. For a single atom or a random alloy, the array `active_atoms` marks the atoms whose
        sites `activity` judges.

    >>> skin = segnn_ocp.surface("Pt/Pt3Ni(111)")
    >>> skin.get_chemical_formula(), skin.symbols[-4:].get_chemical_formula()
    ('Ni3Pt13', 'Pt4')
    """
    if not isinstance(name, str):
        raise UserError(f'a surface\'s name is text such as "Pt(111)", not {type(name).__name__}.')
    if not isinstance(seed, Integral) or seed < 0:
        raise UserError(f"seed must be a whole number from 0, not {seed!r}.")
    cut, *others = NameReader().cuts_of(name, seed)
    if others:
        choices = " or ".join(each.labels["id"] for each in (cut, *others))
        raise UserError(f"{name} has several terminations; write {choices}.")
    slab = cut.with_room(_TWO_BY_TWO)
    slab.info = {"id": cut.labels["id"]}
    return slab


def slabs_to_rank(
    sources: Iterable[SlabSource], molecules: Sequence[Molecule], predictor: Predictor
) -> Iterable[Any]:
    """Cut ones get a cell as wide as those of the model's data. A list gets a progress bar."""
    spacing = max(
        member.training_data.get("domain", {}).get("spacing", [DILUTE])[0]
        for member in predictor.members
    )
    slabs = slabs_from(sources, molecules, spacing)
    if not isinstance(sources, list):
        return slabs
    has_files = any(isinstance(source, Path) for source in sources)  # which may hold many slabs
    return progress(slabs, "Screening", "slabs", None if has_files else len(sources))


def refuse_bad_names(sources: Iterable[SlabSource], skip_bad: bool) -> None:
    """Before the work, and not when their turn comes."""
    errors = [source for source in sources if isinstance(source, UserError)]
    if errors and not skip_bad:
        more = f"\n{len(errors) - 1} more are bad; --skip-bad lists and skips them all."
        raise UserError(f"{errors[0]}{more if len(errors) > 1 else ''}")


class Skipped:
    def __init__(self) -> None:
        self.count = 0

    def add(self, error: UserError) -> None:
        self.count += 1
        log.warning("skipped: %s", " ".join(str(error).splitlines()))

    def report(self, any_left: bool) -> None:
        if self.count and not any_left:
            raise UserError(f"none of the {self.count:,} surface(s) can be screened.")
        if self.count:
            log.warning("%d surface(s) were skipped.", self.count)
