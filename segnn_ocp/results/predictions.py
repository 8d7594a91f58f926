"""Predictions for users' files as a CSV stream, and the predicted relaxed structures as extxyz."""

import csv
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from tqdm import tqdm

from ..atoms.predictor import Prediction, Predictor
from ..data.reader import read_structures
from ..data.tagging import tag_by_elements
from ..errors import UserError
from ..storage.atomic import atomic_path
from ..storage.text import spreadsheet_text


def write_predictions(
    predictor: Predictor,
    files: Sequence[Path],
    stream: IO[str],
    *,
    spread: bool,
    batch_atoms: int,
    adsorbate: list[int] | None = None,
    relaxed: Path | None = None,
) -> None:
    if relaxed and not predictor.predicts_positions:
        raise UserError(
            "--relaxed needs checkpoints trained with model.relaxed_position_head on data with pos_relaxed."
        )
    if relaxed and relaxed.suffix.lower() not in (".extxyz", ".xyz"):
        raise UserError(f"--relaxed writes extxyz, so its name must end in .extxyz, not {relaxed.name}.")
    structures = (tag_by_elements(s, adsorbate) for path in files for s in read_structures(path))
    column, unit = predictor.target, "_eV" if predictor.target == "energy" else ""
    writer = csv.writer(stream, lineterminator="\n")
    with ExitStack() as stack:
        frames = (
            stack.enter_context(stack.enter_context(atomic_path(relaxed)).open("w", encoding="utf-8"))
            if relaxed
            else None
        )
        predictions = predictor.predict(structures, batch_atoms)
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


def _write_frame(file: IO[str], prediction: Prediction, target: str) -> None:
    from ase.io.extxyz import write_xyz

    atoms = prediction.structure.to_atoms()
    atoms.positions = prediction.relaxed_positions
    atoms.info = {"sid": " ".join(prediction.structure.id.split()), f"predicted_{target}": prediction.value}
    write_xyz(file, [atoms])
