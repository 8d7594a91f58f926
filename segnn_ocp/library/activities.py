"""`activity`."""

import logging
import os
from numbers import Real
from pathlib import Path
from typing import Any

from ..catalysis import Activity
from ..catalysis.activity.files import reaction_path
from ..catalysis.activity.potentials import Scale, activity_of
from ..catalysis.activity.reactions import Reaction, read_reaction
from ..catalysis.activity.tabulated import is_table
from ..catalysis.inputs import slab_sources
from ..catalysis.ranking import skipping
from ..data.sources import Sources, listed
from ..errors import UserError, some
from ..inference.predictor import Predictor
from ..models.imports import import_users_code
from ..models.loading import ModelSource
from ..results.activity.tables import CATMAP_SITE, activity_csv, activity_summary, catmap_table
from ..results.dft_inputs import DftInputs, claim_structures
from ..storage.outputs import Outputs, Unfinished
from ..storage.signals import uninterrupted
from ..trust.flags import FlagTally
from .arguments import (
    Imports,
    TextOutput,
    as_path,
    files_among,
    public,
    require_positive,
    require_text_outputs,
)
from .energy_sources import from_model, from_table
from .slabs import Skipped, refuse_bad_names

log = logging.getLogger(__name__)
_PICTURES = (".png", ".pdf", ".svg")
_SHORT_LIST = 3
_HIGHEST_POTENTIAL = 10.0  # V


@public
def activity(
    model: ModelSource,
    surfaces: Sources = (),
    *,
    reaction: str | Path,
    anchor: bool | None = None,
    potential: float | None = None,
    skip_bad: bool = False,
    batch_atoms: int | None = None,
    device: str | None = None,
    imports: Imports = (),
    out: TextOutput = None,
    summary: TextOutput = None,
    plot: str | Path | None = None,
    catmap: TextOutput = None,
    out_structures: str | Path | None = None,
    best: int | None = None,
) -> list[Activity]:
    """Rank surfaces as catalysts for an electrochemical reaction, as `segnn-ocp activity` does.

    Args:
        model: "metals", an IS2RE model as in `predict`, or the path of a CSV or spreadsheet with
            your own adsorption energies.
        surfaces: names such as "Pt/Pt3Ni(111)", text files that list names, and slabs as `Atoms`
            or files. With a table, the names of some of its surfaces; by default all of them.
        reaction: "her", "orr", or the path of a YAML file.
        anchor: whether all surfaces are placed relative to the reaction's anchor, which for "orr"
            is Pt(111). By default they are for a shipped model, and not for energies of your own.
        potential: of the free-energy diagram in `plot`, in V; by default the equilibrium potential.
        skip_bad: pass over a surface that cannot be screened, with a warning.
        batch_atoms, device, imports: as in `predict`.
        out: a path or an open file, for a CSV with a row for each surface. A run that is stopped
            keeps its rows.
        summary: likewise, for a short table.
        plot: a png, pdf or svg file, for the volcano and the free-energy diagram.
        catmap: a path or an open file, for CatMAP's input table.
        out_structures: an extxyz or traj file, or a folder for POSCARs. It gets the `best` surfaces
            (default: 3), bare and with each intermediate that the model has placed.

    Returns:
        An `Activity` for each surface, the best first.

    >>> for result in segnn_ocp.activity("metals", ["Au(111)", "Pt(111)"], reaction="orr"):
    ...     print(result.surface, result.limiting_step)
    Pt(111) OH* -> H2O
    Au(111) O2 -> OOH*
    """
    require_positive(int, batch_atoms=batch_atoms, best=best)
    plot_path = as_path("plot", plot)
    structures_path = as_path("out_structures", out_structures)
    _check_options(potential, plot_path, best, structures_path)
    if not isinstance(reaction, str | os.PathLike):
        raise UserError(f"reaction must be a name or a path, not {reaction!r}.")
    chemistry = read_reaction(reaction)
    if anchor and not chemistry.anchor:
        raise UserError(f"--anchor needs a reaction with an `anchor`, and {reaction} has none.")
    given = list(listed(surfaces))
    sources = [] if is_table(model) else list(slab_sources((), given))
    require_text_outputs(out=out, summary=summary, catmap=catmap)
    skipped = Skipped()
    skip = skipped.add if skip_bad else None
    if is_table(model):
        for_models = {"--out-structures": out_structures, "--device": device, "--import": imports}
        for flag, value in (for_models | {"--batch-atoms": batch_atoms}).items():
            if value:
                raise UserError(f"{flag} needs a model, but {model} is a table of energies.")
        source = from_table(Path(model).expanduser(), given, chemistry, bool(anchor), skip)  # type: ignore[arg-type]
    else:
        if not sources:
            raise UserError('give surfaces, as in --surface "Pt(111)", or files of slabs.')
        refuse_bad_names(sources, skip_bad)
        import_users_code(imports)
        predictor = Predictor(model, device, native=True)
        source = from_model(predictor, sources, chemistry, anchor, batch_atoms, skip)
    scale = Scale(chemistry, source.anchor)
    activities: list[Activity] = []
    inputs = [*files_among(model, given, imports), *sources, reaction_path(reaction)]
    with Outputs(inputs, Unfinished.KEPT) as outputs:
        outputs.claim(out, summary, plot_path, catmap)
        claim_structures(outputs, structures_path)
        try:
            for each in skipping(lambda one: [activity_of(one, scale)], source.energies, skip):
                activities.append(each)
        finally:
            activities.sort(key=lambda each: each.rank)
            if activities:
                with uninterrupted():
                    _say_scaling(activities, chemistry)
                    outputs.write(out, activity_csv(activities))
                    outputs.write(summary, activity_summary(activities, chemistry))
        skipped.report(any_left=bool(activities))
        _say_flags(activities)
        if catmap is not None:
            outputs.write(catmap, catmap_table(activities, chemistry, source.name))
            log.info(
                "CatMAP's table holds free energies on the site '%s', so use frozen_gas and "
                "frozen_adsorbate.",
                CATMAP_SITE,
            )
        if structures_path:
            _write_structures(structures_path, activities[: best or _SHORT_LIST])
        if plot_path:
            from ..results.activity.volcano import write_volcano  # matplotlib is slow to import

            drawn_at = chemistry.equilibrium_potential if potential is None else potential
            write_volcano(plot_path, activities, chemistry, drawn_at)
            log.info("Picture: %s", plot_path)
    return activities


