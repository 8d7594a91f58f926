"""`relax`."""

from pathlib import Path
from typing import Any

from ase import Atoms

from ..data.reader import raising
from ..data.sources import Sources, chosen_adsorbate, files_and_structures, records_of
from ..inference import relaxation
from ..inference.predictor import BATCH_ATOMS, Predictor
from ..models.imports import import_users_code
from ..models.loading import ModelSource
from ..results.relaxed import format_of, write_relaxed
from ..structures.anomalies import adsorbate_of
from .arguments import (
    Imports,
    TextOutput,
    as_list,
    as_path,
    public,
    refuse_overwriting,
    require_positive,
    writing,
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
        out: an extxyz or traj file, which holds all that was finished even if the call is
            interrupted.
        table: a path or an open file, for a CSV with a row per structure.

    Returns:
        New `Atoms` in input order, which answer `get_potential_energy()` in eV and `get_forces()`,
        `[atoms, 3]` in eV/Å. Their `info` has `converged`, `steps` and `flags`. That is empty, or
        has the words `desorbed`, `dissociated` or `failed`, joined by ";".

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
    refuse_overwriting([path, table], [*sources, *as_list(model), *as_list(slab)])
    import_users_code(imports)
    predictor = Predictor(model, device)
    starts = [
        structure for source in sources for structure in raising(records_of(source, frames=True))
    ]
    for structure in starts:  # before hours of work
        predictor.check(structure)
        if selection:
            adsorbate_of(structure, selection)
    results = relaxation.relax(
        predictor, starts, relaxation.Settings(fmax, steps, cell), batch_atoms
    )
    with writing(table) as stream:
        return write_relaxed(results, len(starts), path, stream, selection)
