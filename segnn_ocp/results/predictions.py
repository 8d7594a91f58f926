"""Predictions for users' files as a CSV stream, and the predicted relaxed structures as extxyz."""

import csv
import logging
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO

from ase.calculators.singlepoint import SinglePointCalculator
from tqdm import tqdm

from ..atoms.predictor import Prediction, Predictor
from ..atoms.roles import RoleTally, Selection
from ..atoms.structure import Structure
from ..data.problems import Problems, warn_of_repeated_ids
from ..data.reader import raising, read_records
from ..data.tagging import as_selection
from ..errors import UserError, some
from ..storage.atomic import atomic_path
from ..storage.text import spreadsheet_text

log = logging.getLogger(__name__)


def write_predictions(
    predictor: Predictor,
    files: Sequence[Path],
    stream: IO[str],
    *,
    spread: bool,
    batch_atoms: int,
    adsorbate: Selection | list[int] | None = None,
    relaxed: Path | None = None,
    trust_tags: bool = False,
    skip_bad: bool = False,
    forces: Path | None = None,
) -> None:
    if forces and not predictor.has_forces:
        raise UserError("--forces needs a force model; the gradient of an IS2RE model is no force.")
    if relaxed and not predictor.predicts_positions:
        raise UserError(
            "--relaxed needs checkpoints trained with model.relaxed_position_head on data with pos_relaxed."
        )
    flag, frames_path = ("--forces", forces) if forces else ("--relaxed", relaxed)
    if frames_path and frames_path.suffix.lower() not in (".extxyz", ".xyz"):
        raise UserError(f"{flag} writes extxyz, so its name must end in .extxyz, not {frames_path.name}.")
    selection, tally, problems, ids = as_selection(adsorbate), RoleTally(), Problems(), []

    def usable(structure: Structure) -> Structure:
        predictor.check(structure, selection, trust_tags)
        return structure

    def read(path: Path) -> Iterable[Structure]:
        records = read_records(path, frames=predictor.has_forces)
        return problems.sift(path, records, usable) if skip_bad else raising(records)

    structures = chain.from_iterable(map(read, files))
    column, unit = predictor.target, "_eV" if predictor.target == "energy" else ""
    writer = csv.writer(stream, lineterminator="\n")
    with ExitStack() as stack:
        frames = (
            stack.enter_context(stack.enter_context(atomic_path(frames_path)).open("w", encoding="utf-8"))
            if frames_path
            else None
        )
        predictions = predictor.predict(structures, batch_atoms, selection, trust_tags)
        for row, prediction in enumerate(tqdm(predictions, "Predicting", unit=" systems", delay=3, mininterval=2)):
            if row == 0:  # only now, so that an early error leaves the output empty
                writer.writerow(
                    ["source", "index", "id", "formula", column + unit, *[f"{column}_spread{unit}"] * spread]
                )
            s = prediction.structure
            names = [spreadsheet_text(s.source), s.index, spreadsheet_text(s.id), s.formula]
            writer.writerow([*names, f"{prediction.value:.6f}", *[f"{prediction.spread:.6f}"] * spread])
            if frames:
                _write_frame(frames, prediction, column)
            stream.flush()
            tally.add(s)
            ids.append(s.id)
        problems.show()
        if problems and not ids:
            raise UserError(f"none of the {len(problems):,} record(s) can be predicted.")
    if problems:
        log.warning("skipped the %d bad record(s) above.", len(problems))
    if tally:
        log.info("Adsorbate: %s.", tally)
    warn_of_repeated_ids(ids, some(files, 1))


def _write_frame(file: IO[str], prediction: Prediction, target: str) -> None:
    from ase.io.extxyz import write_xyz

    atoms = prediction.structure.to_atoms()
    if prediction.forces is None:
        atoms.positions = prediction.relaxed_positions
    else:
        atoms.calc = SinglePointCalculator(
            atoms, energy=prediction.value, forces=prediction.forces, stress=prediction.stress
        )
    atoms.info = {"sid": " ".join(prediction.structure.id.split()), f"predicted_{target}": prediction.value}
    write_xyz(file, [atoms])
