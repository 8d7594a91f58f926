from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from segnn_ocp.data.formats.lmdb_file import write_lmdb
from tests.support import csv_rows, slabs


@pytest.mark.parametrize(
    "named_by", [lambda c: c, lambda c: c.parents[2], lambda c: c.parents[2] / "results/run"]
)
def test_report_draws_and_lists_the_worst(cli, trained, named_by):
    cli("report", named_by(trained), "--out=report")
    assert sorted(path.name for path in Path("report").glob("*.png")) == [
        "errors.png",
        "learning_curves.png",
        "parity.png",
    ]
    errors = np.abs(
        np.load(trained.parents[2] / "results/run/ocp_predictions.npz")["energy"]
        - [s.label for s in slabs(11)]
    )
    assert [row["id"] for row in csv_rows(Path("report/worst.csv").read_text())] == [
        slabs(11)[i].id for i in np.argsort(-errors)
    ]


def test_ids_stay_text_in_the_page_and_the_table(cli, tiny, trained):
    write_lmdb(Path("odd.lmdb"), [replace(slabs(1)[0], id="=<script>")])
    cli(
        "--mode=validate",
        *tiny,
        "--dataset.val.src=odd.lmdb",
        "--checkpoint",
        trained,
        "--timestamp-id=a",
    )
    cli("report", "a")
    assert "=&lt;script&gt;" in Path("results/a/report/index.html").read_text()
    assert csv_rows(Path("results/a/report/worst.csv").read_text())[0]["id"] == "'=<script>"


def test_a_folder_without_a_run(refused):
    assert "no finished run" in refused("report", ".")
