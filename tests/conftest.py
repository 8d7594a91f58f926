import gc
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

# Test models are tiny, and several processes share the machine.
os.environ["OMP_NUM_THREADS"] = "1"

import ase.io
import pytest
from e3nn.math import _normalize_activation
from filelock import FileLock
from hypothesis import settings

from segnn_ocp.cli import main
from segnn_ocp.data.formats.lmdb_file import LmdbFile, write_lmdb
from segnn_ocp.launch import ranks
from tests import processes
from tests.support import ROOT, SMALL_POTENTIAL, TINY, emt_frames, slabs

# each search for garbage visits the millions of objects of torch and fairchem
gc.set_threshold(50_000)
# For every gate of the oracle, e3nn averages its activation over the same million random numbers.
_normalize_activation.moment = cache(_normalize_activation.moment)
settings.register_profile("quick", deadline=None, derandomize=True, database=None, max_examples=25)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes all tests that fork, so that only one server has to start."""
    for item in items:
        if {"start", "two_ranks"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group("forks"))


def pytest_collection_finish():
    gc.freeze()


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
def start(tmp_path_factory):
    """Start `python main.py ...`, or `python -c CODE ...`, as a process that the test cannot leave
    behind. Given a `program`, it is a new Python with those arguments, which takes much longer.
    """
    started = []

    def launch(*words, code=None, program=None):
        words = list(map(str, words))
        if program is None:
            output = tmp_path_factory.mktemp("process") / "output.txt"
            started.append(processes.Forked(code, words, output))
            return started[-1]
        command = [sys.executable, *map(str, program), *words]
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, env=environment, start_new_session=True, **pipes))
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            processes.kill_group(process)


@pytest.fixture
def two_ranks(cli, monkeypatch, tmp_path_factory):
    """Run the command line with `--num-gpus=2`, and return all that its ranks said."""

    def run(*words, prepare=None):
        output = tmp_path_factory.mktemp("ranks") / "output.txt"
        monkeypatch.setattr(ranks, "multiprocessing", processes.forking_ranks(output, prepare))
        cli(*words, "--num-gpus=2")
        assert "Traceback" not in output.read_text()
        return output.read_text()

    return run


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Calls `make(folder)` for the first worker that asks for that name, and returns the folder."""
    shared = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        shared = shared.parent

    def folder_of(name, make):
        folder = shared / f"shared_{name}"
        with FileLock(folder.with_suffix(".lock")):
            if not folder.with_suffix(".done").exists():
                folder.mkdir(exist_ok=True)
                make(folder)
                folder.with_suffix(".done").touch()
        return folder

    return folder_of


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
def frames(made_once):
    """Some steps of each of 24 relaxations, in one file."""

    def make(folder):
        runs = map(emt_frames, range(24))
        ase.io.write(folder / "frames.extxyz", [f for run in runs for f in run[:4] + run[4::5]])

    return made_once("frames", make) / "frames.extxyz"


@pytest.fixture(scope="session")
def potential(made_once, frames):
    """A force model that has learned those; returns its best checkpoint."""

    def make(folder):
        flags = [
            *SMALL_POTENTIAL,
            *(f"--dataset.{split}.src={frames}" for split in ("train", "val")),
            "--optim.max_epochs=20",
            "--optim.eval_every_epochs=20",
            "--optim.lr_initial=0.02",
        ]
        assert main(["--mode=train", *flags, "--run-dir", str(folder), "--timestamp-id=run"]) == 0

    return made_once("potential", make) / "checkpoints" / "run" / "best_checkpoint.pt"
