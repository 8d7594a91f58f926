"""Trains the shipped model `metals` from its data. A stopped run goes on."""

import argparse
from pathlib import Path
from typing import Any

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

# A long training fits the ordered alloys best, and a short one carries over better to skins.
_SHORT = {"optim.max_epochs": 24, "optim.eval_every_epochs": 24}
_SHORT_SEEDS = (0, 1)


def trained_network(seed: int, overrides: dict[str, Any], out: Path) -> Path:
    options = RunOptions("train", out.absolute(), timestamp_id=f"seed{seed}", print_every=100)
    recipe = Path(__file__).with_name("recipe.yml")
    length = _SHORT if seed in _SHORT_SEEDS else {}
    (job,) = plan_jobs(recipe, {**length, **overrides, "seed": seed}, None, options)
    trainer = MetalsTrainer(**trainer_arguments(job, 0))
    if trainer.checkpoint_folder.path(LATEST).exists():
        trainer.load_checkpoint(str(trainer.checkpoint_folder.path(LATEST)))
    trainer.train()
    return trainer.checkpoint_folder.path(BEST)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="the folder that recipes/metals/README.md describes")
    add("--out", type=Path, default=Path("runs/metals"), help="for the runs and what they make")
    add("--seeds", type=int, nargs="+", default=[0, 1, 2, 3], help="one for each network")
    add("--only-train", action="store_true", help="so that several processes can share the seeds")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="changes the recipe")
    arguments = parser.parse_args(words)
    overrides = {
        key: parse_override(key, text)
        for key, _, text in (pair.partition("=") for pair in arguments.set)
    }
    overrides |= {f"dataset.{split}.src": str(arguments.data) for split in ("train", "val")}
    networks = [trained_network(seed, overrides, arguments.out) for seed in arguments.seeds]
    if arguments.only_train:
        return
    finish(networks, arguments.data, arguments.out / "metals.pt")
    write_fit(arguments.data / "metals", arguments.out / lattices.FILE)
    print(
        f"To ship them, copy metals.pt and {lattices.FILE} from {arguments.out} to "
        "segnn_ocp/models/shipped."
    )


if __name__ == "__main__":
    raise SystemExit(reporting(main))
