"""The same frames give the same labels, in every format, unit and spelling, and however the file
was saved.
"""

import gzip
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator

from segnn_ocp.data import reader
from segnn_ocp.data.forces.frames import FrameLabeller
from tests.data import writers
from tests.data.vasp import outcar, vasprun
from tests.support import SMALL_POTENTIAL

WRITERS = [
    "extxyz",
    "n2p2",
    "mtp",
    "deepmd",
    "md17",
    "cp2k",
    "ml_ab",
    "espresso",
    "vasp_outcar",
    "vasp_xml",
]
SAVINGS = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]


def alloys(rng, count=3):
    """Skewed cells, so that a transposed cell or a swapped stress component shows."""
    frames = []
    for _ in range(count):
        atoms = bulk("Cu", cubic=True)
        atoms.symbols[1] = "Ag"
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.04, (3, 3))), scale_atoms=True)
        atoms.positions += rng.normal(0, 0.1, (4, 3))
        atoms.calc = EMT()
        results = {
            "energy": atoms.get_potential_energy(),
            "forces": atoms.get_forces(),
            "stress": atoms.get_stress(),
        }
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    return frames


def save(files, folder, encoding="utf-8", line_end="\n"):
    for name, content in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            np.savez(path, **content)
        elif isinstance(content, np.ndarray):
            np.save(path, content)
        else:
            path.write_bytes(line_end.join([*content, ""]).encode(encoding))


def flags(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def assert_same(found, expected, cell=True, stress=True):
    for frame, atoms in zip(found, expected, strict=True):
        assert frame.numbers.tolist() == atoms.numbers.tolist()
        np.testing.assert_allclose(frame.positions, atoms.positions, atol=2e-6)
        np.testing.assert_allclose(frame.cell, atoms.cell * cell, atol=2e-6)
        assert frame.pbc.tolist() == [cell] * 3
        assert frame.get_potential_energy() == pytest.approx(atoms.get_potential_energy(), rel=1e-6)
        np.testing.assert_allclose(frame.get_forces(), atoms.get_forces(), atol=1e-5)
        assert ("stress" in frame.calc.results) == stress
        if stress:
            np.testing.assert_allclose(frame.get_stress(), atoms.get_stress(), atol=1e-6)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_labels(cli, name):
    for seed in range(48 if name == "extxyz" else 4):
        rng = np.random.default_rng(seed)
        frames = alloys(rng)
        files, options = getattr(writers, name)(frames, rng)
        save(files, str(seed), *SAVINGS[seed % 4])
        cli("convert", seed, "--forces", f"--out={seed}.extxyz", *flags(options))
        has_stress = name not in ("n2p2", "md17", "cp2k")
        assert_same(
            ase.io.read(f"{seed}.extxyz", ":"), frames, cell=name != "md17", stress=has_stress
        )


@pytest.mark.parametrize(
    "name", ["extxyz", "n2p2", "mtp", "cp2k", "ml_ab", "espresso", "vasp_outcar"]
)
def test_compressed_files_give_the_same_labels(cli, name):
    rng = np.random.default_rng(0)
    frames = alloys(rng)
    files, options = getattr(writers, name)(frames, rng)
    save(files, "in")
    for path in (Path("in", file) for file in files):
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    cli("convert", "in", "--forces", "--out=a.extxyz", *flags(options))
    assert_same(ase.io.read("a.extxyz", ":"), frames, stress=name not in ("n2p2", "cp2k"))


@pytest.mark.parametrize("suffix", ["traj", "db", "extxyz", "aselmdb"])
def test_ases_own_formats_and_our_output_give_the_same_labels(cli, suffix):
    frames = alloys(np.random.default_rng(0))
    ase.io.write("in.extxyz" if suffix == "aselmdb" else f"in.{suffix}", frames)
    if suffix == "aselmdb":
        cli("convert", "in.extxyz", "--forces", "--out=in.aselmdb")
    cli("convert", f"in.{suffix}", "--forces", "--out=once.extxyz")
    cli("convert", "once.extxyz", "--forces", "--out=twice.extxyz")
    assert_same(ase.io.read("twice.extxyz", ":"), frames)


@pytest.mark.parametrize(
    ("name", "option"), [("mtp", "--species"), ("n2p2", "--energy-unit"), ("cp2k", "--cell")]
)
def test_what_a_format_does_not_state_is_a_question(refused, name, option):
    rng = np.random.default_rng(0)
    save(getattr(writers, name)(alloys(rng), rng)[0], "in")
    Path("in/run-1.cell").unlink(missing_ok=True)
    assert option in refused("check", "in", "--forces")


@pytest.mark.parametrize("name", ["extxyz", "n2p2", "mtp", "ml_ab", "cp2k"])
def test_a_file_that_ends_within_a_frame_is_refused(refused, name):
    rng = np.random.default_rng(0)
    files, options = getattr(writers, name)(alloys(rng), rng)
    first = next(iter(files))
    save({**files, first: files[first][: -4 if name == "mtp" else -2]}, "in")
    assert "truncated" in refused("convert", "in", "--forces", "--out=a.extxyz", *flags(options))
    assert not Path("a.extxyz").exists()


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("espresso", "--energy-unit=Ry"),
        ("vasp_outcar", "--stress-unit=kbar"),
        ("ml_ab", "--stress-sign=pressure"),
    ],
)
def test_a_codes_units_are_not_converted_twice(refused, name, flag):
    rng = np.random.default_rng(0)
    save(getattr(writers, name)(alloys(rng), rng)[0], "in")
    assert "units and signs of its own" in refused("check", "in", "--forces", flag)


