"""Commands that fetch, convert and check data."""

from importlib.metadata import entry_points
from pathlib import Path

from ..errors import UserError
from ..storage.locations import data_root
from .parsing import Parser

FILES_HELP = "structure files, LMDBs, folders or glob patterns"
ADSORBATE_HELP = "where the geometry leaves it open: elements (H,C,O), indices from 0 (36,37 or 36-40) or last:N"
SHOWN_PROBLEMS = 20


def _add_label_options(parser: Parser) -> None:
    add = parser.add_argument
    add("--energy-key", help="the label's key in the files, or its column in --labels (default: y_relaxed)")
    add("--labels", type=Path, metavar="TABLE", help="names and energies, as CSV or .xlsx")
    add("--energy-unit", metavar="UNIT", help="eV (default), meV, hartree, rydberg, kJ/mol or kcal/mol")
    add("--allow-unconverged", action="store_true", help="take the last energy of any finished VASP job")
    add("--adsorbate", metavar="ATOMS", help=ADSORBATE_HELP)


def convert(parser: Parser, words: list[str]) -> None:
    """write your own structures as an IS2RE LMDB"""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help=FILES_HELP)
    add("--out", type=Path, required=True, metavar="X.lmdb")
    _add_label_options(parser)
    add("--trajectory", action="store_true", help="each file is one relaxation: first geometry, last energy")
    add("--no-labels", action="store_true", help="for structures that are only to be predicted")
    add("--references", type=Path, metavar="TABLE", help="energies to subtract, by structure name or per element")
    add("--reference-by", action="append", default=[], metavar="KEY", help="look references up by this key's value")
    add("--trust-tags", action="store_true", help="look for no adsorbate, and keep the tags as they are")
    add("--skip-bad", action="store_true", help="convert the good records, and list the others in X_skipped.csv")
    add("--val-fraction", type=float, metavar="F", help="write X_train.lmdb and X_val.lmdb")
    add("--test-fraction", type=float, default=0.0, metavar="F", help="also write X_test.lmdb")
    add("--split-by", metavar="KEY", help="keep structures that share this key's value in one split")
    add("--seed", type=int, default=0, help="of the split")
    add("--force", action="store_true", help="replace existing output")
    a = parser.read(words)
    splits = a.val_fraction is not None or a.test_fraction or a.split_by
    val = 0.1 if a.val_fraction is None else a.val_fraction
    if not (val >= 0 and a.test_fraction >= 0 and val + a.test_fraction < 1):
        parser.error("--val-fraction and --test-fraction must be 0 or more and sum to less than 1")
    if a.reference_by and not a.references:
        parser.error("--reference-by needs --references")
    if a.no_labels and (
        a.energy_key or a.labels or a.references or a.trajectory or a.energy_unit or a.allow_unconverged
    ):
        parser.error("--no-labels contradicts the options that give labels")
    if a.adsorbate and a.trust_tags:
        parser.error("give either --adsorbate or --trust-tags")

    from ..atoms.roles import parse_selection
    from ..data import convert as conversion
    from ..data.labels import Labeller
    from ..data.units import parse_unit

    label_options = a.energy_key, a.labels, a.trajectory, a.references, a.reference_by
    labeller = None if a.no_labels else Labeller(*label_options, parse_unit(a.energy_unit), a.allow_unconverged)
    split = conversion.Split(val, a.test_fraction, a.split_by, a.seed) if splits else None
    for path, count in conversion.convert(
        a.files,
        a.out,
        labeller,
        parse_selection(a.adsorbate),
        split,
        a.force,
        skip_bad=a.skip_bad,
        keep_tags=a.trust_tags,
    ).items():
        print(f"Wrote {count:,} systems to {path}")


def check(parser: Parser, words: list[str]) -> None:
    """summarise a data set and name its bad records"""
    parser.add_argument("files", nargs="+", metavar="SRC", help=FILES_HELP)
    _add_label_options(parser)
    a = parser.read(words)

    from ..atoms.roles import parse_selection
    from ..data.check import summarise
    from ..data.labels import Labeller
    from ..data.units import parse_unit

    labeller = Labeller(a.energy_key, a.labels, unit=parse_unit(a.energy_unit), allow_unconverged=a.allow_unconverged)
    summary = summarise(a.files, labeller, parse_selection(a.adsorbate))
    if summary.sizes:
        print(*(f"{name:<24}{value}" for name, value in summary.rows().items()), sep="\n")
        print("".join(f"  {problem}\n" for problem in summary.problems[:SHOWN_PROBLEMS]), end="")
    if summary.problems:
        raise UserError(f"{len(summary.problems):,} bad record(s); the first is {summary.problems[0]}")


def download(parser: Parser, words: list[str]) -> None:
    """fetch OC20 or QM9 to where the configs look"""
    adapters = {entry.name: entry for entry in entry_points(group="segnn_ocp.downloads")}
    add = parser.add_argument
    add("dataset", choices=["oc20", *adapters])
    add("--splits", nargs="+", help="for oc20: 10k, 100k, all, val, test, val_id, ... (default: all val test)")
    add("--archive", type=Path, help="a copy that is already on disk")
    add("--url", help="of a mirror")
    add("--md5", help="for oc20: the checksum of an archive other than the official one")
    add("--data-dir", type=Path, default=data_root(), help="default: $SEGNN_OCP_DATA, else ./data")
    a = parser.read(words)
    if a.dataset == "oc20":
        from ..data.oc20_archive import download_oc20

        paths = download_oc20(a.data_dir, a.splits or ["all", "val", "test"], a.archive, a.url, a.md5)
    elif a.splits or a.md5:
        parser.error("--splits and --md5 apply only to oc20")
    else:
        paths = [adapters[a.dataset].load()(a.data_dir, a.archive, a.url)]
    print(*(f"Ready: {path}" for path in paths), sep="\n")
    if a.data_dir != data_root():
        print(f"Set SEGNN_OCP_DATA to {a.data_dir.absolute()} so that the configs find it.")
