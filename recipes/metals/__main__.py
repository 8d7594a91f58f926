"""Trains the shipped model `metals` from its data, and fits the lattice constants.

A stopped run goes on.
"""

import argparse
from pathlib import Path

from segnn_ocp.catalysis.surfaces import lattices
from segnn_ocp.config.files import parse_override
from segnn_ocp.console import reporting
from segnn_ocp.launch.jobs import RunOptions
from segnn_ocp.launch.planning import plan_jobs
from segnn_ocp.plugin.run import trainer_arguments
from segnn_ocp.storage.checkpoint import BEST, LATEST

from . import dataset  # noqa: F401 (it registers the format)
from .finishing import finish
from .lattices import write_fit
from .trainer import MetalsTrainer


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="the folder with energies.csv.gz, the slabs and the steps"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs/metals"),
        help="for the run, metals.pt and lattices.json",
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="changes the recipe"
    )
    arguments = parser.parse_args(words)
    overrides = {
        key: parse_override(key, text)
        for key, _, text in (pair.partition("=") for pair in arguments.set)
    }
    overrides |= {f"dataset.{split}.src": str(arguments.data) for split in ("train", "val")}
    options = RunOptions("train", arguments.out.absolute(), timestamp_id="metals", print_every=100)
    (job,) = plan_jobs(Path(__file__).with_name("recipe.yml"), overrides, None, options)
    trainer = MetalsTrainer(**trainer_arguments(job, 0))
    if trainer.checkpoint_folder.path(LATEST).exists():
        trainer.load_checkpoint(str(trainer.checkpoint_folder.path(LATEST)))
    trainer.train()
    surfaces = trainer.train_dataset.surfaces, trainer.val_dataset.surfaces
    finish(trainer.checkpoint_folder.path(BEST), *surfaces, arguments.out / "metals.pt")
    write_fit(arguments.data, arguments.out / lattices.FILE)
    print(
        f"To ship them, copy metals.pt and {lattices.FILE} from {arguments.out} to "
        "segnn_ocp/models/shipped."
    )


if __name__ == "__main__":
    raise SystemExit(reporting(main))
