"""Commands that fetch, convert and check data."""

import argparse
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from ..errors import UserError
from ..storage.locations import data_root
from .parsing import Parser

FILES_HELP = "structure files, LMDBs, folders or glob patterns"
SLAB_HELP = "the bare slab, or several; the adsorbate is then whatever it lacks"
ADSORBATE_HELP = (
    "where the geometry leaves it open: elements (H,C,O), indices from 0 (36,37 or 36-40) or last:N"
)
SHOWN_PROBLEMS = 20


def _add_label_options(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "--energy-key",
        help="the label's key in the files, or its column in --labels (default: y_relaxed)",
    )
    add("--labels", type=Path, metavar="TABLE", help="names and energies, as CSV or .xlsx")
    add(
        "--energy-unit",
        metavar="UNIT",
        help="eV (default), meV, hartree, rydberg, kJ/mol or kcal/mol",
    )
    add(
        "--allow-unconverged",
        action="store_true",
        help="take the last energy of any finished VASP job",
    )
    add("--adsorbate", metavar="ATOMS", help=ADSORBATE_HELP)
    add("--slab", action="append", metavar="FILE", help=SLAB_HELP)


_FORCE_OPTIONS = {
    "--forces-key": "the forces' key in the files, if it is none of the usual ones",
    "--stress-key": "likewise; none leaves the stress out",
    "--virial-key": "likewise, in place of a stress",
    "--trajectory-key": "frames that share its value are one trajectory",
    "--forces-unit": "such as hartree/bohr (default: the energy's unit per Å)",
    "--length-unit": "Å (default), bohr or nm",
    "--stress-unit": "such as GPa, kbar or bar (default: the energy's unit per Å³)",
    "--stress-sign": (
        "what is positive: tension (default, as in ASE) or pressure (as in VASP and LAMMPS)"
    ),
    "--species": (
        "the elements of the types 0, 1 and so on, such as Cu,O, where a format has only numbers"
    ),
    "--cell": "for CP2K's files: three lengths or nine components in Å, or none for a molecule",
}
_NOT_WITH_FORCES = (
    "labels",
    "adsorbate",
    "trajectory",
    "no_labels",
    "references",
    "reference_by",
    "trust_tags",
    "slab",
    "skip_anomalies",
    "adsorption_energies",
    "gas",
)


def _add_force_options(parser: Parser) -> None:
    add = parser.add_argument_group("frames with forces").add_argument
    add("--forces", action="store_true", help="take every frame with its energy, forces and stress")
    for flag, text in _FORCE_OPTIONS.items():
        add(flag, metavar=flag.split("-")[-1].upper(), help=text)
    add(
        "--allow-mixed-states",
        action="store_true",
        help="accept frames of different charge or spin",
    )
    add(
        "--total-energies",
        action="store_true",
        help="for OC20's frames: do not subtract the references in N.txt",
    )


def _force_options(parser: Parser, arguments: argparse.Namespace) -> Any:
    """None without --forces."""
    given = {name: value for name, value in vars(arguments).items() if value}
    typed = [
        flag[2:].replace("-", "_")
        for flag in (*_FORCE_OPTIONS, "--allow-mixed-states", "--total-energies")
    ]
    for name in given.keys() & (_NOT_WITH_FORCES if arguments.forces else typed):
        parser.error(
            f"--{name.replace('_', '-')} {'does not go with' if arguments.forces else 'needs'} "
            "--forces"
        )
    if not arguments.forces:
        return None

    from ..config.schema import validated
    from ..data.forces.options import FrameOptions

    return validated(
        FrameOptions,
        {name: value for name, value in given.items() if name in FrameOptions.model_fields},
    )


