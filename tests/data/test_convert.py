import bz2
import gzip
import lzma
from dataclasses import replace
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator

from segnn_ocp import UserError
from segnn_ocp.data.formats.lmdb_file import LmdbFile
from segnn_ocp.data.formats.table import read_energy_table
from tests.data.vasp import outcar, vasprun
from tests.support import slabs, write_extxyz


def assert_same(
    actual,
    expected,
    names=("numbers", "positions", "cell", "pbc", "tags", "fixed", "relaxed_positions"),
):
    assert [(s.id, s.label) for s in actual] == [(s.id, pytest.approx(s.label)) for s in expected]
    for a, b in zip(actual, expected, strict=True):
        for name in names:
            np.testing.assert_allclose(getattr(a, name), getattr(b, name), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.extxyz", str.encode),
        ("données 1@2 [x].XYZ", lambda text: text.encode("utf-8-sig")),
        ("a.extxyz", lambda text: text.replace("\n", "\r\n").encode("utf-16")),
        ("a.extxyz", lambda text: text.encode("utf-16-be")),
        ("a.extxyz", lambda text: ("\n" + text.replace("\n7\n", "\n\n7\n") + "\n \n").encode()),
        ("a.extxyz", lambda text: text.rstrip().encode()),
        ("a.extxyz.gz", lambda text: gzip.compress(text.encode())),
        ("a.extxyz.BZ2", lambda text: bz2.compress(text.encode())),
        ("a.xyz.xz", lambda text: lzma.compress(text.encode("utf-16"))),
    ],
)
def test_extxyz_however_it_was_saved(converted, name, save):
    Path(name).write_bytes(save(write_extxyz("clean", slabs(3)).read_text()))
    assert_same(converted(name), slabs(3))


def test_energy_key_in_extxyz_and_db(converted):
    assert_same(
        converted(write_extxyz("a.extxyz", slabs(3), key="energy"), "--energy-key=energy"), slabs(3)
    )
    with ase.db.connect("a.db") as database:
        for s in slabs(3):
            database.write(
                s.to_atoms(),
                e_ads=s.label,
                sid=int(s.id),
                data={"pos_relaxed": s.relaxed_positions},
            )
    assert_same(converted("a.db", "--energy-key=e_ads"), slabs(3))


@pytest.mark.parametrize("source", ["in", "in/**/*R", "glob"])
def test_vasp_and_cif_files_with_a_table(converted, source):
    names = {
        "in/ag-1.contcar": "vasp",
        "in/ag-2/POSCAR": "vasp",
        "in/AG-10.CIF": "cif",
        "in/é.Poscar": "vasp",
    }
    for (name, kind), structure in zip(names.items(), slabs(4), strict=True):
        Path(name).parent.mkdir(exist_ok=True)
        ase.io.write(name, structure.to_atoms(), format=kind)
    Path("in/ag-2/CONTCAR").write_text("stands for the same system, so it is not read")
    Path("in/ag-1.contcar").write_bytes(
        Path("in/ag-1.contcar").read_text().replace("\n", "\r\n").encode("utf-16")
    )
    Path("in/e.csv").write_text("name;E\nag-1.contcar;-1,5\nag-2;2\nin/AG-10.CIF;3\né;4\n")
    expected = {"ag-1": -1.5, "ag-2": 2, "AG-10": 3, "é": 4}
    if source == "in/**/*R":
        source, expected = "in/**/POSCAR", {"ag-2": 2}
    found = {
        s.id: s
        for s in converted(
            *(names if source == "glob" else [source]), "--labels=in/e.csv", "--adsorbate=H,O"
        )
    }
    assert {name: s.label for name, s in found.items()} == expected
    assert_same(
        [found["ag-2"]],
        [replace(slabs(2)[1], id="ag-2", label=2)],
        ("numbers", "positions", "fixed", "tags"),
    )


def relaxation():
    structure, frames = slabs(1)[0], []
    for positions, energy in ((structure.positions, -3.0), (structure.relaxed_positions, -4.25)):
        atoms = structure.to_atoms()
        atoms.positions = positions
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=np.zeros_like(positions))
        frames.append(atoms)
    return replace(structure, id="run", label=-4.25), frames


@pytest.mark.parametrize("name", ["run.traj", "run.extxyz", "run/OUTCAR", "run/vasprun.xml"])
def test_a_relaxation_gives_its_first_geometry_and_last_energy(converted, refused, name):
    expected, frames = relaxation()
    Path("run").mkdir()
    if name.startswith("run/"):
        Path(name).write_text((outcar if "OUTCAR" in name else vasprun)(frames))
    else:
        ase.io.write(name, frames)
    flags = ["--trajectory"] * name.endswith("xyz")
    assert_same(converted(name, *flags), [expected], ("numbers", "positions", "relaxed_positions"))
    if name.startswith("run/"):
        Path(name).write_text(Path(name).read_text()[:-80])
        assert "truncated" in refused("convert", "run", "--out=cut.lmdb")


