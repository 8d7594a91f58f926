"""Commands that make structures."""

import sys
from pathlib import Path

from ..errors import UserError
from .data_commands import ADSORBATE_HELP, FILES_HELP
from .model_commands import add_model_arguments, checkpoints_and_sources, refuse_overwriting
from .parsing import Parser, positive


def relax(parser: Parser, words: list[str]) -> None:
    """relax structures with a force model, and print their energies as CSV"""
    add_model_arguments(parser, "FILE", FILES_HELP)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="X.extxyz", help="the relaxed structures; or a .traj file")
    add("--fmax", type=positive(float), default=0.03, help="the largest force that counts as converged, in eV/Å")
    add("--steps", type=positive(int), default=300, help="at most")
    add("--cell", action="store_true", help="relax the cell too")
    add("--adsorbate", metavar="ATOMS", help=f"the atoms to watch, {ADSORBATE_HELP}")
    a = parser.read(words)
    checkpoints, sources = checkpoints_and_sources(parser, a)

    from ..atoms import relaxation
    from ..atoms.anomalies import adsorbate_of
    from ..atoms.predictor import Predictor
    from ..atoms.roles import parse_selection
    from ..data.files import find_files
    from ..data.reader import read_structures
    from ..results.relaxed import format_of, write_relaxed

    files, selection = find_files(sources), parse_selection(a.adsorbate)
    format_of(a.out)
    refuse_overwriting([a.out], [*files, *checkpoints])
    predictor = Predictor(checkpoints, a.device)
    structures = [structure for path in files for structure in read_structures(path, frames=True)]
    for structure in structures:  # before hours of work
        predictor.check(structure)
        if selection:
            adsorbate_of(structure, selection)
    results = relaxation.relax(predictor, structures, relaxation.Settings(a.fmax, a.steps, a.cell), a.batch_atoms)
    write_relaxed(results, len(structures), a.out, sys.stdout, selection)


def screen(parser: Parser, words: list[str]) -> None:
    """put molecules on every site of bare slabs, and print the sites as CSV, lowest energy first"""
    add_model_arguments(parser, "SLAB", FILES_HELP)
    add = parser.add_argument
    add("--molecule", action="append", required=True, help="a name such as NO, or a file; may be repeated")
    add("--binding-atom", action="append", default=[], metavar="ATOM", help="an element or index; may be repeated")
    add("--orientations", type=positive(int), default=1, metavar="N", help="turns about the normal")
    add("--tilt", type=float, action="append", metavar="DEGREES", help="from upright (default: 0); may be repeated")
    add("--sites", default="top,bridge,fcc,hcp,hollow", metavar="KINDS", help="default: %(default)s")
    add("--height", type=positive(float), help="of the binding atom, in Å (default: as in the training data)")
    add("--face", choices=["top", "bottom"], help="default: where the cell's vector through the vacuum points")
    add("--fmax", type=positive(float), help="for a force model, in eV/Å (default: 0.03)")
    add("--steps", type=positive(int), help="for a force model (default: 300)")
    add("--out", type=Path, metavar="CSV", help="write here instead of to standard output")
    add("--out-structures", type=Path, metavar="F", help="the best as .extxyz or .traj, or as POSCARs in this folder")
    add("--best", type=positive(int), metavar="N", help="structures for each slab and molecule (default: 1)")
    add("--plot", type=Path, nargs="?", const=Path("sites"), metavar="F", help="a folder (default: sites), or a .png")
    a = parser.read(words)
    checkpoints, sources = checkpoints_and_sources(parser, a)
    if a.best and not a.out_structures:
        parser.error("--best needs --out-structures")
    if not all(0 <= tilt <= 180 for tilt in a.tilt or ()):
        parser.error("--tilt must lie between 0 and 180")
    if a.plot and a.plot.suffix.lower() not in ("", ".png"):
        parser.error("--plot takes a folder or a .png file")

    from ..atoms.predictor import Predictor
    from ..atoms.relaxation import Settings
    from ..atoms.screening import rank_sites
    from ..data.files import find_files
    from ..results import screening
    from ..storage.atomic import write_text

    files, molecules = find_files(sources), list(map(screening.read_molecule, a.molecule))
    refuse_overwriting([a.out, a.out_structures, a.plot], [*sources, *files, *checkpoints, *a.molecule])
    limits = {name: vars(a)[name] for name in ("fmax", "steps") if vars(a)[name]}
    predictor = Predictor(checkpoints, a.device)
    rankings = rank_sites(
        predictor,
        screening.read_slabs(files),
        molecules,
        binding_atoms=a.binding_atom,
        orientations=a.orientations,
        tilts=a.tilt or (0,),
        kinds=a.sites.split(","),
        height=a.height,
        face=a.face,
        relaxation=Settings(**limits) if limits else None,
        batch_atoms=a.batch_atoms,
    )
    table = screening.Table(len(checkpoints) > 1, predictor.has_forces)
    try:
        screening.collect(rankings, table, a.out_structures, a.best or 1, a.plot)
    except (UserError, KeyboardInterrupt):
        if table.rows and not a.out:  # what is finished is not lost
            print(table.text(), end="")
        raise
    write_text(a.out, table.text()) if a.out else print(table.text(), end="")