def convert(parser: Parser, words: list[str]) -> None:
    """write your own structures as an IS2RE data set, or frames with forces as one file"""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help=FILES_HELP)
    add(
        "--out",
        type=Path,
        required=True,
        metavar="X.lmdb",
        help="or X.extxyz; with --forces, X.extxyz, X.aselmdb or a folder",
    )
    _add_label_options(parser)
    add(
        "--adsorption-energies",
        action="store_true",
        help="take the labels from adslab, bare slab and gas jobs",
    )
    add(
        "--gas",
        action="append",
        default=[],
        help="for that, a reference by its formula or path, or as H2=-6.77; may be repeated",
    )
    add(
        "--trajectory",
        action="store_true",
        help="each file is one relaxation: first geometry, last energy",
    )
    add("--no-labels", action="store_true", help="for structures that are only to be predicted")
    add(
        "--references",
        type=Path,
        metavar="TABLE",
        help="energies to subtract, by structure name or per element",
    )
    add(
        "--reference-by",
        action="append",
        default=[],
        metavar="KEY",
        help="look references up by this key's value",
    )
    add(
        "--trust-tags",
        action="store_true",
        help="look for no adsorbate, and keep the tags as they are",
    )
    add(
        "--skip-bad",
        action="store_true",
        help="convert the good records, and list the others in X_skipped.csv",
    )
    add(
        "--skip-anomalies",
        action="store_true",
        help="leave out relaxations that desorbed, fell apart, sank in or rebuilt",
    )
    add("--val-fraction", type=float, metavar="F", help="write X_train.lmdb and X_val.lmdb")
    add("--test-fraction", type=float, default=0.0, metavar="F", help="also write X_test.lmdb")
    add(
        "--split-by", metavar="KEY", help="keep structures that share this key's value in one split"
    )
    add("--seed", type=int, default=0, help="of the split")
    add("--force", action="store_true", help="replace existing output")
    _add_force_options(parser)
    arguments = parser.read(words)
    of_frames = _force_options(parser, arguments)
    splits = arguments.val_fraction is not None or arguments.test_fraction or arguments.split_by
    val = 0.1 if arguments.val_fraction is None else arguments.val_fraction
    if not (val >= 0 and arguments.test_fraction >= 0 and val + arguments.test_fraction < 1):
        parser.error("--val-fraction and --test-fraction must be 0 or more and sum to less than 1")
    if arguments.reference_by and not arguments.references:
        parser.error("--reference-by needs --references")
    if arguments.no_labels and (
        arguments.energy_key
        or arguments.labels
        or arguments.references
        or arguments.trajectory
        or arguments.energy_unit
        or arguments.allow_unconverged
    ):
        parser.error("--no-labels contradicts the options that give labels")
    if arguments.adsorbate and arguments.trust_tags:
        parser.error("give either --adsorbate or --trust-tags")
    if arguments.gas and not arguments.adsorption_energies:
        parser.error("--gas needs --adsorption-energies")
    if arguments.adsorption_energies:
        for name in ("labels", "references", "no_labels", "adsorbate", "trust_tags"):
            if getattr(arguments, name):
                parser.error(f"--{name.replace('_', '-')} does not go with --adsorption-energies")

    from ..data import convert as conversion
    from ..data.formats.units import parse_unit
    from ..data.labels import Labeller
    from ..data.sources import chosen_adsorbate

    label_options = (
        arguments.energy_key,
        arguments.labels,
        arguments.trajectory,
        arguments.references,
        arguments.reference_by,
    )
    split = (
        conversion.Split(val, arguments.test_fraction, arguments.split_by, arguments.seed)
        if splits
        else None
    )
    files = arguments.files
    out = arguments.out
    overwrite = arguments.force
    skip_bad = arguments.skip_bad
    if of_frames and not out.suffix:
        from ..data.forces.shards import convert_to_shards

        if split:
            parser.error(
                "a folder of LMDBs cannot be split; convert the training and the validation "
                "files apart"
            )
        counts = {out: convert_to_shards(files, out, of_frames, overwrite, skip_bad)}
    elif of_frames:
        from ..data.forces.convert import convert_frames

        counts = convert_frames(files, out, of_frames, split, overwrite, skip_bad)
    elif arguments.adsorption_energies:
        counts = _convert_jobs(arguments, split)
    else:
        unit = parse_unit(arguments.energy_unit)
        adsorbate = chosen_adsorbate(arguments.adsorbate, arguments.slab, arguments.trust_tags)
        labeller = (
            None
            if arguments.no_labels
            else Labeller(*label_options, unit, arguments.allow_unconverged)
        )
        counts = conversion.convert(
            files,
            out,
            labeller,
            adsorbate,
            split,
            overwrite,
            skip_bad=skip_bad,
            keep_tags=arguments.trust_tags,
            skip_anomalies=arguments.skip_anomalies,
        )
    for path, count in counts.items():
        print(f"Wrote {count:,} {'frames' if of_frames else 'systems'} to {path}")


def _convert_jobs(arguments: argparse.Namespace, split: Any) -> dict[Path, int]:
    from ..catalysis.trees.pairing import Pairing
    from ..data.convert import check_output, converting, write_converted
    from ..data.formats.units import parse_unit
    from ..data.jobs import job_files, jobs_in
    from ..data.labels import Labeller
    from ..data.problems import Problems

    out = arguments.out
    check_output(out, split, overwrite=True)
    unit = parse_unit(arguments.energy_unit)
    problems = Problems()
    labeller = Labeller(
        arguments.energy_key,
        trajectory=True,
        unit=unit,
        allow_unconverged=arguments.allow_unconverged,
    )
    files = job_files(arguments.files)
    with converting(files, out, split, arguments.force, arguments.skip_bad):
        jobs = jobs_in(files, labeller, problems)
        pairing = Pairing(jobs, arguments.gas, arguments.slab or (), problems, unit)
        structures = pairing.labelled()
        for title, counts in (("Reaction", pairing.reactions), ("Bare slab", pairing.slabs)):
            for name, count in counts.items():
                print(f"{title} of {count:,} job(s): {name}")
        skips = arguments.skip_bad, arguments.skip_anomalies
        return write_converted(structures, problems, arguments.files[0], out, split, *skips)


