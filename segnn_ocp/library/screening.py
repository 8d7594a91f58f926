"""`screen`."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

from ..catalysis import Ranking, poses
from ..catalysis.inputs import SlabSource, read_molecule, slab_sources
from ..catalysis.ranking import Ranker, skipping
from ..catalysis.sites import KINDS
from ..catalysis.surfaces.bulks import read_bulk
from ..catalysis.surfaces.facets import Facet, cuts_of, parse_facet
from ..data.sources import Source, Sources, listed
from ..errors import UserError
from ..inference.predictor import BATCH_ATOMS, Predictor
from ..inference.relaxation import Settings
from ..models.imports import import_users_code
from ..models.loading import ModelSource
from ..results.dft_inputs import claim_structures
from ..results.screening import Summary, Table, claim_pictures, collect
from ..storage.outputs import Outputs, Unfinished
from ..storage.signals import uninterrupted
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
from .slabs import Skipped, refuse_bad_names, slabs_to_rank

log = logging.getLogger(__name__)

_MOST_ORIENTATIONS = 360


@public
def screen(
    checkpoint: ModelSource,
    slabs: Sources = (),
    molecules: Sources = (),
    device: str | None = None,
    *,
    bulks: Sources = (),
    millers: Any = (),
    binding_atoms: str | int | Sequence[str | int] = (),
    orientations: int = 1,
    tilts: float | Sequence[float] = (0,),
    kinds: str | Sequence[str] = KINDS,
    height: float | None = None,
    face: Literal["top", "bottom"] | None = None,
    fmax: float | None = None,
    steps: int | None = None,
    relaxation: Settings | None = None,
    batch_atoms: int = BATCH_ATOMS,
    imports: Imports = (),
    out: TextOutput = None,
    out_structures: str | Path | None = None,
    best: int | None = None,
    plot: str | Path | None = None,
    keep: bool = True,
    references: str | Sequence[str] = (),
    surfaces: Sources = (),
    skip_bad: bool = False,
    summary: TextOutput = None,
) -> Iterator[Ranking]:
    """Rank the adsorption sites of each slab for each molecule, as `segnn-ocp screen` does.

    Args:
        checkpoint: "metals" for the shipped model, a checkpoint's path, what `load_model` returns,
            or a list of these as an ensemble.
        slabs: slabs or nanoparticles, as `Atoms`, files or folders.
        surfaces: names such as "Pt/Pt3Ni(111)", or text files that list them.
        molecules: names such as "NO", SMILES such as "*OC", files or `Atoms`.
        bulks: crystals to cut slabs from: elements, formulas such as "Pt3Ni", files or `Atoms`.
        millers: the facets of each, such as "111" or `[(1, 1, 1), (2, 1, 1)]`; by default (111).
        binding_atoms: elements or indices, or two of them as "C+O"; by default each molecule's
            least saturated atom.
        orientations: how many turns about the normal are tried.
        tilts: in degrees from upright.
        kinds: of sites, among "top", "bridge", "fcc", "hcp" and "hollow".
        height: of the binding atom above the site, in Å; by default as in the training data.
        face: by default the one that the cell's vector through the vacuum points away from.
        fmax, steps: a force model relaxes each candidate, by default to 0.03 eV/Å within 300 steps.
        relaxation: all settings of that relaxation as one object; `fmax` and `steps` override it.
        batch_atoms, device, imports, references: as in `predict`.
        skip_bad: pass over a slab or name that cannot be screened, with a warning.
        out: a path or an open file, for a CSV of all candidates. A run that is stopped keeps its
            rows.
        summary: likewise, for a short table with the best site of each ranking.
        out_structures: an extxyz or traj file, or a folder for POSCARs, for the `best` candidates
            (default: 1). The bare slabs are written too.
        plot: a folder for a picture of each ranking, or one png file. Several surfaces also get an
            overview.
        keep: False only writes the files, for more results than fit in memory.

    Returns:
        A `Ranking` for each slab and molecule. Its `candidates` come lowest energy first, and those
        whose relaxation has `flags` last. Each has an `energy` in eV, its `sites`, the binding
        atom's `position` in Å and the whole `structure`, and from an IS2RE model `uncertainty` and
        `flags` as in `predict`. On a slab that already carries a molecule, the energy is that of
        adding the new one. Unless files are written, a ranking is computed only when you ask for
        it.

    >>> for ranking in segnn_ocp.screen("metals", bulks=["Pt", "Cu"], millers="111", molecules="O"):
    ...     print(ranking.surface.slab.id, ranking.candidates[0].sites[0].kind)
    Pt(111) fcc
    Cu(111) fcc
    """
    require_positive(
        int, orientations=orientations, steps=steps, batch_atoms=batch_atoms, best=best
    )
    require_positive(float, height=height, fmax=fmax)
    structures_path = as_path("out_structures", out_structures)
    plot_path = as_path("plot", plot)
    if orientations > _MOST_ORIENTATIONS:
        raise UserError(f"--orientations may be at most {_MOST_ORIENTATIONS}.")
    if best and not out_structures:
        raise UserError("--best needs --out-structures.")
    if not as_list(tilts) or not all(
        isinstance(tilt, Real) and 0 <= float(tilt) <= 180 for tilt in as_list(tilts)
    ):
        raise UserError("--tilt must lie between 0 and 180.")
    if face not in (None, "top", "bottom"):
        raise UserError(f"face must be 'top' or 'bottom', not {face!r}.")
    if plot_path and plot_path.suffix.lower() not in ("", ".png"):
        raise UserError("--plot takes a folder or a .png file.")
    limits: dict[str, Any] = {
        name: value for name, value in (("fmax", fmax), ("steps", steps)) if value is not None
    }
    molecule_sources = list(listed(molecules))
    bulk_sources = list(listed(bulks))
    facets = _facets(millers, bool(bulk_sources))
    if not molecule_sources:
        raise UserError("give at least one molecule.")
    named = list(listed(surfaces))
    if isinstance(slabs, tuple) and not (slabs or bulk_sources or named):
        raise UserError("give slabs, --surface, or a crystal to cut them from with --bulk.")
    writes = any(output is not None for output in (out, out_structures, plot, summary))
    if not (keep or writes):
        raise UserError("keep=False needs out, out_structures or plot, or the results are lost.")
    given = list(listed(slabs)) if writes else listed(slabs)
    sources: Iterable[SlabSource] = slab_sources(given, named)
    if writes:
        sources = list(sources)
        require_text_outputs(out=out, summary=summary)
        refuse_bad_names(sources, skip_bad)
    import_users_code(imports)
    predictor = Predictor(checkpoint, device, references=as_list(references), native=True)
    predictor.say_references()
    adsorbates = list(map(read_molecule, molecule_sources))
    cuts = [cut for source in bulk_sources for cut in _cuts_of_bulk(source, facets)]
    sources = [*sources, *cuts] if writes else chain(sources, cuts)
    skipped = Skipped()
    ranker = Ranker(
        predictor,
        adsorbates,
        [poses(each, as_list(binding_atoms), orientations, as_list(tilts)) for each in adsorbates],
        kinds=kinds.split(",") if isinstance(kinds, str) else as_list(kinds),
        height=height,
        face=face,
        relaxation=replace(relaxation or Settings(), **limits) if limits else relaxation,
        batch_atoms=batch_atoms,
    )
    ready = slabs_to_rank(sources, adsorbates, predictor)
    rankings = skipping(ranker.rank, ready, skipped.add if skip_bad else None)
    if not writes:
        return rankings
    kept: list[Ranking] = []
    table = Table(predictor.is_ensemble, predictor.has_forces, predictor.has_trust)
    table.is_shown = out is not None or summary is None
    best_sites = Summary()

    def noted(ranking: Ranking) -> Ranking:
        best_sites.add(ranking)
        if keep:
            kept.append(ranking)
        return ranking

    others = files_among(checkpoint, molecule_sources, bulk_sources, named, imports)
    with Outputs([*given, *sources, *others], Unfinished.KEPT) as outputs:
        outputs.claim(out, summary)
        claim_structures(outputs, structures_path)
        claim_pictures(outputs, plot_path)
        try:
            collect(map(noted, rankings), table, structures_path, best or 1, plot_path)
        finally:
            if table.rows:
                with uninterrupted():
                    outputs.write(out, table.text())
                    outputs.write(summary, best_sites.text())
        skipped.report(any_left=bool(table.rows))
    if table.rows and not table.is_shown:
        log.info("These are the best of %d candidates; --out or a pipe gives all.", len(table.rows))
    return iter(kept)


def _facets(millers: Any, has_bulks: bool) -> list[Facet]:
    """Three small numbers are one facet, and 111 among others is one too."""
    given = as_list(millers)
    if given and not has_bulks:
        raise UserError("--miller needs --bulk.")
    is_one = len(given) in (3, 4) and all(
        isinstance(index, Integral) and abs(int(index)) < 100 for index in given
    )
    return list(dict.fromkeys(map(parse_facet, [given] if is_one else given or ["111"])))


def _cuts_of_bulk(source: Source, facets: list[Facet]) -> list[SlabSource]:
    """Four indices ask for a metal's hexagonal crystal."""
    kinds = dict.fromkeys(facet.has_four_indices for facet in facets)
    crystals = {prefers_hcp: read_bulk(source, prefers_hcp) for prefers_hcp in kinds}
    return [cut for facet in facets for cut in cuts_of(crystals[facet.has_four_indices], facet)]
