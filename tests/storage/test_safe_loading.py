import io
import pickle
import tarfile
from pathlib import Path

import lmdb
import numpy as np
import pytest
import torch

from segnn_ocp import UserError
from segnn_ocp.data.formats.lmdb_file import LmdbFile
from segnn_ocp.storage import unpickle
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import RunsCode

MARKER = Path("code-ran")


class HiddenInTensor:
    def __reduce__(self):
        return torch.storage._load_from_bytes, (pickle.dumps(RunsCode(MARKER)),)


@pytest.mark.parametrize("key", [b"0", b"length"])
@pytest.mark.parametrize(
    "payload", [RunsCode(MARKER), HiddenInTensor(), np.array([RunsCode(MARKER)])]
)
def test_an_lmdb_cannot_run_code(key, payload):
    with (
        lmdb.open("evil.lmdb", subdir=False) as environment,
        environment.begin(write=True) as transaction,
    ):
        transaction.put(key, pickle.dumps(payload))
    with pytest.raises(UserError, match=r"evil\.lmdb.*open"):
        LmdbFile(Path("evil.lmdb"))[0]
    assert not MARKER.exists()


@pytest.mark.parametrize("form", ["zip", "legacy", "tar"])
def test_a_checkpoint_cannot_run_code(form):
    if form == "tar":
        Path("storages").write_bytes(pickle.dumps(RunsCode(MARKER)))
        with tarfile.open("evil.pt", "w", format=tarfile.PAX_FORMAT) as archive:
            archive.add("storages")
    else:
        torch.save(
            {"state_dict": RunsCode(MARKER)},
            "evil.pt",
            _use_new_zipfile_serialization=form == "zip",
        )
    with pytest.raises(UserError, match=r"evil\.pt"):
        read_checkpoint("evil.pt")
    assert not MARKER.exists()


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_tensors_and_arrays_come_back_equal(protocol):
    base = torch.arange(24.0).view(2, 3, 4)
    values = [
        base,
        base[1, :, 1::2].T,
        base.long()[0, 0, 2],
        base > 3,
        base[:0],
        np.asfortranarray(base.numpy()),
        np.float32(2.5),
    ]
    for loaded, value in zip(
        unpickle.load(io.BytesIO(pickle.dumps(values, protocol))), values, strict=True
    ):
        np.testing.assert_array_equal(unpickle.plain(loaded), value)


def test_a_view_beyond_its_storage_is_refused():
    class TooLong:
        def __reduce__(self):
            function, (storage, offset, _, *rest) = torch.zeros(2).__reduce_ex__(2)
            return function, (storage, offset, (10**6,), *rest)

    with pytest.raises(ValueError, match="buffer"):
        unpickle.load(io.BytesIO(pickle.dumps(TooLong())))


def test_our_reader_equals_torchs(trained):
    path = trained.with_name("checkpoint.pt")
    ours, theirs = read_checkpoint(path), torch.load(path, weights_only=True)
    assert ours["config"] == theirs["config"]
    for part in (
        lambda c: c["state_dict"],
        lambda c: c["optimizer"]["state"],
        lambda c: c["ema"]["shadow_params"],
    ):
        torch.testing.assert_close(part(ours), part(theirs), rtol=0, atol=0)


def test_one_flipped_bit_in_the_weights_is_noticed(trained):
    content = bytearray(trained.read_bytes())
    weights = read_checkpoint(trained)["state_dict"]["tag_embedding.weight"].numpy().tobytes()
    content[content.index(weights)] ^= 1
    Path("flipped.pt").write_bytes(content)
    with pytest.raises(UserError, match="damaged"):
        read_checkpoint("flipped.pt")


def test_a_newer_format_asks_for_an_upgrade(trained):
    torch.save({**read_checkpoint(trained), "format_version": 99}, "new.pt")
    with pytest.raises(UserError, match="version 99; upgrade"):
        read_checkpoint("new.pt")
