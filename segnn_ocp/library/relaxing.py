"""`relax`."""

from pathlib import Path
from typing import Any

from ase import Atoms

from ..data.reader import raising
from ..data.sources import (
    Sources,
    chosen_adsorbate,
    files_and_structures,
    files_of_slabs,
    records_of,
)
from ..inference import relaxation
from ..inference.predictor import BATCH_ATOMS, Predictor
from ..models.imports import import_users_code
from ..models.loading import ModelSource
from ..results.relaxed import format_of, write_relaxed
from ..storage.outputs import Outputs, Unfinished
from ..structures.anomalies import adsorbate_of
from .arguments import (
    Imports,
    TextOutput,
    as_path,
    files_among,
    public,
    require_positive,
    require_text_outputs,
)


@public
def relax(
    model: ModelSource,
    structures: Sources,
    *,
    fmax: float = relaxation.Settings.fmax,
    steps: int = relaxation.Settings.steps,
    cell: bool = False,
    adsorbate: Any = None,
    slab: Sources | None = None,
    batch_atoms: int = BATCH_ATOMS,
    device: str | None = None,
    imports: Imports = (),
    out: str | Path | None = None,
    table: TextOutput = None,
) -> list[Atoms]:
    """Relax structures with a force model, many at once, as `segnn-ocp relax` does. ASE's
    constraints hold.

    Args:
        model, structures, batch_atoms, device, imports: as in `predict`.
        fmax: the largest force that counts as converged, in eV/Å.
        steps: the most that a structure gets.
        cell: relax the cell too.
        adsorbate, slab: the atoms to watch, where the geometry leaves them open; as in `predict`.
        out: an extxyz or traj file. A call that is stopped keeps all that was finished, there or,
            if the file exists, in `NAME_unfinished` beside it.
        table: a path or an open file, for a CSV with a row per structure.

    Returns:
        New `Atoms` in input order, which answer `get_potential_energy()` in eV and `get_forces()`,
        `[atoms, 3]` in eV/Å. Their `info` has `converged`, `steps` and `flags`. That is empty, or
        has the words `extrapolating`, `desorbed`, `dissociated` or `failed`, joined by ";". With a
        model that has grades, it also has `max_extrapolation_grade`.

    >>> atoms = ase.io.read("slab_with_oxygen.extxyz")
    >>> (relaxed,) = segnn_ocp.relax("potential.pt", atoms, fmax=0.05)
    >>> relaxed.info["converged"], relaxed.info["flags"]
    (True, '')
    """
    require_positive(int, steps=steps, batch_atoms=batch_atoms)
    require_positive(float, fmax=fmax)
    selection = chosen_adsorbate(adsorbate, slab)
    sources = list(files_and_structures(structures))
    path = as_path("out", out)
    if path is not None:
        format_of(path)
    require_text_outputs(table=table)
    inputs = [*sources, *files_of_slabs(selection), *files_among(model, imports)]
    with Outputs(inputs, Unfinished.KEPT) as outputs:
        outputs.claim(path, table)
        import_users_code(imports)
        predictor = Predictor(model, device, native=True)
        starts = [each for source in sources for each in raising(records_of(source, frames=True))]
        for structure in starts:  # before hours of work
            predictor.check(structure)
            if selection:
                adsorbate_of(structure, selection)
        settings = relaxation.Settings(fmax, steps, cell)
        results = relaxation.relax(predictor, starts, settings, batch_atoms)
        with outputs.stream(table) as rows:
            total = len(starts)
            return write_relaxed(results, total, path, rows, selection, outputs.save_unfinished)
