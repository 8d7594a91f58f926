"""What `check --forces` and training say about labels that cannot be right."""

import ase.io
import pytest
from ase import units

from tests.support import SMALL_POTENTIAL, emt_frames


def scale_forces(frames, factor):
    for frame in frames:
        frame.calc.results["forces"] *= factor


def shift(frame, name, amount):
    frame.calc.results[name] += amount


FAULTS = {
    "the forces seem to be gradients": lambda frames: scale_forces(frames, -1),
    "a unit seems to be wrong": lambda frames: scale_forces(frames, units.Bohr),
    "far from summing to zero": lambda frames: shift(frames[3], "forces", 0.2),
    "a force beyond 100": lambda frames: scale_forces(frames[:1], 1e4),
    "an energy per atom far from all others": lambda frames: shift(frames[0], "energy", -500),
    "an energy that jumps": lambda frames: shift(frames[3], "energy", 1),
    "repeat an earlier one": lambda frames: frames.append(frames[0]),
    "suspects                none": lambda frames: None,
}


@pytest.mark.parametrize("phrase", FAULTS)
def test_each_fault_is_named(cli, phrase):
    frames = emt_frames(0) + emt_frames(1)
    FAULTS[phrase](frames)
    ase.io.write("a.extxyz", frames)
    assert phrase in cli("check", "a.extxyz", "--forces").out


def test_training_runs_the_checks_too(cli):
    frames = emt_frames(0) + emt_frames(1)
    scale_forces(frames, -1)
    ase.io.write("a.extxyz", frames)
    assert (
        "seem to be gradients"
        in cli("--mode=train", *SMALL_POTENTIAL, "--dataset.train.src=a.extxyz").err
    )


@pytest.mark.parametrize("name", ["acac_train", "acac_val", "silicon_train", "silicon_val"])
def test_good_real_data_raise_no_alarm(cli, real_data, name):
    assert (
        "suspects                none"
        in cli("check", real_data / f"forces/{name}.extxyz", "--forces").out
    )


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--stress-unit=GPa"], "needs --forces"),
        (["--forces", "--adsorbate=O"], "does not go with --forces"),
        (["--forces", "--stress-unit=psi"], "unknown unit of stress"),
        (["--forces", "--stress-key=sigma"], "it has no sigma"),
        (["--forces", "--species=Cu,O"], "species"),
        (["--forces", "--cell=9,9,9"], "cell"),
    ],
)
def test_an_option_is_honoured_or_refused(refused, frames, words, expected):
    assert expected in refused("convert", frames, "--out=a.extxyz", *words)
