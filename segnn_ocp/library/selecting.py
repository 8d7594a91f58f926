"""`select`."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ..console import progress
from ..data.reader import raising
from ..data.sources import (
    Sources,
    chosen_adsorbate,
    files_and_structures,
    files_of_slabs,
    records_of,
)
from ..errors import UserError
from ..inference.doubt import check_can_doubt, descriptor_of, doubt_of, tempered
from ..inference.predictor import BATCH_ATOMS, Predictor
from ..models.imports import import_users_code
from ..models.loading import ModelSource
from ..results.predictions import GRADE_TITLE
from ..results.relaxed import format_of, write_structures
from ..results.selected import Judged, frame_of, table_of
from ..storage.outputs import Outputs
from ..trust.choosing import most_instructive
from .arguments import (
    Imports,
    TextOutput,
    as_path,
    files_among,
    public,
    require_positive,
    require_text_outputs,
)

log = logging.getLogger(__name__)


@public
def select(
    model: ModelSource,
    pool: Sources,
    *,
    count: int = 20,
    adsorbate: Any = None,
    slab: Sources | None = None,
    trust_tags: bool = False,
    batch_atoms: int = BATCH_ATOMS,
    device: str | None = None,
    imports: Imports = (),
    out: str | Path | None = None,
    table: TextOutput = None,
) -> list[Atoms]:
    """Choose the structures whose DFT would teach a model most, as `segnn-ocp select` does. They
    are uncertain, stand for many others in the pool, and are unlike each other.

    Args:
        model: a potential or an IS2RE model, as in `predict`.
        pool: the structures to choose from, such as a trajectory; like `structures` in `predict`.
        count: how many to choose.
        adsorbate, slab, trust_tags, batch_atoms, device, imports: as in `predict`.
        out: an extxyz or traj file for them.
        table: a path or an open file, for a CSV with a row for each.

    Returns:
        New `Atoms` with no energies or forces, the most useful first. Their `info` has the `source`
        and `index` in the pool, `flags`, and `max_extrapolation_grade` or `uncertainty_eV`.

    >>> frames = [ase.io.read("slab_with_oxygen.extxyz") for _ in range(10)]
    >>> for seed, frame in enumerate(frames):
    ...     frame.rattle(0.1, seed=seed)
    >>> len(segnn_ocp.select("potential.pt", frames, count=3))
    3
    """
    require_positive(int, count=count, batch_atoms=batch_atoms)
    selection = chosen_adsorbate(adsorbate, slab, trust_tags)
    sources = list(files_and_structures(pool))
    path = as_path("out", out)
    if path is not None:
        format_of(path)
    require_text_outputs(table=table)
    with Outputs([*sources, *files_of_slabs(selection), *files_among(model, imports)]) as outputs:
        outputs.claim(path, table)
        import_users_code(imports)
        predictor = Predictor(model, device)
        check_can_doubt(predictor)
        structures = [
            structure
            for source in sources
            for structure in raising(records_of(source, frames=predictor.has_forces))
        ]
        if count > len(structures):
            raise UserError(f"count is {count:,}, but the pool has only {len(structures):,}.")

        judged = []
        descriptors = []
        predictions = predictor.predict(structures, batch_atoms, selection, trust_tags, True)
        for prediction in progress(predictions, "Judging", "systems", len(structures)):
            flags = prediction.results["flags"]
            judged.append(Judged(prediction.structure, doubt_of(prediction), flags))
            descriptors.append(descriptor_of(prediction, predictor))
        doubts = tempered(np.array([each.doubt for each in judged]), predictor)
        chosen = [judged[row] for row in most_instructive(doubts, np.array(descriptors), count)]

        title = GRADE_TITLE if predictor.grading else "uncertainty_eV"
        frames = [frame_of(each, title) for each in chosen]
        outputs.write(table, table_of(chosen, title))
        if path is not None:
            write_structures(path, frames)
            log.info("Chose %d of %d structures for %s.", count, len(structures), path)
    return frames
