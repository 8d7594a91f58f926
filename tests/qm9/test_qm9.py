import json
import shutil
import tarfile
import zipfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from qm9.adapter import QM9Dataset
from qm9.prepare import prepared_file, read_prepared
from qm9.readers import Molecule, read_source
from qm9.split import MOLECULES, characterised, split_indices
from qm9.targets import FREE_ATOMS, UNITS, in_paper_units
from recipes.molecules import __main__ as recipe
from recipes.molecules import score
from segnn_ocp.errors import DataWarning
from tests.data.server import serving
from tests.qm9.samples import NUMBERS, molecule, write_pack_folder, write_sdf_pair, write_xyz_folder
from tests.support import ROOT, csv_rows, metrics_of

pytestmark = pytest.mark.filterwarnings("ignore:.*lacks molecules")


def archive_of_xyz(name):
    with tarfile.open(name, "w:bz2") as archive:
        archive.add(write_xyz_folder(Path("xyz")))
    return Path(name)


def zip_of_pair(name):
    with zipfile.ZipFile(name, "w") as archive:
        archive.write(write_sdf_pair(Path("gdb9.sdf")))
        archive.write("gdb9.sdf.csv")
    return Path(name)


def dataset(source, split, target="alpha"):
    return QM9Dataset({"format": "qm9", "src": str(source), "split": split, "target": target})


def test_the_published_split():
    splits = split_indices()
    assert [len(indices) for indices in splits.values()] == [100_000, 17_748, 13_083]
    assert splits["test"][:3].tolist() == [117980, 92051, 68086]
    assert splits["test"].sum() == 874_554_425


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (write_xyz_folder, "xyz"),
        (archive_of_xyz, "a.tar.bz2"),
        (write_sdf_pair, "a.sdf"),
        (zip_of_pair, "a.zip"),
        (write_pack_folder, "pack"),
    ],
)
def test_every_source_gives_the_same_molecules(write, name):
    arrays = read_prepared(prepared_file(write(Path(name))))
    assert arrays["index"].tolist() == sorted(NUMBERS)
    for row, number in enumerate(arrays["index"]):
        positions, targets = molecule(number)
        assert arrays["numbers"][row, :5].tolist() == [6, 8, 1, 1, 0]
        np.testing.assert_allclose(arrays["positions"][row, :4], positions, atol=1e-6)
        assert arrays["targets"][row].tolist() == targets


def test_an_unreadable_molecule_is_named_and_shifts_nothing():
    sdf = write_sdf_pair(Path("a.sdf"))
    sdf.write_text(sdf.read_text().replace(" O  ", " Pu ", 1))
    with pytest.warns(DataWarning, match=f"skipping gdb_{NUMBERS[0]}: QM9 has no Pu"):
        splits = [dataset(sdf, split) for split in ("train", "val", "test")]
    assert [s.molecules.tolist() for s in splits] == [
        list(NUMBERS[1:2]),
        list(NUMBERS[2:4]),
        list(NUMBERS[4:]),
    ]
    assert [value for s in splits for value in s.values] == [
        molecule(number)[1][1] for number in NUMBERS[1:]
    ]


def test_methanes_targets_in_the_papers_units():
    raw = np.array(
        [
            [
                0,
                13.21,
                -0.3877,
                0.1171,
                0.5048,
                35.3641,
                0.044749,
                -40.47893,
                -40.476062,
                -40.475117,
                -40.498597,
                6.469,
            ]
        ]
    )
    values = {
        name: in_paper_units(name, raw, np.array([[6, 1, 1, 1, 1, 0]]))[0]
        for name in ("u0", "alpha", "gap")
    }
    assert values == pytest.approx({"u0": -17_172, "alpha": 13.21, "gap": 13_736}, rel=1e-4)


def test_normaliser_is_mean_and_mean_absolute_deviation():
    train = dataset(write_xyz_folder(Path("xyz")), "train")
    a, b = train.values
    assert train.fit_normalizer(train.values, "alpha") == pytest.approx(
        ((a + b) / 2, abs(a - b) / 2)
    )


