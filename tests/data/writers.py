"""Labelled frames as other programs write them.

Each writer gives its files' texts, and the options they need.
"""

import numpy as np
from ase import units

from tests.data.vasp import outcar, vasprun

ENERGIES = {
    "eV": 1,
    "meV": 1e-3,
    "Ha": 27.211386246,
    "Ry": 13.605693123,
    "kcal/mol": 0.0433641,
    "kJ/mol": 0.01036427,
}
LENGTHS = {"Angstrom": 1, "Bohr": 0.529177211, "nm": 10}
STRESSES = {
    "GPa": 1 / 160.21766,
    "kbar": 1 / 1602.1766,
    "bar": 1 / 1602176.6,
    "eV/A^3": 1,
    "Ha/Bohr^3": 183.63154,
}


def words(values):
    return " ".join(
        f"{value:.14g}" if abs(value) > 1e-4 else f"{value:.12e}" for value in np.ravel(values)
    )


def rows(matrix):
    return [words(row) for row in matrix]


def labels(atoms):
    return atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress(voigt=False)


def species_of(frames):
    return sorted({symbol for atoms in frames for symbol in atoms.symbols})


def extxyz(frames, rng):
    """With random units, keys and letter cases. The units stand in the file, or are options."""
    energy_unit, length_unit, stress_unit = (
        str(rng.choice(list(table))) for table in (ENERGIES, LENGTHS, STRESSES)
    )
    case = [str, str.lower, str.upper][rng.integers(3)]
    prefix, tensor = (
        rng.choice(["", "REF_", "dft_"]),
        rng.choice(["voigt", "matrix", "virial", "pressure"]),
    )
    options = {
        "energy_unit": energy_unit,
        "length_unit": length_unit,
        "forces_unit": f"{energy_unit}/{length_unit}",
    }
    options |= {} if tensor == "virial" else {"stress_unit": stress_unit}
    in_file, spelling = rng.random() < 0.6, rng.choice(["_unit", "-unit", "_units"])
    stated = [
        f"{case(key.replace('_unit', spelling))}={unit}" for key, unit in options.items() if in_file
    ]
    lines, of_energy, of_length = [], ENERGIES[energy_unit], LENGTHS[length_unit]
    for atoms in frames:
        energy, forces, stress = labels(atoms)
        tensors = {
            "voigt": atoms.get_stress() / STRESSES[stress_unit],
            "matrix": stress / STRESSES[stress_unit],
            "pressure": -stress / STRESSES[stress_unit],
            "virial": -stress * atoms.get_volume() / of_energy,
        }
        keys = {
            "Lattice": f'"{words(atoms.cell / of_length)}"',
            "Properties": case(f"species:S:1:pos:R:3:{prefix}forces:R:3"),
            f"{prefix}energy": words(energy / of_energy),
            prefix + ("virial" if tensor == "virial" else "stress"): f'"{words(tensors[tensor])}"',
        }
        lines += [
            str(len(atoms)),
            " ".join([*(f"{case(key)}={value}" for key, value in keys.items()), *stated]),
        ]
        table = np.hstack([atoms.positions / of_length, forces * of_length / of_energy])
        lines += [f"{symbol} {row}" for symbol, row in zip(atoms.symbols, rows(table), strict=True)]
    sign = {"stress_sign": "pressure"} if tensor == "pressure" else {}
    return {"frames.xyz": lines}, sign if in_file else options | sign


def n2p2(frames, rng):
    energy_unit, length_unit = [("eV", "Angstrom"), ("Ha", "Bohr")][rng.integers(2)]
    lines, of_energy, of_length = [], ENERGIES[energy_unit], LENGTHS[length_unit]
    for atoms in frames:
        energy, forces, _ = labels(atoms)
        lines += [
            "begin",
            "comment the end of a run",
            *(f"lattice {row}" for row in rows(atoms.cell / of_length)),
        ]
        for atom, force in zip(atoms, forces * of_length / of_energy, strict=True):
            lines.append(
                f"atom {words(atom.position / of_length)} {atom.symbol} 0.0 0.0 {words(force)}"
            )
        lines += [f"energy {words(energy / of_energy)}", "charge 0.0", "end"]
    return {"input.data": lines}, {"energy_unit": energy_unit, "length_unit": length_unit}


def mtp(frames, rng):
    lines, species = [], species_of(frames)
    for atoms in frames:
        energy, forces, _ = labels(atoms)
        lines += ["BEGIN_CFG", " Size", f"    {len(atoms)}", " Supercell", *rows(atoms.cell)]
        lines.append(" AtomData:  id type  cartes_x  cartes_y  cartes_z  fx  fy  fz")
        for atom, force in zip(atoms, forces, strict=True):
            lines.append(
                f"{atom.index + 1} {species.index(atom.symbol)} {words(atom.position)} "
                f"{words(force)}"
            )
        lines += [" Energy", words(energy), " PlusStress:  xx  yy  zz  yz  xz  xy"]
        lines += [
            words(-atoms.get_stress() * atoms.get_volume()),
            " Feature   EFS_by  VASP",
            "END_CFG",
            "",
        ]
    return {"train.cfg": lines}, {"species": ",".join(species)}


