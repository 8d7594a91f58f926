import pickle
import tracemalloc
from operator import attrgetter
from pathlib import Path

import lmdb as lmdb_library
import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from segnn_ocp.data.formats.lmdb_file import LmdbFile, write_lmdb
from tests.support import TINY, slabs


def write_raw(name, records):
    with (
        lmdb_library.open(name, subdir=False, map_size=2**26) as environment,
        environment.begin(write=True) as transaction,
    ):
        for index, record in enumerate(records):
            transaction.put(
                str(index).encode(), record if isinstance(record, bytes) else pickle.dumps(record)
            )
    return Path(name)


def fields(**changes):
    atoms = {
        "atomic_numbers": torch.tensor([29.0, 1]),
        "fixed": torch.tensor([1.0, 0]),
        "tags": torch.tensor([1.0, 2]),
    }
    return {
        "pos": torch.eye(3)[:2],
        "cell": 5 * torch.eye(3)[None],
        "natoms": 2,
        "sid": 7,
        **atoms,
        **changes,
    }


def old_style(**values):
    record = Data.__new__(Data)
    record.__dict__.update(x=None, **values)
    return record


def test_forked_workers_read_a_file_that_their_parent_has_open(lmdb):
    file = LmdbFile(lmdb)
    expected = [structure.id for structure in file]
    workers = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
    assert (
        list(
            torch.utils.data.DataLoader(
                file, batch_size=None, collate_fn=attrgetter("id"), **workers
            )
        )
        == expected
    )
    assert file[0].id == expected[0]


def test_round_trip(lmdb):
    for written, read in zip(slabs(11), LmdbFile(lmdb), strict=True):
        assert (read.id, read.label) == (written.id, written.label)
        for name in ("numbers", "positions", "cell", "pbc", "tags", "fixed", "relaxed_positions"):
            np.testing.assert_allclose(getattr(read, name), getattr(written, name), atol=1e-6)


@pytest.mark.parametrize("kind", [old_style, Data, dict])
@pytest.mark.parametrize("label", [-1.5, np.float64(-1.5), torch.tensor([-1.5])])
def test_record_layouts(kind, label):
    (structure,) = LmdbFile(
        write_raw("a.lmdb", [kind(**fields(y_relaxed=label, sid=torch.tensor([7])))])
    )
    assert (structure.id, structure.label, structure.formula) == ("7", -1.5, "HCu")
    assert [structure.tags.tolist(), structure.fixed.tolist(), structure.pbc.tolist()] == [
        [1, 2],
        [True, False],
        [True] * 3,
    ]


def test_opening_takes_no_memory_per_record():
    path = write_raw("many.lmdb", [b"x"] * 100_000)
    tracemalloc.start()
    assert len(LmdbFile(path)) == 100_000
    assert tracemalloc.get_traced_memory()[1] < 50_000
    tracemalloc.stop()


@pytest.mark.parametrize(
    ("keep", "message"), [(0, "is empty"), (100, "damaged"), (0.6, "truncated")]
)
def test_empty_and_truncated_files(refused, lmdb, keep, message):
    content = lmdb.read_bytes()
    Path("cut.lmdb").write_bytes(content[: int(keep * len(content)) if keep < 1 else keep])
    assert message in refused("check", "cut.lmdb")


def test_s2ef_data_is_named(refused):
    write_raw("frames.lmdb", [old_style(**fields(y=1.0, fid=3))])
    assert "frames.lmdb, record 0: this is S2EF data" in refused(
        "--mode=train", *TINY, "--dataset.train.src=frames.lmdb"
    )


def test_real_files(cli, refused, real_data):
    assert "1,695 in all, 23 to 219" in cli("check", real_data / "oc20/is2re_val_20.lmdb").out
    assert "S2EF" in refused("check", real_data / "oc20/s2ef_val_20.lmdb")


def test_check_summarises_and_names_bad_records(cli):
    good = [Data(**fields(y_relaxed=label)) for label in (1.0, 2.0, 6.0)]
    bad = [b"garbage", Data(**fields(y_relaxed=1.0, pos=torch.zeros(2, 3))), Data(**fields(sid=8))]
    out = " ".join(cli("check", write_raw("a.lmdb", good + bad), status=2).out.split())
    for expected in (
        "systems 4",
        "2: H Cu",
        "mean 3.0000",
        "median 2.0000",
        "repeated ids 7",
        "bad records 3",
    ):
        assert expected in out
    for expected in (
        "record 3: it is damaged",
        "record 4 (id 7): atoms 0 and 1",
        "record 5 (id 8): it has no label",
    ):
        assert expected in out


def test_a_file_larger_than_the_first_map_is_written():
    structure = slabs(1)[0]
    big = type(structure).from_atoms(structure.to_atoms() * (60, 60, 1))
    write_lmdb(Path("big.lmdb"), [big] * 30)
    assert Path("big.lmdb").stat().st_size > 2**24
    assert len(LmdbFile(Path("big.lmdb"))[29].numbers) == 25_200


@pytest.mark.parametrize("stated", [2, 5])
def test_a_stale_length_is_reported_and_loses_no_record(cli, trained, stated):
    write_lmdb(Path("a.lmdb"), slabs(3))
    with (
        lmdb_library.open("a.lmdb", subdir=False) as environment,
        environment.begin(write=True) as transaction,
    ):
        transaction.put(b"length", pickle.dumps(stated))
    predicted = cli("predict", trained, "a.lmdb")
    assert len(predicted.out.splitlines()) == 4
    for err in (predicted.err, cli("--mode=train", *TINY, "--dataset.train.src=a.lmdb").err):
        assert f"length key says {stated}, but it holds 3 records" in err
