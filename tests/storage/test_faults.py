"""Every command that writes goes through the same faults, and loses nothing."""

import csv
import errno
import hashlib
import os
import re
import shutil
import signal
import tarfile
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
import pytest
from ase.build import fcc111

from benchmarks.job_trees import write_tree
from segnn_ocp.cli import main
from segnn_ocp.data import oc20, parallel
from segnn_ocp.data.formats.lmdb_file import write_lmdb
from segnn_ocp.data.reader import read_records
from segnn_ocp.structures.structure import Structure
from tests.native.potentials import needs_lammps
from tests.support import emt_frames, full_disk, slabs

pytestmark = pytest.mark.one_stack

ODD_IDS = ["C:\\runs\\", 'say "hi", Å', "two\rlines\n", "a=b \\n {c}"]
OUT = Path("new [1] & 'å'")
SPLITS = " ".join(f"--{domain.replace('_', '-')}=in/slabs.lmdb" for domain in oc20.DOMAINS)


def ids_in(*names):
    paths = [path for name in names for path in sorted(OUT.glob(name))]
    return [record.id for path in paths for record in read_records(path)]


def column(name, title):
    with (OUT / name).open(newline="", encoding="utf-8") as file:
        return [row[title] for row in csv.DictReader(file)]


class Command(NamedTuple):
    words: str  # OUT stands for the folder of its outputs
    input: str
    output: str  # one of the files that it writes
    ids: tuple[Callable[[], list[str]], ...] = ()  # each reads them back from an output
    on_a_full_disk: str = "cannot write"

    def typed(self):
        return [word.replace("OUT", str(OUT)) for word in self.words.split()]


COMMANDS = {
    "predict": Command(
        "predict in/model.pt in/slabs.traj --out=OUT/a.csv --out-structures=OUT/a.extxyz",
        *("in/slabs.traj", "a.extxyz"),
        (lambda: column("a.csv", "id"), lambda: ids_in("a.extxyz")),
    ),
    "relax": Command(
        "relax in/potential.pt in/frames.traj --steps=2 --out=OUT/a.extxyz",
        *("in/potential.pt", "a.extxyz"),
        (lambda: ids_in("a.extxyz"),),
    ),
    "select": Command(
        "select in/potential.pt in/frames.traj --count=4 --out=OUT/a.extxyz",
        *("in/frames.traj", "a.extxyz"),
        (lambda: ids_in("a.extxyz"),),
    ),
    "screen": Command(
        "screen in/model.pt in/bare.traj --molecule=H --sites=top --out=OUT/a.csv "
        "--out-structures=OUT/dft",
        *("in/bare.traj", "a.csv"),
        (lambda: column("a.csv", "slab"),),
    ),
    "activity": Command(
        "activity in/model.pt in/bare.traj --reaction=her --out=OUT/a.csv --catmap=OUT/a.txt "
        "--out-structures=OUT/a.traj",
        *("in/model.pt", "a.txt"),
        (lambda: column("a.csv", "surface"),),
    ),
    "convert": Command(
        "convert in/slabs.traj --out=OUT/a.lmdb --force",
        *("in/slabs.traj", "a.lmdb"),
        (lambda: ids_in("a.lmdb"),),
    ),
    "convert with a split": Command(
        "convert in/slabs.traj --out=OUT/a.extxyz --val-fraction=0.25 --test-fraction=0.25 --force",
        *("in/slabs.traj", "a_val.extxyz"),
        (lambda: ids_in("a_*.extxyz"),),
    ),
    "convert a tree": Command(
        "convert in/jobs --adsorption-energies --out=OUT/a.extxyz --force",
        *("in/jobs/O2/relax.traj", "a.extxyz"),
    ),
    "convert frames": Command(
        "convert in/frames.traj --forces --out=OUT/a.aselmdb --force",
        *("in/frames.traj", "a.aselmdb"),
        (lambda: ids_in("a.aselmdb"),),
    ),
    "convert to shards": Command(
        "convert in/frames.traj --forces --out=OUT/shards --force",
        *("in/frames.traj", "shards/000.lmdb"),
        (lambda: ids_in("shards/*.lmdb"),),
    ),
    "export": Command("export in/model.pt --to=fairchem1 --out=OUT/a.pt", "in/model.pt", "a.pt"),
    "export for LAMMPS": pytest.param(
        Command(
            "export in/potential.pt --lammps --out=OUT/a.segnn",
            *("in/potential.pt", "a.segnn"),
            on_a_full_disk="does not answer",  # since MPI cannot start
        ),
        marks=[needs_lammps, pytest.mark.slow],
    ),
    "report": Command("report in/run --out=OUT/report", "in/run/metrics.json", "report/worst.csv"),
    "evaluate": Command(
        f"evaluate --checkpoint in/model.pt {SPLITS} --out=OUT/a.json", "in/slabs.lmdb", "a.json"
    ),
    "submission": Command(
        f"submission --checkpoint in/model.pt {SPLITS} --allow-partial --out=OUT/a.npz",
        *("in/slabs.lmdb", "a.npz"),
        (lambda: np.load(OUT / "a.npz")["id_ids"].tolist(),),
    ),
}
each_command = pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)