def check(parser: Parser, words: list[str]) -> None:
    """summarise a data set and name its bad records"""
    parser.add_argument("files", nargs="+", metavar="SRC", help=FILES_HELP)
    _add_label_options(parser)
    _add_force_options(parser)
    arguments = parser.read(words)
    of_frames = _force_options(parser, arguments)
    if of_frames:
        return _check_frames(arguments.files, of_frames)

    from ..data.check import summarise
    from ..data.formats.units import parse_unit
    from ..data.labels import Labeller
    from ..data.sources import chosen_adsorbate

    labeller = Labeller(
        arguments.energy_key,
        arguments.labels,
        unit=parse_unit(arguments.energy_unit),
        allow_unconverged=arguments.allow_unconverged,
    )
    summary = summarise(
        arguments.files, labeller, chosen_adsorbate(arguments.adsorbate, arguments.slab)
    )
    if summary.sizes:
        print(*(f"{name:<24}{value}" for name, value in summary.rows().items()), sep="\n")
        print("".join(f"  {problem}\n" for problem in summary.problems[:SHOWN_PROBLEMS]), end="")
    if summary.problems:
        raise UserError(
            f"{len(summary.problems):,} bad record(s); the first is {summary.problems[0]}"
        )


def _check_frames(files: list[str], options: Any) -> None:
    from ..data.forces.survey import read_frames, summary_rows
    from ..data.forces.suspects import find_suspects

    frames, problems = read_frames(files, options)
    if frames:
        suspects = find_suspects(frames)
        rows = {
            **summary_rows(frames, options),
            "suspects": f"{len(suspects)} kind(s)" if suspects else "none",
        }
        print(
            *(f"{name:<24}{value}" for name, value in rows.items()),
            *(f"  {entry}" for entry in suspects),
            sep="\n",
        )
        print(
            f"{'bad records':<24}{len(problems):,}",
            *(f"  {why}" for _, why in problems[:SHOWN_PROBLEMS]),
            sep="\n",
        )
    if problems:
        raise UserError(f"{len(problems):,} bad record(s); the first is {problems[0][1]}")
    if not frames:
        raise UserError("there is no converged frame.")


def download(parser: Parser, words: list[str]) -> None:
    """fetch OC20 or QM9 to where the configs look"""
    adapters = {entry.name: entry for entry in entry_points(group="segnn_ocp.downloads")}
    add = parser.add_argument
    add("dataset", choices=["oc20", "oc20-s2ef", *adapters], help="oc20 is the IS2RE task")
    add(
        "--splits",
        nargs="+",
        help="for oc20: 10k, 100k, all, val, test, val_id, ... (default: all val test); "
        "for oc20-s2ef: 200k, 2M, 20M, all, val, val_id, ... (default: 2M val_id)",
    )
    add(
        "--compact",
        action="store_true",
        help="for oc20: drop the stored edges, which leaves 8 KB of a record's 140",
    )
    add("--archive", type=Path, help="a copy that is already on disk")
    add("--url", help="of a mirror")
    add("--md5", help="for oc20: the checksum of an archive other than the official one")
    add("--data-dir", type=Path, default=data_root(), help="default: $SEGNN_OCP_DATA, else ./data")
    arguments = parser.read(words)
    origin = arguments.archive, arguments.url, arguments.md5
    if arguments.compact and arguments.dataset != "oc20":
        parser.error("--compact applies only to oc20")
    if arguments.dataset == "oc20":
        from ..data.oc20_archive import download_oc20

        paths = download_oc20(
            arguments.data_dir,
            arguments.splits or ["all", "val", "test"],
            *origin,
            arguments.compact,
        )
    elif arguments.dataset == "oc20-s2ef":
        from ..data.oc20_archive import download_s2ef

        paths = download_s2ef(arguments.data_dir, arguments.splits or ["2M", "val_id"], *origin)
    elif arguments.splits or arguments.md5:
        parser.error("--splits and --md5 apply only to oc20")
    else:
        paths = [
            adapters[arguments.dataset].load()(arguments.data_dir, arguments.archive, arguments.url)
        ]
    print(*(f"Ready: {path}" for path in paths), sep="\n")
    if arguments.data_dir != data_root():
        print(f"Set SEGNN_OCP_DATA to {arguments.data_dir.absolute()} so that the configs find it.")