def _write_structures(path: Path, activities: list[Activity]) -> None:
    dft_inputs = DftInputs(path)
    for each in activities:
        for ranking, candidate in each.candidates.values():
            dft_inputs.add(ranking, [candidate])
    dft_inputs.write()


def _check_options(
    potential: Any, plot: Path | None, best: int | None, structures: Path | None
) -> None:
    if potential is not None:
        if not isinstance(potential, Real) or not abs(float(potential)) <= _HIGHEST_POTENTIAL:
            raise UserError(f"--potential must be a number of volts, not {potential!r}.")
        if not plot:
            raise UserError("--potential is that of the diagram, so it needs --plot.")
    if plot and plot.suffix.lower() not in _PICTURES:
        raise UserError(f"--plot takes a file that ends in {', '.join(_PICTURES)}, not {plot}.")
    if best and not structures:
        raise UserError("--best needs --out-structures.")


def _say_scaling(activities: list[Activity], reaction: Reaction) -> None:
    for name, intermediate in reaction.intermediates.items():
        surfaces = [each.surface for each in activities if name in each.from_scaling]
        if surfaces and (scaling := intermediate.scaling):
            slope = "" if scaling.slope == 1 else f"{scaling.slope:g} "
            where = "" if len(surfaces) == len(activities) else f" on {some(surfaces)}"
            relation = f"{slope}G({scaling.other}) {scaling.offset:+g} eV".replace(" +", " + ")
            log.info("%s%s comes from a scaling relation: %s.", name, where, relation)


def _say_flags(activities: list[Activity]) -> None:
    tally = FlagTally()
    for each in activities:
        tally.add(each.flags)
    tally.log()