@pytest.mark.parametrize(
    ("table", "flags", "subtracted"),
    [
        ("100,1\n91,2", [], lambda s, i: i + 1),
        ("Cu,-1\nPt,-1\nH,-1\nO,-1", [], lambda s, i: -len(s.numbers)),
        (
            "a,10\nb,20\ngas,0.5",
            ["--reference-by=slab", "--reference-by=adsorbate"],
            lambda s, i: 10.5 + 10 * i,
        ),
    ],
)
def test_reference_energies(converted, table, flags, subtracted):
    Path("references.csv").write_text(table)
    source = write_extxyz("a.extxyz", slabs(2), slab="ab", adsorbate=["gas", "gas"])
    expected = [replace(s, label=s.label - subtracted(s, i)) for i, s in enumerate(slabs(2))]
    assert_same(converted(source, "--references=references.csv", *flags), expected)


def test_split_by_group_keeps_groups_whole(cli):
    structures = slabs(20)
    group = {s.id: index // 4 for index, s in enumerate(structures)}
    source = write_extxyz("a.extxyz", structures, slab=list(group.values()))
    cli(
        "convert",
        source,
        "--out=x.lmdb",
        "--split-by=slab",
        "--val-fraction=0.2",
        "--test-fraction=0.2",
    )
    splits = [
        [group[s.id] for s in LmdbFile(Path(f"x_{name}.lmdb"))] for name in ("train", "val", "test")
    ]
    assert [(len(split), len(set(split))) for split in splits] == [(12, 3), (4, 1), (4, 1)]


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda text: "", "a.extxyz is empty"),
        (lambda text: text[: text.rindex("\nH") + 1], "a.extxyz, record 2: the file is truncated"),
        (lambda text: text[:-40], "a.extxyz, record 2: cannot be read"),
        (lambda text: "hello\n" + text, "a.extxyz, record 0: cannot be read"),
        (lambda text: "999999999\n" + text, "the limit is"),
        (lambda text: text.replace("y_relaxed", "e_ads"), "no label y_relaxed (it has e_ads)"),
        (
            lambda text: text.replace(str(slabs(2)[1].label), "nan"),
            "record 1 (id 91): its label is nan",
        ),
        (lambda text: text.replace(str(slabs(2)[1].label), "n/a"), "not one number"),
    ],
)
def test_bad_input_names_the_record_and_keeps_the_old_output(refused, spoil, expected):
    source = write_extxyz("a.extxyz", slabs(3))
    source.write_text(spoil(source.read_text()))
    Path("out.lmdb").write_text("earlier")
    assert expected in refused("convert", source, "--out=out.lmdb", "--force")
    assert "--force" in refused("convert", source, "--out=out.lmdb")
    assert {path.name: path.read_text() for path in Path().iterdir() if path != source} == {
        "out.lmdb": "earlier"
    }


@pytest.mark.parametrize(
    "content",
    [
        b"a b,-1234.5\n007,0.25",
        b"name,energy\r\na b, -1234.5\r\n007,2.5e-1\r\n\r\n,\r\n",
        "name;E (eV)\na b;-1234,5\n007;0,25\n".encode("utf-8-sig"),
        "name\tE\na b\t\u22121.234,5\n007\t,25\n".encode("utf-16"),
        b'sep=,\nMy results\nname,E\n"a b","-1234,5"\n007,"0,25"',
        b'energy,site,id\n"-1,234.5",top,a b\n0.25,fcc,007\n',
        b"name,energy\n,meV\na b,-1234500\n007,250\nTotal,-1234250\n",
        b"# comment\n'x' y\n\"a b\"   -1234.5\n007 0.25\n",
    ],
)
def test_label_tables(content):
    Path("t.csv").write_bytes(content)
    assert read_energy_table(Path("t.csv")) == {"a b": -1234.5, "007": 0.25}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,energy\na,-1,5\n", "line 2: 3 cells"),
        ("a,-1,5\nb,-2,5\n", "ambiguous"),
        ("a,1\nb,\n", "line 2: the energy of 'b'"),
        ("a,1\na,2\n", "listed twice"),
        ("name,energy\n", "no rows"),
    ],
)
def test_ambiguous_tables_are_refused(content, message):
    Path("t.csv").write_text(content)
    with pytest.raises(UserError, match=message):
        read_energy_table(Path("t.csv"))
