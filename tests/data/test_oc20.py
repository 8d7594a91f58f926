"""What only shows with OC20's own files, or at its size."""

import hashlib
import lzma
import pickle
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch

import segnn_ocp
from segnn_ocp.data import collection, oc20, parallel
from segnn_ocp.data.forces import shards
from segnn_ocp.data.forces.frames import FrameLabeller
from segnn_ocp.data.formats import lmdb_file
from segnn_ocp.data.formats.lmdb_file import LmdbFile, lmdb_writer, write_lmdb
from segnn_ocp.data.formats.records import encode
from segnn_ocp.plugin.parts import pace
from segnn_ocp.structures.roles import with_roles
from segnn_ocp.structures.structure import Structure
from segnn_ocp.tasks import is2re
from tests.support import SMALL_POTENTIAL, TINY, slabs

pytestmark = pytest.mark.usefixtures("_cases")


def write_with_edges(path, structures):
    with lmdb_writer(Path(path)) as writer:
        for structure in structures:
            writer.add_encoded(
                encode(structure, edge_index=torch.zeros(2, 3000, dtype=torch.long)), 1
            )


def test_records_are_read_ahead_and_their_pages_let_go(monkeypatch):
    monkeypatch.setattr(lmdb_file, "_READS_PER_MAPPING", 4)
    write_lmdb(Path("a.lmdb"), slabs(11))
    records = LmdbFile(Path("a.lmdb"))
    first = records._handle.environment
    assert first.flags()["readahead"]
    assert [structure.id for structure in records] == [structure.id for structure in slabs(11)]
    assert records._handle.environment is not first


def test_download_makes_the_records_compact(cli, monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 1)
    write_with_edges("full.lmdb", slabs(11))
    with tarfile.open("own.tar.gz", "w:gz") as tar:
        tar.add("full.lmdb", f"x/data/{oc20.relative_path('10k')}")
    md5 = hashlib.md5(Path("own.tar.gz").read_bytes()).hexdigest()
    cli("download", "oc20", "--splits=10k", "--archive=own.tar.gz", "--md5", md5, "--compact")
    assert oc20.split_path("10k").stat().st_size < Path("full.lmdb").stat().st_size / 4
    assert [
        (s.id, s.label, s.positions.tolist(), s.tags.tolist())
        for s in LmdbFile(oc20.split_path("10k"))
    ] == [
        (s.id, s.label, s.positions.tolist(), s.tags.tolist()) for s in LmdbFile(Path("full.lmdb"))
    ]


def test_oc20s_tags_hold_on_a_slab_of_the_adsorbates_elements(cli):
    atoms = ase.io.read("oc20/tagged_acetylide.extxyz")
    assert np.flatnonzero(
        with_roles(Structure.from_atoms(atoms), "geometry").tags == 2
    ).tolist() == list(range(24, 32))
    data = [f"--dataset.{split}.src=oc20/tagged_acetylide.extxyz" for split in ("train", "val")]
    assert "C2H6 in 1 (from the tags)" in cli("--mode=train", *TINY, *data).err


def with_bad_records(count, *bad):
    """An overlap, and a slab with no adsorbate."""
    structures = slabs(count)
    structures[bad[0]].positions[-1] = structures[bad[0]].positions[-2]
    for index in bad[1:]:
        structures[index].numbers[-1], structures[index].tags[:] = 29, 0
    write_lmdb(Path("bad.lmdb"), structures)
    return [structures[index].id for index in bad]


def test_a_bad_record_is_refused_before_the_first_step_or_skipped_and_counted(
    cli, refused, monkeypatch
):
    names = with_bad_records(12, 7, 0)
    flags = [
        "--mode=train",
        *TINY,
        *(f"--dataset.{split}.src=bad.lmdb" for split in ("train", "val", "test")),
    ]
    assert "record 0" in refused(*flags)
    assert not list(Path().glob("checkpoints/*/*.pt"))
    monkeypatch.setattr(is2re, "CHECKED_IN_FULL", 5)
    said = cli(*flags, "--timestamp-id=a", "--optim.batch_size=1", "--optim.max_epochs=1").err
    assert "skipped 2 bad record(s)" in said
    listed = Path("results/a/skipped.txt").read_text()
    assert all(f"(id {name})" in listed for name in names)
    assert len(np.load("results/a/ocp_predictions.npz")["ids"]) == 10


def test_a_submission_has_every_id(cli, trained):
    (name,) = with_bad_records(11, 3)
    splits = [f"--{domain.replace('_', '-')}=bad.lmdb" for domain in oc20.DOMAINS]
    said = cli("submission", "--checkpoint", trained, "--out=s.npz", "--allow-partial", *splits).err
    assert f"median stands in for the energy of bad.lmdb, record 3 (id {name})" in said
    written, good = (
        np.load("s.npz"),
        segnn_ocp.predict(trained, [s.to_atoms() for s in slabs(11)])["energy"],
    )
    assert written["id_ids"].tolist() == [structure.id for structure in slabs(11)]
    np.testing.assert_allclose(np.delete(written["id_energy"], 3), np.delete(good, 3), atol=1e-5)
    assert written["id_energy"][3] == pytest.approx(
        np.median([structure.label for structure in slabs(11)])
    )


def labels_in(source, **options):
    frames = collection.Collection([source], FrameLabeller(**options))
    return [frames[index] for index in range(len(frames))]