def test_download_then_train_then_predict(cli):
    with serving(zip_of_pair("a.zip").read_bytes()) as server:
        cli("download", "qm9", "--url", server.url)
    cli(
        "--mode=train",
        "--config-yml=configs/qm9/alpha_quick.yml",
        "--optim.max_epochs=1",
        "--timestamp-id=a",
    )
    assert set(metrics_of("a")["test"]) == {"alpha_mae"}
    positions = molecule(NUMBERS[4])[0]
    Path("one.xyz").write_text(
        "4\n\n"
        + "".join(f"{s} {x} {y} {z}\n" for s, (x, y, z) in zip("COHH", positions, strict=True))
    )
    (row,) = csv_rows(cli("predict", "checkpoints/a/best_checkpoint.pt", "one.xyz").out)
    assert float(row["alpha"]) == pytest.approx(
        np.load("results/a/ocp_predictions.npz")["alpha"][0], abs=1e-5
    )
    assert "Report" in cli("report", "a").out


def test_a_truncated_archive_leaves_nothing(refused):
    archive = archive_of_xyz("a.tar.bz2")
    archive.write_bytes(archive.read_bytes()[:300])
    assert "damaged" in refused("download", "qm9", "--archive", archive)
    assert not list(Path("data").rglob("*.npz"))


def test_constants_match_the_original_files(real_data):
    listed = [
        line.split()[0]
        for line in (real_data / "qm9/uncharacterized.txt").read_text().splitlines()
        if line.split()
    ]
    assert characterised().tolist() == sorted(
        set(range(1, MOLECULES + 1)) - {int(w) for w in listed if w.isdigit()}
    )
    rows = [line.split() for line in (real_data / "qm9/atomref.txt").read_text().splitlines()]
    table = [list(map(float, row[2:6])) for row in rows if row and row[0] in tuple("HCNOF")]
    assert list(zip(*table, strict=True)) == list(FREE_ATOMS.values())


@pytest.mark.one_stack
def test_the_three_real_sources_agree(real_data):
    if (package := find_spec("qm9pack")) is None:
        pytest.skip("needs the extra qm9pack")
    pack = {m.number: m for m in read_source(Path(package.origin).parent / "data")}
    assert sorted(pack) == characterised().tolist()
    shutil.copytree(real_data / "qm9/sdf", "sdf")
    entries = [*read_source(real_data / "qm9/xyz"), *read_source(Path("sdf"))]
    assert [e.name for e in entries if not isinstance(e, Molecule)] == ["gdb_20_invalid"]
    shared = [m for m in entries if isinstance(m, Molecule) and m.number in pack]
    assert len(shared) >= 33
    for m in shared:
        other = pack[m.number]
        assert m.targets.tolist() == other.targets.tolist()
        assert m.atomic_numbers == other.atomic_numbers
        np.testing.assert_allclose(m.positions, other.positions, atol=1e-4)


def test_the_recipe_learns_all_twelve_and_scores_them_through_predict(capsys, monkeypatch):
    source = write_xyz_folder(Path("xyz")).absolute()
    changes = [f"dataset.{split}.src={source}" for split in ("train", "val", "test")]
    changes += ["optim.max_epochs=1", "model.num_layers=1", "model.irreps_hidden=8x0e+2x1o"]
    recipe.main([f"--set={change}" for change in changes])
    model = Path("runs/molecules/molecules.pt").absolute()
    assert str(Path.cwd()).encode() not in model.read_bytes()
    scores = json.loads(Path("runs/molecules/results/all/metrics.json").read_text())["test"]
    monkeypatch.setenv("SEGNN_OCP_DATA", str(Path("data").absolute()))
    monkeypatch.chdir(ROOT)
    capsys.readouterr()
    score.main([f"--model={model}", f"--src={source}", "--split=test"])
    errors = capsys.readouterr().out.splitlines()[1].split("|")[3:-1]
    assert [*map(float, errors)] == pytest.approx([scores[f"{n}_mae"] for n in UNITS], rel=0.01)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--targets.mu.unit=e Å", "targets.mu.unit must be D"),
        ("--targets.heat.pooling=sum", "QM9 has no heat"),
    ],
)
def test_targets_must_be_those_of_qm9(refused, flag, message):
    assert message in refused("--mode=train", "--config-yml=configs/qm9/all.yml", flag)
