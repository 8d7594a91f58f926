"""The three workloads: each shipped config's model, with one batch of its data."""

import argparse
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch_geometric.data import Data

from segnn_ocp.data import oc20
from segnn_ocp.launch.jobs import Job, RunOptions
from segnn_ocp.launch.planning import plan_jobs
from segnn_ocp.plugin.compat import registered

CONFIGS = {
    "oc20": "configs/is2re/segnn.yml",
    "nbody": "configs/nbody/charged.yml",
    "qm9": "configs/qm9/alpha.yml",
}


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--oc20", default=str(oc20.split_path("val_id")), help="an LMDB of OC20 IS2RE records"
    )
    parser.add_argument("--device", default="cpu", type=torch.device)


def job_for(shape: str, oc20_source: str, overrides: dict[str, Any], options: RunOptions) -> Job:
    data = (
        {f"dataset.{split}.src": oc20_source for split in ("train", "val")}
        if shape == "oc20"
        else {}
    )
    return plan_jobs(
        Path(CONFIGS[shape]), {**data, "dataset.test": None, **overrides}, None, options
    )[0]


def workload(
    shape: str, oc20_source: str, device: torch.device, **settings: Any
) -> tuple[nn.Module, Data]:
    overrides = {f"model.{key}": value for key, value in settings.items()}
    config = job_for(shape, oc20_source, overrides, RunOptions("train", Path())).config
    torch.manual_seed(0)
    model = registered("model", config["model"].pop("name"))(**config["model"])
    dataset = registered("dataset", config["dataset"]["train"]["format"])(
        config["dataset"]["train"]
    )
    dataset.attach(model, 0)
    return model.to(device), dataset.load_batch(
        list(range(config["optim"]["batch_size"])), None
    ).to(device)