def test_s2ef_labels_are_less_their_references(cli, refused):
    first = labels_in("oc20/s2ef")[0]
    assert (first.label, first.id) == (-1.5, "100_0")
    assert labels_in("oc20/s2ef", total_energies=True)[0].label == -50.0
    Path("oc20/s2ef/0.txt.xz").write_bytes(lzma.compress(b"random100,frame0,-48.5\n"))
    assert "has 1 lines" in refused("check", "oc20/s2ef", "--forces")
    Path("oc20/s2ef/0.txt.xz").write_bytes(lzma.compress(b""))
    assert "has 0 lines" in refused("check", "oc20/s2ef", "--forces")


def many_shards(count):
    for number in range(1, count):
        for kind in ("extxyz", "txt"):
            shutil.copy(f"oc20/s2ef/0.{kind}.xz", f"oc20/s2ef/{number}.{kind}.xz")


def test_s2ef_is_converted_once_and_a_stopped_conversion_goes_on(cli, refused, monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 1)
    many_shards(51)
    assert "convert SRC --forces --out FOLDER" in refused(
        "--mode=train", *SMALL_POTENTIAL, "--dataset.train.src=oc20/s2ef"
    )
    written, write = [], shards._write_shard

    def interrupted(task, **options):
        written.append(task[0].name)
        if len(written) == 3:
            raise KeyboardInterrupt
        return write(task, **options)

    monkeypatch.setattr(shards, "_write_shard", interrupted)
    words = ["convert", "oc20/s2ef/[0-3].extxyz.xz", "--forces", "--out=shards"]
    cli(*words, status=130)
    assert not Path("shards").exists()
    assert "Wrote 24 frames" in cli(*words).out
    assert written == ["000.lmdb", "001.lmdb", "002.lmdb", "002.lmdb", "003.lmdb"]
    for converted, frame in zip(
        labels_in("shards"), labels_in("oc20/s2ef/0.extxyz.xz") * 4, strict=True
    ):
        assert (converted.id, converted.label, converted.tags.tolist()) == (
            frame.id,
            frame.label,
            frame.tags.tolist(),
        )
        np.testing.assert_allclose(converted.forces, frame.forces, atol=1e-6)
    assert pickle.loads(LmdbFile(Path("shards/000.lmdb"))._content(1)).fid == 1
    assert "exists; give --force" in refused(*words)
    assert "holds other files" in refused(*words[:-1], "--out=oc20", "--force")


@pytest.mark.slow
def test_download_converts_s2ef_in_parallel_and_the_predictions_have_fairchems_key(cli):
    many_shards(2)
    with tarfile.open("own.tar", "w") as tar:
        tar.add("oc20/s2ef", "s2ef_train_2M/s2ef_train_2M")
    md5 = hashlib.md5(Path("own.tar").read_bytes()).hexdigest()
    cli("download", "oc20-s2ef", "--splits=2M", "--archive=own.tar", "--md5", md5)
    assert sorted(map(str, Path("data").rglob("*.*"))) == [
        f"data/s2ef/2M/train/00{n}.lmdb" for n in (0, 1)
    ]
    data = [f"--dataset.{split}.src=data/s2ef/2M/train" for split in ("val", "test")]
    small = [
        "--model.num_layers=1",
        "--model.width=8",
        "--model.density_channels=2",
        "--model.cutoff=3.5",
    ]
    flags = [
        *data,
        *small,
        "--dataset.val.first_n=2",
        "--optim.max_epochs=1",
        "--optim.num_workers=0",
    ]
    cli("--mode=train", "--config-yml=configs/s2ef/segnn.yml", *flags, "--timestamp-id=a")
    predictions = np.load("results/a/ocp_predictions.npz")
    assert (
        predictions["chunk_idx"].tolist()
        == predictions["forces_chunk_idx"].tolist()
        == list(range(13, 156, 13))
    )
    assert np.abs(predictions["energy"]).max() < 20


def test_the_fingerprint_of_a_large_set_reads_no_whole_file(monkeypatch):
    def digests():
        return list(
            collection.Collection(["ours.lmdb", "one_slab.aselmdb"], FrameLabeller()).file_digests()
        )

    write_lmdb(Path("ours.lmdb"), slabs(3))
    before = digests()
    monkeypatch.setattr(collection, "_CHECKED_BYTES", 10)
    with collection.digests_of_whole_files():
        assert digests() == before
    with monkeypatch.context() as without_checksums:
        without_checksums.setattr(lmdb_file.zlib, "crc32", None)
        assert digests()[0] == before[0]
    write_lmdb(Path("ours.lmdb"), [*slabs(2), replace(slabs(3)[2], label=9.0)])
    assert digests()[0] != before[0]


def test_the_first_minutes_give_the_pace_and_blame_a_slow_loader(cli, tiny, monkeypatch):
    load, clock, real = is2re.Is2reDataset.load_batch, [0.0], pace.time.monotonic

    def slowly(self, indices, epoch):
        clock[0] += 0 if epoch is None else 50
        return load(self, indices, epoch)

    monkeypatch.setattr(is2re.Is2reDataset, "load_batch", slowly)
    monkeypatch.setattr(pace.time, "monotonic", lambda: real() + clock[0])
    said = cli("--mode=train", *tiny, "--optim.max_epochs=7", "--optim.eval_every_epochs=7").err
    assert (
        said.count("Pace: 0.1 samples a second, and 100% of the time is spent waiting for data")
        == 1
    )
    assert "it ends in 0:11:4" in said
    assert "the loader is the limit" in said
