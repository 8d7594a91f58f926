"""Every host starts a model in the same way.

The two fairchems cannot share an environment. So under fairchem 2 this also runs the Python of
another stack and compares all three hosts, and under fairchem 1.10 it compares that one's two.
"""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
import pytest
import torch
import yaml

import segnn_ocp
from segnn_ocp.data.formats.lmdb_file import write_lmdb
from tests.support import HAS_FAIRCHEM_2, ROOT, fairchem_2, slabs

FAIRCHEM_1_PYTHON = os.environ.get("SEGNN_OCP_FAIRCHEM1_PYTHON")
RUN_EACH = """
import json, sys
from segnn_ocp.cli import main
sys.exit(any(main(words) for words in json.loads(sys.argv[1])))
"""
SMALL = {"num_layers": 1, "irreps_hidden": "8x0e+4x1o", "width": 8, "cutoff": 4.0}
SMALL_DENSITY = {**SMALL, "density_channels": 4, "density_radial_channels": 4}
RATE = 1e-5  # so that the start, and not each host's optimiser, decides the result


class Kind(NamedTuple):
    config: str
    fairchem_2_config: str
    model: dict
    checkpoint: str | None = None


KINDS = {
    "the paper's": Kind("is2re/segnn", "segnn", SMALL),
    "additive": Kind("is2re/small", "small", SMALL),
    "fine-tuned metals": Kind("is2re/finetune", "small", {}, "metals"),
    "fine-tuned metals-1": Kind("is2re/finetune_1", "small", {}, "metals-1"),
    "gradient forces": Kind("s2ef/small", "s2ef", SMALL_DENSITY),
    "direct forces": Kind("s2ef/segnn", "s2ef", SMALL_DENSITY),
}


def write_data(kind, frames):
    """Returns the file and its labels, which lie far from zero."""
    if kind.config.startswith("is2re"):
        structures = [replace(s, label=s.label / 4 - 4 - (8 in s.numbers)) for s in slabs(8)]
        write_lmdb(Path("data.lmdb"), structures)
        return Path("data.lmdb").absolute(), [s.label for s in structures]
    systems = ase.io.read(frames, ":8")
    for atoms in systems:
        atoms.calc.results["energy"] -= 40
    ase.io.write("data.extxyz", systems)
    return Path("data.extxyz").absolute(), [atoms.get_potential_energy() for atoms in systems]


def write_config(kind, data):
    config = {
        "includes": [f"configs/{kind.config}.yml"],
        "dataset": {
            "train": {"src": str(data)},
            "val": {"src": str(data), "first_n": 8},
            "test": None,
        },
        "model": kind.model,
        "optim": {"max_epochs": 1, "batch_size": 4, "lr_initial": RATE, "num_workers": 0},
    }
    Path("run.yml").write_text(yaml.safe_dump(config))


def train_under_fairchem_1(cli, kind):
    hosts = ("segnn", "ocp")
    flags = ["--mode=train", "--config-yml=run.yml", "--cpu"]
    flags += [f"--checkpoint={kind.checkpoint}"] if kind.checkpoint else []
    commands = [[*flags, f"--trainer={host}", f"--timestamp-id={host}"] for host in hosts]
    if HAS_FAIRCHEM_2:
        python = FAIRCHEM_1_PYTHON or ROOT / ".venv/bin/python"
        if not (FAIRCHEM_1_PYTHON or python.exists()):
            pytest.skip("needs fairchem 1.10 too: make install, or SEGNN_OCP_FAIRCHEM1_PYTHON")
        subprocess.run([python, "-c", RUN_EACH, json.dumps(commands)], check=True)
    else:
        for words in commands:
            cli(*words)
    return {host: f"checkpoints/{host}/best_checkpoint.pt" for host in hosts}


def train_under_fairchem_2(kind):
    fairchem_2(
        ROOT / f"configs/fairchem2/{kind.fairchem_2_config}.yaml",
        f"segnn.config={Path('run.yml').absolute()}",
        f"segnn.checkpoint={kind.checkpoint or 'null'}",
        *("job.device_type=CPU", "job.run_dir=runs", "+job.timestamp_id=a"),
        *("epochs=1", "batch_size=4", f"lr={RATE}", "workers=0"),
    )
    return {"fairchem 2": "runs/a/checkpoints/final/inference_ckpt.pt"}


def start_of(checkpoint):
    trained = segnn_ocp.load_model(checkpoint, "cpu")
    start = {f"scaling.{name}": values for name, values in trained.scaling.named_buffers()}
    start["offsets"] = trained.model.adsorbate_offsets
    start["units"] = torch.tensor(list(trained.model.output_units.values()))
    return trained.model.input_rule, start


@pytest.mark.filterwarnings("ignore::segnn_ocp.errors.DataWarning")
@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_all_hosts_train_the_same_model(cli, frames, kind):
    data, labels = write_data(kind, frames)
    write_config(kind, data)
    checkpoints = train_under_fairchem_1(cli, kind)
    if HAS_FAIRCHEM_2:
        checkpoints |= train_under_fairchem_2(kind)
    ours = checkpoints.pop("segnn")
    expected_rule, expected_start = start_of(ours)
    expected = segnn_ocp.predict(ours, data)["energy"]
    if kind.config != "s2ef/segnn":  # whose labels must be relative to slab and gas already
        assert np.abs(expected - labels).mean() < 1 < 4 < np.abs(labels).mean()
    for host, checkpoint in checkpoints.items():
        rule, start = start_of(checkpoint)
        assert rule == expected_rule, host
        torch.testing.assert_close(start, expected_start, rtol=1e-5, atol=1e-5)
        energies = segnn_ocp.predict(checkpoint, data)["energy"]
        np.testing.assert_allclose(energies, expected, atol=0.02, err_msg=host)
