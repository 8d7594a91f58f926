"""What single commands leave behind, beyond the faults that all share."""

import os
import signal
from pathlib import Path

import ase.io
import psutil
import pytest
from ase import Atoms
from hypothesis import example, given
from hypothesis import strategies as st

from segnn_ocp.data import parallel
from segnn_ocp.data.formats.lmdb_file import LmdbFile
from segnn_ocp.data.formats.xyz import xyz_frames
from segnn_ocp.results import relaxed
from segnn_ocp.storage.extxyz import write_extxyz as write_frames
from segnn_ocp.storage.text import spreadsheet_text
from tests.support import ROOT, csv_rows, emt_start, slabs, wait_for, write_extxyz


@given(st.text(min_size=1).filter(str.strip))
@example("ends in \\")
@example('_JSON "')
@example("007")
@example("a b=1 \\\\ c")
def test_any_id_comes_back_with_the_label_behind_it(text):
    write_frames(Path("a.extxyz"), [Atoms("H", info={"sid": text, "y_relaxed": -1.5, "b": "c"})])
    (atoms,) = xyz_frames(Path("a.extxyz"))
    assert (str(atoms.info["sid"]), atoms.info["y_relaxed"], atoms.info["b"]) == (text, -1.5, "c")


def test_odd_ids_survive_a_conversion_and_a_prediction(cli):
    source = ROOT / "tests/cases/stress/odd_ids.traj"
    expected = [(atoms.info["sid"], atoms.info["y_relaxed"]) for atoms in ase.io.iread(source)]
    cli("convert", source, "--out=c.extxyz")
    assert [(a.info["sid"], a.info["y_relaxed"]) for a in xyz_frames(Path("c.extxyz"))] == expected
    rows = csv_rows(cli("predict", "metals", "c.extxyz").out)
    assert [row["id"] for row in rows] == [spreadsheet_text(name) for name, _ in expected]


@pytest.mark.parametrize("name", ["mine.lmdb", "000.lmdb"])
def test_a_folder_with_other_lmdbs_is_not_replaced(refused, frames, lmdb, name):
    Path("data").mkdir()
    Path("data", name).write_bytes(lmdb.read_bytes())
    assert name in refused("convert", frames, "--forces", "--out=data", "--force")
    assert len(LmdbFile(Path("data", name))) == 11


def test_what_an_earlier_conversion_left_is_named_or_removed(cli, refused):
    write_extxyz("good.extxyz", slabs(8))
    Path("bad.extxyz").write_text("3\n\nH 0 0")
    words = ["convert", "good.extxyz", "--out=a.lmdb", "--val-fraction=0.2", "--force"]
    cli(*words[:2], "bad.extxyz", *words[2:], "--test-fraction=0.2", "--skip-bad")
    assert "bad.extxyz" in Path("a_skipped.csv").read_text()
    assert "a_test.lmdb is not from this conversion" in cli(*words).err
    assert not Path("a_skipped.csv").exists()
    Path("a_skipped.csv").write_text("my notes")
    assert "a_skipped.csv would be replaced" in refused(*words, "--skip-bad")
    cli(*words)
    assert Path("a_skipped.csv").read_text() == "my notes"


def test_an_interrupted_relaxation_is_set_beside_the_finished_one(cli, potential, monkeypatch):
    ase.io.write("starts.traj", [emt_start(seed) for seed in range(3)])
    words = ["relax", potential, "starts.traj", "--steps=2", "--out=a.extxyz"]
    cli(*words)
    finished, flags_of = Path("a.extxyz").read_bytes(), relaxed.flags_of

    def interrupted(result, adsorbate):
        if result.number == 2:
            raise KeyboardInterrupt
        return flags_of(result, adsorbate)

    monkeypatch.setattr(relaxed, "flags_of", interrupted)
    monkeypatch.setattr(relaxed, "SAVE_SECONDS", -1)
    for name in ("a_unfinished.extxyz", "a_unfinished_2.extxyz"):
        assert name in cli(*words, status=130).err
        assert len(ase.io.read(name, ":")) == 2
    assert Path("a.extxyz").read_bytes() == finished


def test_a_folder_of_pictures_is_replaced_as_a_whole(cli, trained):
    words = ["screen", trained, "--molecule=H", "--sites=top", "--plot=sites", "--bulk=Cu"]
    cli(*words, "--bulk=Pt")
    Path("sites/mine.png").touch()
    cli(*words)
    assert sorted(path.name[:4] for path in Path("sites").glob("*.png")) == ["000_", "mine"]


def test_a_device_is_no_output(refused, lmdb):
    os.mkfifo("pipe.csv")
    assert "a device or a pipe" in refused("predict", "metals", lmdb, "--out=pipe.csv")


WAITS_IN_TWO_WORKERS = f"""
import os, time
import {parallel.__name__} as parallel
parallel.usable_cores = lambda: 2
list(parallel.in_parallel(time.sleep, [600, 600], "Waiting"))
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_workers_end_with_their_parent(start, number):
    parent = psutil.Process(start(program=["-c", WAITS_IN_TWO_WORKERS]).pid)
    wait_for(lambda: sum(child.num_threads() > 1 for child in parent.children()) == 2)
    children = parent.children()
    parent.send_signal(number)
    wait_for(lambda: all(map(has_ended, children)), seconds=30)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