def test_a_format_that_is_not_read_is_named(refused):
    Path("frames.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    assert "the format .h5 is not one that is read" in refused("check", "frames.h5", "--forces")


def test_a_vdw_run_gives_its_corrected_labels():
    frames, lines = alloys(np.random.default_rng(0)), []
    for line in outcar(frames).splitlines():
        if len(line.split()) == 6 and "=" not in line and "direct" not in line:
            line += "   9.000000   9.000000   9.000000"
        lines.append(line + ("   -9.99000000" if "sigma" in line else ""))
    Path("OUTCAR").write_text("\n".join(lines))
    for found, atoms in zip(FrameLabeller().read(Path("OUTCAR")), frames, strict=True):
        assert found.label == pytest.approx(atoms.get_potential_energy())
        np.testing.assert_allclose(found.forces, atoms.get_forces(), atol=1e-7)


@pytest.mark.parametrize("wrapped", [False, True])
def test_the_force_fields_steps_in_a_vasprun_are_no_labels(wrapped):
    first, guessed, last = alloys(np.random.default_rng(0))
    step = (
        vasprun([guessed], electronic_steps=0)
        .partition("<calculation>")[2]
        .partition("</calculation>")[0]
    )
    step = f"<calculation>{step}</calculation>" if wrapped else step
    Path("vasprun.xml").write_text(
        vasprun([first, last]).replace("</calculation>", f"</calculation>{step}", 1)
    )
    found = [frame.label for frame in FrameLabeller().read(Path("vasprun.xml"))]
    assert found == pytest.approx([first.get_potential_energy(), last.get_potential_energy()])


def test_a_run_parses_each_file_once(cli, monkeypatch):
    ase.io.write("a.extxyz", alloys(np.random.default_rng(0), 10))
    parsed, parse = [], reader.xyz_frames
    monkeypatch.setattr(reader, "xyz_frames", lambda path: parsed.append(path) or parse(path))
    cli(
        "--mode=train",
        *SMALL_POTENTIAL,
        "--dataset.train.src=a.extxyz",
        "--dataset.test.src=a.extxyz",
    )
    assert [path.name for path in parsed] == ["a.extxyz"]
