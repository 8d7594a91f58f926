"""Commands that fetch, convert and check data."""

from importlib.metadata import entry_points
from pathlib import Path

from ..errors import UserError
from ..storage.locations import data_root
from .parsing import Parser

FILES_HELP = "structure files, LMDBs, folders or glob patterns"
ADSORBATE_HELP = "tag atoms of these elements, such as H,C,O, as the adsorbate, other free atoms as surface"
SHOWN_PROBLEMS = 20


def convert(parser: Parser, words: list[str]) -> None:
    """write your own structures as an IS2RE LMDB"""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help=FILES_HELP)
    add("--out", type=Path, required=True, metavar="X.lmdb")
    add("--energy-key", help="the label's key in the files, or its column in --labels (default: y_relaxed)")
    add("--labels", type=Path, metavar="CSV", help="a table of names and energies in eV")
    add("--trajectory", action="store_true", help="each file is one relaxation: first geometry, last energy")
    add("--no-labels", action="store_true", help="for structures that are only to be predicted")
    add("--references", type=Path, metavar="CSV", help="energies to subtract, by structure name or per element")
    add("--reference-by", action="append", default=[], metavar="KEY", help="look references up by this key's value")
    add("--adsorbate", metavar="ELEMENTS", help=ADSORBATE_HELP)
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
    if a.no_labels and (a.energy_key or a.labels or a.references or a.trajectory):
        parser.error("--no-labels contradicts the options that give labels")

    from ..data import convert as conversion
    from ..data.labels import Labeller
    from ..data.tagging import parse_elements

    labeller = None if a.no_labels else Labeller(a.energy_key, a.labels, a.trajectory, a.references, a.reference_by)
    split = conversion.Split(val, a.test_fraction, a.split_by, a.seed) if splits else None
    for path, count in conversion.convert(
        a.files, a.out, labeller, parse_elements(a.adsorbate), split, a.force
    ).items():
        print(f"Wrote {count:,} systems to {path}")


def check(parser: Parser, words: list[str]) -> None:
    """summarise a data set and name its bad records"""
    parser.add_argument("files", nargs="+", metavar="SRC", help=FILES_HELP)
    parser.add_argument("--energy-key", help="the label's key (default: y_relaxed)")
    parser.add_argument("--labels", type=Path, metavar="CSV", help="a table of names and energies in eV")
    a = parser.read(words)

    from ..data.check import summarise
    from ..data.labels import Labeller

    summary = summarise(a.files, Labeller(a.energy_key, a.labels))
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
