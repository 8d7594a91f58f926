import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

# Test models are tiny, and several processes share the machine.
os.environ["OMP_NUM_THREADS"] = "1"

import ase.io
import pytest
from hypothesis import settings

from segnn_ocp.cli import main
from segnn_ocp.data.formats.lmdb_file import LmdbFile, write_lmdb
from tests.support import ROOT, SMALL_POTENTIAL, TINY, emt_frames, slabs

# each search for garbage visits the millions of objects of torch and fairchem
gc.set_threshold(50_000)
settings.register_profile("quick", deadline=None, derandomize=True, database=None, max_examples=25)
settings.load_profile("quick")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SEGNN_OCP_DATA", raising=False)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and check its exit status."""

    def run(*words, status=0):
        capsys.readouterr()
        outcome = Outcome(main(list(map(str, words))), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def refused(cli):
    """Run a user's mistake and return its message, which must be short."""

    def run(*words):
        message = cli(*words, status=2).err.partition("error: ")[2]
        assert 1 <= len(message.splitlines()) <= 2, message
        return message

    return run


@pytest.fixture
def converted(cli):
    def run(*words):
        cli("convert", *words, "--out=out.lmdb", "--force")
        return list(LmdbFile(Path("out.lmdb")))

    return run


@pytest.fixture
def _cases(_own_folder):
    shutil.copytree(ROOT / "tests/cases", ".", dirs_exist_ok=True)


@pytest.fixture
def _no_slurm(monkeypatch):
    monkeypatch.setenv("PATH", "")


@pytest.fixture
def start():
    """Start `python main.py ...`, or another Python command, as a process that the test cannot
    leave behind.
    """
    started = []

    def launch(*words, program=(ROOT / "main.py",)):
        command = [sys.executable, *map(str, (*program, *words))]
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, env=environment, start_new_session=True, **pipes))
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, 9)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("SEGNN_OCP_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the samples of real data; set SEGNN_OCP_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def lmdb(tmp_path_factory):
    """Eleven labelled slabs: a count that no batch size or rank count divides."""
    path = tmp_path_factory.mktemp("data") / "slabs.lmdb"
    write_lmdb(path, slabs(11))
    return path


@pytest.fixture(scope="session")
def tiny(lmdb):
    """The flags of a small IS2RE run, without the mode."""
    return [*TINY, *(f"--dataset.{split}.src={lmdb}" for split in ("train", "val", "test"))]


@pytest.fixture(scope="session")
def trained(tmp_path_factory, tiny):
    """A finished run with the id `run`; returns its best checkpoint."""
    folder = tmp_path_factory.mktemp("run")
    assert main(["--mode", "train", *tiny, "--run-dir", str(folder), "--timestamp-id", "run"]) == 0
    return folder / "checkpoints" / "run" / "best_checkpoint.pt"


@pytest.fixture(scope="session")
def frames(tmp_path_factory):
    """Some steps of each of 24 relaxations, in one file."""
    path = tmp_path_factory.mktemp("frames") / "frames.extxyz"
    ase.io.write(
        path, [frame for run in map(emt_frames, range(24)) for frame in run[:4] + run[4::5]]
    )
    return path


@pytest.fixture(scope="session")
def potential(tmp_path_factory, frames):
    """A force model that has learned those; returns its best checkpoint."""
    folder = tmp_path_factory.mktemp("potential")
    data = [f"--dataset.{split}.src={frames}" for split in ("train", "val")]
    flags = [
        *SMALL_POTENTIAL,
        *data,
        "--optim.max_epochs=25",
        "--optim.eval_every_epochs=25",
        "--optim.lr_initial=0.02",
    ]
    assert main(["--mode=train", *flags, "--run-dir", str(folder), "--timestamp-id=run"]) == 0
    return folder / "checkpoints" / "run" / "best_checkpoint.pt"
