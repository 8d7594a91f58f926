"""Where `activity` gets its energies: a model, or a table."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..catalysis.activity.potentials import Energies
from ..catalysis.activity.predicted import molecules_for, predicted_energies
from ..catalysis.activity.reactions import Reaction
from ..catalysis.activity.tabulated import tabulated_energies
from ..catalysis.inputs import SlabSource
from ..catalysis.ranking import Skip
from ..catalysis.surfaces.named import NameReader, names_listed_in
from ..catalysis.surfaces.names import tidied
from ..errors import UserError, nearest
from ..inference.gases import GASES, References
from ..inference.predictor import BATCH_ATOMS, Predictor
from .arguments import files_among
from .slabs import slabs_to_rank

log = logging.getLogger(__name__)


class EnergySource(NamedTuple):
    name: str
    energies: Iterable[Energies]
    anchor: Energies | None  # the energies of the surface to which the others are referred


def from_table(
    path: Path, wanted: list[Any], reaction: Reaction, anchored: bool, skip: Skip
) -> EnergySource:
    table = tabulated_energies(path, reaction, skip)
    by_name = {tidied(energies.surface): energies for energies in table}

    def row_of(name: Any, remark: str = "") -> Energies:
        if not isinstance(name, str):
            raise UserError(f"{path} is a table of energies, so it takes no slabs, only names.")
        if tidied(name) not in by_name:
            raise UserError(
                f"{path} has no surface {name!r}{remark}; {nearest(name, by_name)[:200]}"
            )
        return by_name[tidied(name)]

    names: list[Any] = []
    for source in wanted:
        is_list = bool(files_among([source]))
        names += [name for _, name in names_listed_in(Path(source))] if is_list else [source]
    anchor = None
    if anchored and reaction.anchor:
        anchor = row_of(reaction.anchor.surface, ", which --anchor needs")
    are_free = [energy.is_free for each in table for energy in each.sites[0].values()]
    taken = "free energies, with no correction" if all(are_free) else "adsorption energies"
    _say_scale(f"The numbers of {path} are taken as {taken}", reaction, anchor)
    return EnergySource(path.name, list(map(row_of, names)) or table, anchor)


def from_model(
    predictor: Predictor,
    sources: list[SlabSource],
    reaction: Reaction,
    anchored: bool | None,
    batch_atoms: int | None,
    skip: Skip,
) -> EnergySource:
    molecules = molecules_for(reaction, predictor)
    is_shipped = all(predictor.cards)
    if is_shipped:
        predictor.references = _references_of(reaction)

    def energies_of(slabs: Sequence[SlabSource], skip: Skip) -> Iterable[Energies]:
        ready = slabs_to_rank(slabs, list(molecules.values()), predictor)
        return predicted_energies(predictor, ready, molecules, batch_atoms or BATCH_ATOMS, skip)

    anchor = None
    if reaction.anchor and (is_shipped if anchored is None else anchored):
        anchor, *others = energies_of(NameReader().cuts_of(reaction.anchor.surface), None)
        if others:
            raise UserError(f"the anchor has several terminations; write one, as {anchor.surface}.")
    name = predictor.cards[0].get("name", "metals-1") if is_shipped else "the checkpoint"
    taken = "gives BEEF-vdW energies" if is_shipped else "is taken to give adsorption energies"
    _say_scale(f"{name} {taken}", reaction, anchor, is_sure=is_shipped)
    return EnergySource(name, energies_of(sources, skip), anchor)


def _references_of(reaction: Reaction) -> References:
    elements = [GASES[gas][0] for gas in reaction.references if gas in GASES]
    if len(set(elements)) < len(reaction.references):
        raise UserError(
            f"for a shipped model, a reaction's `references` are among {', '.join(GASES)}, with "
            "one for each element."
        )
    return References(reaction.references)


def _say_scale(
    subject: str, reaction: Reaction, anchor: Energies | None, is_sure: bool = True
) -> None:
    """Wrong references shift every number, and nothing else would show it."""
    if anchor and reaction.anchor:
        stated = reaction.anchor.free_energies
        values = [f"{name} {stated[name]:.2f}" for name in stated if name in anchor.sites[0]]
        message = "%s. They are shifted so that %s has its published free energies: %s eV."
        log.info(message, subject, anchor.surface, ", ".join(values))
    elif is_sure:
        log.info("%s, relative to %s.", subject, " and ".join(reaction.references))
    else:
        remedy = "give --anchor" if reaction.anchor else "change the reaction's `references`"
        message = "%s relative to %s. If its labels had other references, %s."
        log.warning(message, subject, " and ".join(reaction.references), remedy)
