"""`predict`."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from ..catalysis.surfaces.strain import StrainNotes
from ..console import progress
from ..data.problems import Problems, warn_of_repeated_ids
from ..data.reader import raising
from ..data.sources import (
    Companions,
    Sources,
    chosen_adsorbate,
    files_and_structures,
    files_of_slabs,
    records_of,
)
from ..errors import UserError, some
from ..inference.predictor import BATCH_ATOMS, Predictor
from ..models.imports import import_users_code
from ..models.loading import ModelSource
from ..results.predictions import PredictionTable, as_arrays, write_frame
from ..storage.outputs import Outputs, Unfinished
from ..structures.roles import RoleTally
from ..structures.structure import Structure
from ..trust.flags import FlagTally
from .arguments import (
    Imports,
    TextOutput,
    as_list,
    as_path,
    files_among,
    public,
    require_positive,
    require_text_outputs,
)

log = logging.getLogger(__name__)


@public
def predict(
    model: ModelSource,
    structures: Sources,
    *,
    adsorbate: Any = None,
    slab: Sources | None = None,
    trust_tags: bool = False,
    skip_bad: bool = False,
    batch_atoms: int = BATCH_ATOMS,
    device: str | None = None,
    imports: Imports = (),
    out: TextOutput = None,
    out_structures: str | Path | None = None,
    forces: str | Path | None = None,
    relaxed: str | Path | None = None,
    keep: bool = True,
    references: str | Sequence[str] = (),
) -> dict[str, Any]:
    """Predict all that a model has learned, as `segnn-ocp predict` does.

    Args:
        model: what `load_model` returns, or the path of a checkpoint, or a list of either as an
            ensemble.
        structures: `Atoms` in Å, a file, a folder or a glob pattern, or a list of these.
        adsorbate: where the geometry leaves it open: elements ("C,O"), indices ([36, 37]) or
            "last:2".
        slab: or the bare slab, as `Atoms` or a file; the adsorbate is then whatever it lacks.
        trust_tags: take the atoms' tags as their roles, unchecked.
        skip_bad: warn of the structures that cannot be predicted, and leave them out.
        batch_atoms: how many atoms are computed at once.
        device: such as "cpu" or "cuda:1"; by default the model's, or a GPU if there is one.
        imports: your files or modules that register the parts which the checkpoint names.
        out: a path or an open file, for a CSV with a row per structure. A call that is stopped
            leaves its rows in `NAME_unfinished` beside the path.
        out_structures: an extxyz file for the structures with all their predictions.
        forces: the same, but it insists on a force model.
        relaxed: an extxyz file for the relaxed-position head's structures.
        keep: False returns an empty dictionary, for more results than fit in memory.
        references: for a shipped model, gases such as "CO" or "O2" that its energies are to be
            relative to, each in place of the usual gas for its element.

    Returns:
        The results by name, in input order. What belongs to a whole structure is a NumPy array with
        a row for each, and what belongs to atoms is a list with an array for each structure.

        - `energy`, `[structures]` in eV. It is NaN for a molecule that `metals` does not know.
        - For an IS2RE model `uncertainty`, `[structures]` in eV, the half-width of a 90% interval,
          and `flags`, which is empty or has words joined by ";". Checkpoints that do not record
          their data's range have neither.
        - For a force model `forces`, each `[atoms, 3]` in eV/Å, and `energies`, each `[atoms]` in
          eV. `stress` is `[structures, 6]` in eV/Å³, in ASE's order and sign, and NaN where there
          is no cell. `extrapolation_grades`, each `[atoms]`, say how unlike the training data the
          atoms' surroundings are, and `flags` is "extrapolating" if one of them exceeds 2.
        - With the relaxed-position head `relaxed_positions`, each `[atoms, 3]` in Å.
        - Each further target under its own name, in the unit of its labels, and for an ensemble
          `<target>_spread`.
        - `source`, `index`, `id` and `formula`, which say what each row belongs to.

    >>> found = segnn_ocp.predict("potential.pt", ase.io.read("slab_with_oxygen.extxyz"))
    >>> found["energy"].shape, found["forces"][0].shape
    ((1,), (9, 3))
    """
    require_positive(int, batch_atoms=batch_atoms)
    selection = chosen_adsorbate(adsorbate, slab, trust_tags)
    sources = list(files_and_structures(structures))
    require_text_outputs(out=out)
    import_users_code(imports)
    predictor = Predictor(model, device, references=as_list(references))
    frames_path = _frames_path(
        predictor, {"--out-structures": out_structures, "--forces": forces, "--relaxed": relaxed}
    )
    of_atoms = [
        name
        for name, kind in predictor.targets.items()
        if kind.level == "atom" and name != "forces"
    ]
    if of_atoms and not (keep or frames_path):
        log.warning(
            "the CSV has no room for the atoms' %s; --out-structures F.extxyz writes them.",
            some(of_atoms),
        )
    predictor.say_references()
    problems = Problems()
    tally = RoleTally()
    names = []
    kept = []
    companions = Companions(sources)
    flagged = FlagTally()
    strain_notes = StrainNotes(predictor)

    def usable(structure: Structure) -> Structure:
        predictor.check(structure, selection, trust_tags)
        return structure

    def read(source: Path | Structure) -> Iterator[Structure]:
        records = records_of(source, frames=predictor.has_forces or predictor.target != "energy")
        records = (
            r if isinstance(r, UserError) else replace(r, companions=companions) for r in records
        )
        return problems.sift(_file_of(source), records, usable) if skip_bad else raising(records)

    predictions = predictor.predict(
        chain.from_iterable(map(read, sources)), batch_atoms, selection, trust_tags
    )
    with ExitStack() as stack:
        inputs = [*sources, *files_of_slabs(selection), *files_among(model, imports)]
        outputs = stack.enter_context(Outputs(inputs, Unfinished.SET_ASIDE))
        outputs.claim(out, frames_path)
        stream = stack.enter_context(outputs.stream(out))
        frames = stack.enter_context(outputs.stream(frames_path))
        table = PredictionTable(predictor, stream) if stream else None
        for prediction in progress(predictions, "Predicting", "systems"):
            if table:
                table.add(prediction)
            if frames:
                write_frame(frames, prediction, predictor, relaxed=relaxed is not None)
            if keep:
                kept.append(prediction)
            tally.add(prediction.structure)
            strain_notes.add(prediction.structure)
            flagged.add(prediction.results.get("flags", ""))
            names.append(prediction.structure.id)
        problems.show()
        if not names:
            raise UserError(f"none of the {len(problems):,} record(s) can be predicted.")
    if problems:
        log.warning(
            "skipped %d bad record(s); the first is %s",
            len(problems),
            " ".join(problems[0][1].split()),
        )
    if tally:
        log.info("Adsorbate: %s.", tally)
    flagged.log()
    warn_of_repeated_ids(names, some(dict.fromkeys(map(_file_of, sources)), 1))
    return as_arrays(kept, predictor) if keep else {}


def _file_of(source: Path | Structure) -> Path:
    return source if isinstance(source, Path) else Path(source.source)


def _frames_path(predictor: Predictor, by_flag: dict[str, Any]) -> Path | None:
    given = {flag: as_path(flag, value) for flag, value in by_flag.items() if value is not None}
    if "--forces" in given and not predictor.has_forces:
        raise UserError("--forces needs a force model; the gradient of an IS2RE model is no force.")
    if "--relaxed" in given and not predictor.predicts_positions:
        raise UserError(
            "--relaxed needs checkpoints trained with model.relaxed_position_head on data with "
            "pos_relaxed."
        )
    if len(given) > 1:
        raise UserError(f"give only one of {' and '.join(given)}.")
    for flag, path in given.items():
        if path is not None and path.suffix.lower() not in (".extxyz", ".xyz"):
            raise UserError(
                f"{flag} writes extxyz, so its name must end in .extxyz, not {path.name}."
            )
    return next(iter(given.values()), None)