def deepmd(frames, rng):
    species = species_of(frames)
    columns = {
        "coord": [atoms.positions for atoms in frames],
        "box": [atoms.cell for atoms in frames],
        "energy": [labels(atoms)[0] for atoms in frames],
        "force": [labels(atoms)[1] for atoms in frames],
        "virial": [-labels(atoms)[2] * atoms.get_volume() for atoms in frames],
    }
    files = {
        "type.raw": [str(species.index(symbol)) for symbol in frames[0].symbols],
        "type_map.raw": species,
    }
    if rng.random() < 0.5:
        return files | {f"{name}.raw": rows(values) for name, values in columns.items()}, {}
    for name, values in columns.items():
        table = np.reshape(values, (len(frames), -1))
        files |= {f"set.000/{name}.npy": table[:1], f"set.001/{name}.npy": table[1:]}
    return files, {}


def md17(frames, rng):
    arrays = {
        "z": frames[0].numbers,
        "R": [atoms.positions for atoms in frames],
        "E": [[labels(atoms)[0] / ENERGIES["kcal/mol"]] for atoms in frames],
        "F": [labels(atoms)[1] / ENERGIES["kcal/mol"] for atoms in frames],
    }
    if rng.random() < 0.5:
        return {"md17.npz": {**arrays, "e_unit": "kcal/mol", "r_unit": "Ang"}}, {}
    revised = dict(
        zip(["nuclear_charges", "coords", "energies", "forces"], arrays.values(), strict=True)
    )
    return {"rmd17.npz": revised}, {"energy_unit": "kcal/mol"}


def cp2k(frames, rng):
    files = {
        "run-pos-1.xyz": [],
        "run-frc-1.xyz": [],
        "run-1.cell": ["#   Step   Time [fs]   Ax [Angstrom]"],
    }
    for step, atoms in enumerate(frames):
        energy, forces, _ = labels(atoms)
        comment = f" i = {step:8d}, time = {step / 2:12.3f}, E = {energy / ENERGIES['Ha']:20.10f}"
        for kind, table in (
            ("pos", atoms.positions),
            ("frc", forces * LENGTHS["Bohr"] / ENERGIES["Ha"]),
        ):
            body = (
                f" {symbol} {row}" for symbol, row in zip(atoms.symbols, rows(table), strict=True)
            )
            files[f"run-{kind}-1.xyz"] += [f"{len(atoms):8d}", comment, *body]
        files["run-1.cell"].append(f"{step} {step / 2} {words(atoms.cell)} {atoms.get_volume()}")
    return files, {}


def ml_ab(frames, rng):
    lines = [
        " 1.0 Version",
        "*" * 50,
        "     The number of configurations",
        "-" * 50,
        str(len(frames)),
    ]
    for number, atoms in enumerate(frames, 1):
        energy, forces, stress = labels(atoms)
        diagonal, others = (
            -stress.diagonal() / STRESSES["kbar"],
            -stress[(0, 1, 2), (1, 2, 0)] / STRESSES["kbar"],
        )
        sections = {
            "System name": ["unknown system"],
            "The number of atoms": [str(len(atoms))],
            "Atom types and atom numbers": [f"{symbol} 1" for symbol in atoms.symbols],
            "CTIFOR": ["2.0E-003"],
            "Primitive lattice vectors (ang.)": rows(atoms.cell),
            "Atomic positions (ang.)": rows(atoms.positions),
            "Total energy (eV)": [words(energy)],
            "Forces (eV ang.^-1)": rows(forces),
            "Stress (kbar)": [
                "XX YY ZZ",
                "-" * 50,
                words(diagonal),
                "-" * 50,
                "XY YZ ZX",
                "-" * 50,
                words(others),
            ],
        }
        lines += ["*" * 50, f"     Configuration num.      {number}"]
        for title, body in sections.items():
            lines += ["=" * 50, f"     {title}", "-" * 50, *body]
    return {"ML_AB": lines}, {}


def espresso(frames, rng):
    files, bohr, rydberg = {}, LENGTHS["Bohr"], ENERGIES["Ry"]
    for number, atoms in enumerate(frames):
        energy, forces, stress = labels(atoms)
        lines = [
            "     Program PWSCF v.7.2 starts on  1Jan2024",
            f"     number of atoms/cell      = {len(atoms)}",
        ]
        lines += [
            f"     number of atomic types    = {len(set(atoms.symbols))}",
            "     celldm(1)=  10.000000",
        ]
        lines.append("     crystal axes: (cart. coord. in units of alat)")
        lines += [
            f"  a({axis}) = ( {row} )" for axis, row in enumerate(rows(atoms.cell / bohr / 10), 1)
        ]
        lines.append("     site n.     atom                  positions (alat units)")
        for atom in atoms:
            place = " ".join(f"{x:.12f}" for x in atom.position / bohr / 10)
            lines.append(
                f"   {atom.index + 1}    {atom.symbol}  tau(   {atom.index + 1}) = (   {place}  )"
            )
        lines += [f"!    total energy              =  {words(energy / rydberg)} Ry", ""]
        lines += ["     Forces acting on atoms (cartesian axes, Ry/au):", ""]
        lines += [
            f"  atom {i} type  1   force = {row}"
            for i, row in enumerate(rows(forces * bohr / rydberg), 1)
        ]
        lines += [
            "",
            "          total   stress  (Ry/bohr**3)                   (kbar)     P=   1.00",
        ]
        lines += rows(np.hstack([-stress * bohr**3 / rydberg, -10 * stress / units.GPa]))
        files[f"{number}/scf.out"] = [*lines, "", "   JOB DONE."]
    return files, {}


def vasp_outcar(frames, rng):
    return {"OUTCAR": outcar(frames).splitlines()}, {}


def vasp_xml(frames, rng):
    return {"vasprun.xml": vasprun(frames).splitlines()}, {}
