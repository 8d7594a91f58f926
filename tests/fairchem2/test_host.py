"""With `make test STACK=fairchem2`."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

from segnn_ocp import SEGNNCalculator, UserError
from segnn_ocp.data.formats.lmdb_file import write_lmdb
from tests.support import HAS_FAIRCHEM_2, ROOT, emt_start, energies, fairchem_2, slabs

if not HAS_FAIRCHEM_2:
    pytest.skip("needs fairchem 2: make test STACK=fairchem2", allow_module_level=True)

from fairchem.core import FAIRChemCalculator
from fairchem.core.units.mlip_unit.api.inference import InferenceSettings

STORED = ROOT / "tests/stored/v1/checkpoints/run/best_checkpoint.pt"
SMALL = ["+segnn.model={num_layers: 1, irreps_hidden: 8x0e+4x1o}", "epochs=2", "batch_size=4"]


def train(folder, config, source, *overrides):
    data = [f"segnn.dataset.{split}.src={source}" for split in ("train", "val")]
    log = fairchem_2(
        ROOT / f"configs/fairchem2/{config}.yaml",
        f"job.run_dir={folder}",
        "+job.timestamp_id=a",
        *data,
        *overrides,
    )
    return Path(folder, "a/checkpoints/final/inference_ckpt.pt"), log


def last_score(log, task="energy"):
    return float(re.findall(rf"val/segnn,{task},mae: (\S+)", log)[-1])


@pytest.fixture(scope="module")
def run(tmp_path_factory, lmdb):
    every = "runner.callbacks.0.checkpoint_every_n_steps=4"
    return train(tmp_path_factory.mktemp("run"), "small", lmdb, *SMALL, "workers=1", every)


def test_both_calculators_and_predict_reproduce_the_validation(cli, run, lmdb):
    checkpoint, log = run
    ours = energies(cli("predict", checkpoint, lmdb).out)
    assert np.abs(ours - [s.label for s in slabs(11)]).mean() == pytest.approx(
        last_score(log), abs=1e-4
    )
    theirs = FAIRChemCalculator.from_model_checkpoint(str(checkpoint))
    np.testing.assert_allclose(
        [theirs.get_potential_energy(s.to_atoms()) for s in slabs(11)], ours, atol=1e-5
    )
    with pytest.raises(UserError, match="is no force"):
        FAIRChemCalculator.from_model_checkpoint(
            str(checkpoint),
            inference_settings=InferenceSettings(predict_untrained_forces={"segnn"}),
        )


def test_resuming(run):
    (saved,) = run[0].parents[1].glob("step_4/resume.yaml")
    log = fairchem_2(saved, "job.timestamp_id=b")
    assert "Done loading checkpoint" in log
    assert "Training Completed 6 steps" in log
    assert last_score(log) == pytest.approx(last_score(run[1]), abs=0.02)


def test_fine_tuning_a_released_checkpoint(cli, lmdb):
    checkpoint, _ = train(
        "runs", "small", lmdb, f"segnn.checkpoint={STORED}", "epochs=1", "lr=1e-9"
    )
    before, after = (energies(cli("predict", path, lmdb).out) for path in (STORED, checkpoint))
    assert np.ptp(after - before) < 1e-4
    assert after.mean() == pytest.approx(np.mean([s.label for s in slabs(11)]), abs=1e-4)


def test_checkpoints_convert_both_ways_and_the_calculator_is_not_stale(cli):
    cli("export", STORED, "--to=fairchem2", "--out=two.pt")
    cli("export", "two.pt", "--to=fairchem1", "--out=one.pt")
    atoms, found = slabs(2)[1].to_atoms(), []
    atoms.calc = FAIRChemCalculator.from_model_checkpoint("two.pt")
    for tags in (atoms.get_tags(), np.maximum(atoms.get_tags(), 1)):
        atoms.set_tags(tags)
        found.append(atoms.get_potential_energy())
        for path in (STORED, "one.pt"):
            assert SEGNNCalculator(path).get_potential_energy(atoms) == pytest.approx(
                found[-1], abs=1e-5
            )
    assert abs(found[0] - found[1]) > 1e-3
    assert "format_version" in torch.load("one.pt", weights_only=True)


def test_a_force_model(cli, frames):
    checkpoint, log = train("runs", "s2ef", frames, *SMALL, "epochs=1")
    assert 0 < last_score(log, "forces") < 1
    cli("export", checkpoint, "--to=fairchem2", "--out=again.pt")
    ours, atoms = SEGNNCalculator(checkpoint), emt_start(100)
    for path in (checkpoint, "again.pt"):
        theirs = FAIRChemCalculator.from_model_checkpoint(str(path))
        assert theirs.get_potential_energy(atoms) == pytest.approx(
            ours.get_potential_energy(atoms), abs=1e-5
        )
        np.testing.assert_allclose(theirs.get_forces(atoms), ours.get_forces(atoms), atol=1e-5)
    np.testing.assert_allclose(theirs.get_stress(atoms), ours.get_stress(atoms), atol=1e-6)


def test_bad_records_of_a_large_set_are_named_and_count_in_no_score(cli):
    structures = slabs(11)
    structures[3].positions[1] = structures[3].positions[0]
    structures[8].label = None
    write_lmdb(Path("bad.lmdb"), structures)
    good = structures[:3] + structures[4:8] + structures[9:]
    write_lmdb(Path("good.lmdb"), good)
    Path("large.py").write_text("from segnn_ocp.tasks import is2re\nis2re.CHECKED_IN_FULL = 5\n")
    Path("large.yml").write_text("includes: [configs/is2re/small.yml]\nimports: [large.py]\n")
    config = f"segnn.config={Path('large.yml').absolute()}"
    checkpoint, log = train("runs", "small", Path("bad.lmdb").absolute(), *SMALL, config)
    assert re.search(r"skipped .*record 3.*on top of each other", log)
    assert re.search(r"skipped .*record 8", log)
    errors = energies(cli("predict", checkpoint, "good.lmdb").out) - [s.label for s in good]
    assert np.abs(errors).mean() == pytest.approx(last_score(log), abs=1e-4)


def test_the_slurm_script():
    """Against stand-ins for SLURM's commands, which keep the script."""
    Path("bin").mkdir()
    for name, body in {
        "sbatch": '/bin/cp "$1" script.sh; echo Submitted batch job 7',
        "srun": "",
        "sacct": "",
    }.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("bin", name).chmod(0o755)
    scheduler = [
        f"job.scheduler.{setting}"
        for setting in ("mode=SLURM", "ranks_per_node=4", "slurm.partition=gpu")
    ]
    fairchem_2(ROOT / "configs/fairchem2/segnn.yaml", *scheduler, path=str(Path("bin").absolute()))
    for line in ("--partition=gpu", "--gpus-per-node=4", "--time=1440"):
        assert f"#SBATCH {line}\n" in Path("script.sh").read_text()


def test_the_missions_command_says_what_to_do(refused):
    assert "make install STACK=current" in refused(
        "--mode=train", "--config-yml=configs/is2re/segnn.yml"
    )
