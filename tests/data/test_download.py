import hashlib
import io
import shutil
import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from segnn_ocp import UserError
from segnn_ocp.data import download, oc20
from tests.data.server import serving

pytestmark = pytest.mark.one_stack

CONTENT = np.random.default_rng(0).bytes(500_000)
MD5 = hashlib.md5(CONTENT).hexdigest()


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch):
    monkeypatch.setattr(download, "RETRY_SECONDS", 0)
    monkeypatch.setattr(oc20, "URL", "unused:/oc20.tar.gz")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def archive(lmdb):
    """The official layout, and members that try to get out."""
    with tarfile.open("own.tar.gz", "w:gz") as tar:
        link = tarfile.TarInfo("x/data/is2re/all/val_id/data.lmdb")
        link.type, link.linkname = tarfile.SYMTYPE, "../../../../outside"
        tar.addfile(link)
        tar.addfile(tarfile.TarInfo("../escaped"), io.BytesIO())
        for split in oc20.SYSTEMS:
            tar.add(lmdb, f"is2res_train_val_test_lmdbs/data/{oc20.relative_path(split)}")
    content = Path("own.tar.gz").read_bytes()
    return SimpleNamespace(content=content, md5=hashlib.md5(content).hexdigest())


@pytest.mark.parametrize("honours_range", [True, False])
def test_dropped_connections_are_resumed(honours_range):
    with serving(CONTENT, drops=[150_000, 0, 200_000], honours_range=honours_range) as server:
        assert download.fetch(server.url, Path("file"), MD5).read_bytes() == CONTENT
    assert server.ranges[0] is None
    assert int(server.ranges[1][6:-1]) > 100_000


@pytest.mark.parametrize("kept", [1000, len(CONTENT)])
def test_a_later_command_continues_a_partial_file(kept):
    Path("file.part").write_bytes(CONTENT[:kept])
    with serving(CONTENT) as server:
        assert download.fetch(server.url, Path("file"), MD5).read_bytes() == CONTENT
    assert server.ranges == [f"bytes={kept}-"]


@pytest.mark.parametrize(
    ("behaviour", "message", "requests"),
    [({"status": 404}, "404", 1), ({"drops": [0] * 9}, "again to resume", 5), ({}, "MD5", 1)],
)
def test_failures_leave_no_target(behaviour, message, requests):
    with serving(CONTENT, **behaviour) as server, pytest.raises(UserError, match=message):
        download.fetch(server.url, Path("file"), "0" * 32)
    assert len(server.ranges) == requests
    assert not Path("file").exists()


def test_only_the_asked_splits_land_where_the_configs_look(cli, archive, lmdb, tmp_path):
    with serving(archive.content, drops=[100]) as server:
        cli(
            "download",
            "oc20",
            "--splits",
            "10k",
            "val_id",
            "--url",
            server.url,
            "--md5",
            archive.md5,
        )
    unpacked = sorted(str(path) for path in Path("data/is2re").rglob("*") if not path.is_dir())
    assert unpacked == ["data/is2re/10k/train/data.lmdb", "data/is2re/all/val_id/data.lmdb"]
    assert Path(unpacked[1]).read_bytes() == lmdb.read_bytes()
    assert not (tmp_path.parent / "escaped").exists()
    assert (
        "#SBATCH"
        in cli("--mode=train", "--config-yml=configs/is2re/segnn_10k.yml", "--dry-run", "--cpu").out
    )


def test_an_archive_on_disk_is_verified(cli, refused, archive):
    assert "MD5" in refused("download", "oc20", "--archive=own.tar.gz", "--md5", "0" * 32)
    cli("download", "oc20", "--archive=own.tar.gz", "--md5", archive.md5)
    assert len(list(Path("data").rglob("data.lmdb"))) == 9


def test_disk_space_is_checked_before_any_request(refused, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5e9))
    with serving(CONTENT) as server:
        assert "5.0 GB are free" in refused("download", "oc20", "--splits=10k", "--url", server.url)
    assert server.ranges == []
