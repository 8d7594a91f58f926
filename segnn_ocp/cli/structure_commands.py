"""Commands that make structures."""

import sys
from pathlib import Path

from .data_commands import ADSORBATE_HELP, FILES_HELP, SLAB_HELP
from .model_commands import (
    add_model_arguments,
    add_reference_argument,
    add_role_arguments,
    add_surface_argument,
    call_library,
    tables_for,
)
from .parsing import Parser, positive


def relax(parser: Parser, words: list[str]) -> None:
    """relax structures with a force model, and print their energies as CSV"""
    add_model_arguments(parser, "FILE", FILES_HELP)
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="X.extxyz",
        help="the relaxed structures; or a .traj file",
    )
    add(
        "--fmax",
        type=positive(float),
        default=0.03,
        help="the largest force that counts as converged, in eV/Å",
    )
    add(
        "--steps",
        type=positive(int),
        default=300,
        help="the most steps of one relaxation (default: 300)",
    )
    add("--cell", action="store_true", help="relax the cell too")
    add("--adsorbate", metavar="ATOMS", help=f"the atoms to watch, {ADSORBATE_HELP}")
    add("--slab", metavar="FILE", help=SLAB_HELP)
    arguments = parser.read(words)

    from ..library import relaxing

    call_library(relaxing.relax, parser, arguments, table=sys.stdout)


def select(parser: Parser, words: list[str]) -> None:
    """choose the structures whose DFT would teach a model most, and list them as CSV"""
    add_model_arguments(parser, "POOL", FILES_HELP)
    add = parser.add_argument
    add("--count", type=positive(int), default=20, help="how many to choose (default: 20)")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="X.extxyz",
        help="the chosen structures, the most useful first; or a .traj file",
    )
    add_role_arguments(parser)
    arguments = parser.read(words)

    from ..library import selecting

    call_library(selecting.select, parser, arguments, table=sys.stdout)


def screen(parser: Parser, words: list[str]) -> None:
    """put molecules on every site of slabs or particles, and print the sites by energy"""
    add_model_arguments(parser, "SLAB", FILES_HELP, needs_files=False)
    add = parser.add_argument
    add_surface_argument(parser)
    crystal = (
        "a crystal to cut slabs from: an element, a formula A3B or AB of metals, or a file; may "
        "be repeated"
    )
    add("--bulk", dest="bulks", action="append", default=[], metavar="CRYSTAL", help=crystal)
    facet = "a facet of each crystal, such as 100 or 1-10 (default: 111); may be repeated"
    add("--miller", dest="millers", action="append", default=[], metavar="HKL", help=facet)
    add(
        "--molecule",
        dest="molecules",
        metavar="MOLECULE",
        action="append",
        required=True,
        help="a name such as NO, SMILES such as '*OC', or a file; may be repeated",
    )
    add(
        "--binding-atom",
        dest="binding_atoms",
        action="append",
        default=[],
        metavar="ATOM",
        help="an element or index, or two as in C+O; may be repeated",
    )
    add("--orientations", type=positive(int), default=1, metavar="N", help="turns about the normal")
    add(
        "--tilt",
        dest="tilts",
        type=float,
        action="append",
        metavar="DEGREES",
        help="from upright (default: 0); may be repeated",
    )
    add(
        "--sites",
        dest="kinds",
        default="top,bridge,fcc,hcp,hollow",
        metavar="KINDS",
        help="default: %(default)s",
    )
    add(
        "--height",
        type=positive(float),
        help="of the binding atom, in Å (default: as in the training data)",
    )
    add(
        "--face",
        choices=["top", "bottom"],
        help="default: where the cell's vector through the vacuum points",
    )
    add("--fmax", type=positive(float), help="for a force model, in eV/Å (default: 0.03)")
    add("--steps", type=positive(int), help="for a force model (default: 300)")
    add(
        "--out", type=Path, metavar="CSV", help="the CSV of all sites, which a pipe gets by default"
    )
    add(
        "--out-structures",
        type=Path,
        metavar="F",
        help="the best and their bare slabs, as .extxyz or .traj, or as POSCARs in this folder",
    )
    add(
        "--best",
        type=positive(int),
        metavar="N",
        help="structures for each slab and molecule (default: 1)",
    )
    add(
        "--plot",
        type=Path,
        nargs="?",
        const=Path("sites"),
        metavar="F",
        help="a folder (default: sites), or a .png",
    )
    add_reference_argument(parser)
    arguments = parser.read(words)

    from ..library import screening

    call_library(
        screening.screen,
        parser,
        arguments,
        tilts=arguments.tilts or [0],
        keep=False,
        **tables_for(arguments.out),
    )
