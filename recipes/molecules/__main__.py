"""Trains the shipped model `molecules` on QM9. A stopped run goes on."""

import argparse
from pathlib import Path

import segnn_ocp
from segnn_ocp.config.files import parse_override
from segnn_ocp.console import reporting
from segnn_ocp.storage.checkpoint import read_checkpoint, write_checkpoint

from ..shipping import without_paths

CARD = {
    "name": "molecules-1",
    "about": (
        "molecules-1 gives B3LYP/6-31G(2df,p) values for neutral molecules at that method's "
        "equilibrium. u0, u, h and g are relative to the free atoms."
    ),
    "credit": "Trained on QM9 (Ramakrishnan, Dral, Rupp and von Lilienfeld 2014; CC0).",
}
_KEPT = ("elements", "medians", "compositions", "molecules", "history")


def finish(trained: Path, out: Path) -> None:
    checkpoint = read_checkpoint(trained)
    known = {name: checkpoint["segnn_ocp"][name] for name in _KEPT}
    config = without_paths(checkpoint["config"], "structures")
    write_checkpoint(out, {**checkpoint, "config": config, "segnn_ocp": {**known, "card": CARD}})


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("runs/molecules"), help="for the run and what it makes")
    add("--num-gpus", type=int, help="ranks, also on CPUs; each adds a batch to every step")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="changes the recipe")
    arguments = parser.parse_args(words)
    pairs = (pair.partition("=") for pair in arguments.set)
    run = segnn_ocp.train(
        "configs/qm9/all.yml",
        overrides={key: parse_override(key, text) for key, _, text in pairs},
        run_dir=arguments.out,
        timestamp_id="all",
        print_every=100,
        num_gpus=arguments.num_gpus,
    )
    finish(run.checkpoint, arguments.out / "molecules.pt")
    print(f"To ship it, copy molecules.pt from {arguments.out} to segnn_ocp/models/shipped.")


if __name__ == "__main__":
    raise SystemExit(reporting(main))
