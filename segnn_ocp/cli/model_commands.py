"""Commands that use a trained model or a finished run. None of them imports fairchem."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

from ..errors import UserError
from .data_commands import ADSORBATE_HELP, FILES_HELP
from .parsing import Parser, positive

_DEVICE_HELP = "such as cpu or cuda:1 (default: a GPU if there is one)"
_CHECKPOINT_SUFFIXES = (".pt", ".pth", ".ckpt")


def add_model_arguments(parser: Parser, files_name: str, files_help: str) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CKPT", help="more .pt files may follow: together they give a mean and a spread")
    add("files", nargs="+", metavar=files_name, help=files_help)
    add("--batch-atoms", type=positive(int), default=2_000, help="atoms per batch")
    add("--device", help=_DEVICE_HELP)


def checkpoints_and_sources(parser: Parser, a: argparse.Namespace) -> tuple[list[str], list[str]]:
    checkpoints = [a.checkpoint, *(name for name in a.files if name.lower().endswith(_CHECKPOINT_SUFFIXES))]
    sources = [name for name in a.files if name not in checkpoints[1:]]
    if not sources:
        parser.error("give structure files after the checkpoints")
    return checkpoints, sources


def refuse_overwriting(outputs: list[Path | None], inputs: list[str | Path]) -> None:
    taken = {Path(path).resolve() for path in inputs}
    for output in filter(None, outputs):
        if output.resolve() in taken:
            raise UserError(f"{output} is also an input or another output; choose another name for it.")
        taken.add(output.resolve())


def predict(parser: Parser, words: list[str]) -> None:
    """print predictions for structure files as CSV"""
    add_model_arguments(parser, "FILE", FILES_HELP)
    add = parser.add_argument
    add("--out", type=Path, metavar="CSV", help="write here, whole or not at all, instead of to standard output")
    add("--relaxed", type=Path, metavar="X.extxyz", help="also write the predicted relaxed structures")
    add("--forces", type=Path, metavar="X.extxyz", help="also write the structures with a force model's results")
    add("--adsorbate", metavar="ATOMS", help=ADSORBATE_HELP)
    add("--trust-tags", action="store_true", help="take the files' tags as the atoms' roles, unchecked")
    add("--skip-bad", action="store_true", help="list the records that cannot be predicted, and predict the rest")
    a = parser.read(words)
    checkpoints, sources = checkpoints_and_sources(parser, a)
    if a.adsorbate and a.trust_tags:
        parser.error("give either --adsorbate or --trust-tags")

    from ..atoms.predictor import Predictor
    from ..atoms.roles import parse_selection
    from ..data.files import find_files
    from ..results.predictions import write_predictions
    from ..storage.atomic import atomic_path

    files = find_files(sources)
    refuse_overwriting([a.out, a.relaxed, a.forces], [*files, *checkpoints])
    predictor = Predictor(checkpoints, a.device)
    with ExitStack() as stack:
        stream = sys.stdout
        if a.out:
            stream = stack.enter_context(
                stack.enter_context(atomic_path(a.out)).open("w", encoding="utf-8", newline="")
            )
        write_predictions(
            predictor,
            files,
            stream,
            spread=len(checkpoints) > 1,
            batch_atoms=a.batch_atoms,
            adsorbate=parse_selection(a.adsorbate),
            trust_tags=a.trust_tags,
            skip_bad=a.skip_bad,
            relaxed=a.relaxed,
            forces=a.forces,
        )


def export(parser: Parser, words: list[str]) -> None:
    """write a checkpoint as a torch.export program, or in the form of another host"""
    parser.add_argument("checkpoint", type=Path, metavar="CKPT")
    parser.add_argument("--out", type=Path, required=True, metavar="F.pt2")
    parser.add_argument("--to", choices=["pt2", "fairchem1", "fairchem2"], default="pt2", help="default: pt2")
    a = parser.read(words)
    refuse_overwriting([a.out], [a.checkpoint])
    if a.to == "pt2":
        from ..atoms.export import export as write_program

        metadata = write_program(a.checkpoint, a.out)
        print(f"Inputs: {', '.join(metadata['inputs'])}. Outputs: {', '.join(metadata['outputs'])}.")
    elif a.to == "fairchem1":
        from ..storage.checkpoint import read_checkpoint, write_checkpoint

        write_checkpoint(a.out, read_checkpoint(a.checkpoint))
    else:
        from ..fairchem2.convert import write_inference_checkpoint

        write_inference_checkpoint(a.checkpoint, a.out)
    print(f"Wrote {a.out}")


def report(parser: Parser, words: list[str]) -> None:
    """draw a run's learning curves and errors, and list its worst systems"""
    parser.add_argument("run", type=Path, metavar="RUN", help="its results/<id> folder, its id, or its checkpoint")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="default: results/<id>/report")
    a = parser.read(words)

    from ..results.report import write_report

    page, worst = write_report(a.run, a.out)
    print("Worst systems:", *("".join(f"{cell:>16}" for cell in row) for row in worst[:6]), f"Report: {page}", sep="\n")


def _read_four_splits(parser: Parser, words: list[str], kind: str) -> argparse.Namespace:
    parser.add_argument("--checkpoint", type=Path, nargs="+", required=True, help="several form an ensemble")
    for domain in ("id", "ood-ads", "ood-cat", "ood-both"):
        parser.add_argument(f"--{domain}", metavar="PATH", help=f"default: OC20's {kind}_{domain.replace('-', '_')}")
    parser.add_argument("--device", help=_DEVICE_HELP)
    return parser.read(words)


def evaluate(parser: Parser, words: list[str]) -> None:
    """score a checkpoint on OC20's four validation splits, beside the paper"""
    parser.add_argument("--out", type=Path, metavar="JSON", help="default: evaluation.json among the run's results")
    a = _read_four_splits(parser, words, "val")

    from ..atoms.predictor import Predictor
    from ..results import leaderboard
    from ..results.run_files import results_folder
    from ..storage.atomic import write_json

    splits = leaderboard.open_splits("val", vars(a))
    scores = leaderboard.evaluate(Predictor(a.checkpoint, a.device), splits)
    print(leaderboard.format_table(scores))
    out = a.out or results_folder(a.checkpoint[0]) / "evaluation.json"
    record = {"format_version": leaderboard.FORMAT_VERSION, "checkpoints": list(map(str, a.checkpoint))}
    write_json(out, {**record, "scores": scores, "published": leaderboard.published_scores()})
    print(f"Saved: {out}")


def submission(parser: Parser, words: list[str]) -> None:
    """predict OC20's four test splits and write the leaderboard's file"""
    parser.add_argument("--out", type=Path, required=True, metavar="F.npz")
    parser.add_argument("--allow-partial", action="store_true", help="accept counts other than the official ones")
    a = _read_four_splits(parser, words, "test")

    from ..atoms.predictor import Predictor
    from ..results import leaderboard

    splits = leaderboard.open_splits("test", vars(a))
    leaderboard.write_submission(Predictor(a.checkpoint, a.device), splits, a.out, a.allow_partial)
    print(f'Wrote {a.out}. Upload it as "OC20 IS2RE Test" at {leaderboard.LEADERBOARD} (five tries a month).')