@pytest.fixture(scope="session")
def inputs(made_once, trained, potential):
    def make(folder):
        shutil.copy(trained, folder / "model.pt")
        shutil.copy(potential, folder / "potential.pt")
        shutil.copytree(trained.parents[2] / "results/run", folder / "run")
        write_tree(folder / "jobs", slabs=1)
        labelled = [structure.to_atoms() for structure in slabs(4)]
        for atoms in labelled:
            atoms.info["y_relaxed"] = -0.5
        bare = [fcc111("Cu", (1, 1, 3), vacuum=6, periodic=True) for _ in ODD_IDS]
        for name, frames in {"bare": bare, "frames": emt_frames(0)[:4], "slabs": labelled}.items():
            for atoms, odd in zip(frames, ODD_IDS, strict=True):
                atoms.info.pop("adsorbate_info", None)
                atoms.info["sid"] = odd
            ase.io.write(folder / f"{name}.traj", frames)
        write_lmdb(
            folder / "slabs.lmdb",
            [Structure.from_atoms(a, id=a.info["sid"], label=-0.5) for a in labelled],
        )

    return made_once("inputs_of_faults", make)


@pytest.fixture(autouse=True)
def _inputs(inputs, _own_folder, monkeypatch):
    shutil.copytree(inputs, "in")
    monkeypatch.setattr(parallel, "usable_cores", lambda: 1)


def files_in(folder):
    """A file that was replaced by an equal one has another number. Resumable work is left out."""
    paths = (path for path in folder.rglob("*") if ".converting" not in str(path))
    return {path: (path.stat().st_ino, path.read_bytes()) for path in paths if path.is_file()}


@pytest.fixture
def on_writing(monkeypatch):
    """Calls `action` as a file is completed, for the n-th time. It returns the count so far."""
    fsync = os.fsync

    def arm(number=None, action=None):
        calls = count(1)

        def fsync_after_action(descriptor):
            if next(calls) == number:
                action()
            fsync(descriptor)

        monkeypatch.setattr(os, "fsync", fsync_after_action)
        return lambda: next(calls) - 1

    return arm


def send_sigterm():
    assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL, "it would die, and save nothing"
    signal.raise_signal(signal.SIGTERM)


def fill_the_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def run_on_a_full_disk(cli, words):
    """Libraries that write by themselves meet it too, unlike an error that a test raises."""
    with full_disk(100):
        return cli(*words, status=2).err


def finished(files):
    return {path: file for path, file in files.items() if "_unfinished" not in str(path)}


@each_command
def test_no_fault_costs_an_input_or_a_finished_result(cli, refused, on_writing, command):
    words = command.typed()
    given = files_in(Path("in"))

    # Two runs at once: the second starts while the first is writing.
    statuses = []
    written = on_writing(1, lambda: statuses.append(main(words)))
    assert "another run is writing" in cli(*words).err
    assert statuses == [2]
    last = written()
    first_result = files_in(OUT)
    assert OUT / command.output in first_result
    assert not [path for path in first_result if path.suffix in (".lock", ".partial")]

    # Odd ids.
    for read_ids in command.ids:
        assert sorted(read_ids()) == sorted(ODD_IDS)

    # An existing output is replaced as a whole.
    if "--force" in words:
        assert "give --force" in refused(*words[:-1])
    cli(*words)
    result = files_in(OUT)
    assert result.keys() == first_result.keys()
    assert all(result[path][0] != first_result[path][0] for path in result)

    # SIGTERM, and a disk that is full, from the start or for the last file.
    on_writing(last // 2 + 1, send_sigterm)
    cli(*words, status=130)
    assert finished(files_in(OUT)) == result
    shutil.rmtree(OUT / ".shards.converting", ignore_errors=True)
    on_writing(last, fill_the_disk)
    assert "No space left" in refused(*words)
    assert command.on_a_full_disk in run_on_a_full_disk(cli, words)
    assert finished(files_in(OUT)) == result

    # An output that is an input, under another name.
    for link in (os.link, os.symlink):
        (OUT / command.output).unlink()
        link(Path(command.input).absolute(), OUT / command.output)
        assert re.search("also an input|Move them away|other files", refused(*words))
        assert (OUT / command.output).samefile(command.input)
    assert files_in(Path("in")) == given


@pytest.mark.slow
def test_a_full_disk_does_not_cost_an_exported_program(cli):
    words = ["export", "in/model.pt", f"--out={OUT}/a.pt2"]
    cli(*words)
    result = files_in(OUT)
    assert "cannot write" in run_on_a_full_disk(cli, words)
    assert files_in(OUT) == result


def test_no_fault_leaves_a_part_of_a_download(cli, on_writing):
    """What is there is never fetched again, so there is no result to replace."""
    with tarfile.open("in/own.tar", "w") as tar:
        tar.add("in/slabs.lmdb", f"x/data/{oc20.relative_path('val_id')}")
    md5 = hashlib.md5(Path("in/own.tar").read_bytes()).hexdigest()
    words = ["download", "oc20", "--splits=val_id", "--archive=in/own.tar", f"--md5={md5}"]
    words.append(f"--data-dir={OUT}")
    on_writing(1, send_sigterm)
    cli(*words, status=130)
    assert "cannot write" in run_on_a_full_disk(cli, words)
    assert not files_in(OUT)
    on_writing(1, lambda: main(words))
    assert "another run is writing" in cli(*words).err
    result = files_in(OUT)
    assert ids_in("**/data.lmdb") == ODD_IDS
    cli(*words)
    assert files_in(OUT) == result
