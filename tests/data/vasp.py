"""The least of VASP's output files that ASE will read, with every atom as its own species."""

import numpy as np


def _rows(matrix):
    return [" ".join(f"{x:14.8f}" for x in row) for row in matrix]


def _kilobars(atoms):
    """VASP counts pressure as positive."""
    return -1602.1766 * atoms.get_stress(voigt=False)


def outcar(frames):
    symbols = frames[0].get_chemical_symbols()
    lines = [f" POTCAR:    PAW_PBE {symbol} 01Jan2000" for symbol in symbols * 2]
    lines += ["   ions per type = " + " 1" * len(symbols), " Iteration 1( 1)"]
    for atoms in frames:
        energy = atoms.get_potential_energy()
        if "stress" in atoms.calc.results:
            lines += [
                "  in kB " + _rows([_kilobars(atoms)[(0, 1, 2, 0, 1, 2), (0, 1, 2, 1, 2, 0)]])[0]
            ]
        lines += [
            "      direct lattice vectors                 reciprocal lattice vectors",
            *_rows(atoms.cell),
        ]
        lines += [" POSITION                                       TOTAL-FORCE (eV/Angst)", " ---"]
        lines += _rows(np.hstack([atoms.positions, atoms.calc.results["forces"]]))
        lines += [
            "  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)",
            "  ---",
            f"  free  energy   TOTEN  = {energy} eV",
            "",
        ]
        lines += [f"  energy  without entropy= {energy}  energy(sigma->0) = {energy}"]
    return "\n".join([*lines, " General timing and accounting informations for this job:", ""])


def vasprun(frames, electronic_steps=1, **settings):
    def array(name, matrix):
        return (
            f'<varray name="{name}">'
            + "".join(f"<v>{row}</v>" for row in _rows(matrix))
            + "</varray>"
        )

    def structure(atoms, name=""):
        positions = array("positions", atoms.get_scaled_positions(wrap=False))
        return (
            "<structure "
            f"{name}><crystal>{array('basis', atoms.cell)}</crystal>{positions}</structure>"
        )

    def step(atoms):
        values = "".join(
            f'<i name="{name}">{atoms.get_potential_energy()}</i>'
            for name in ("e_fr_energy", "e_0_energy")
        )
        energy = f"<energy>{values}</energy>"
        loop, forces = (
            f"<scstep>{energy}</scstep>" * electronic_steps,
            array("forces", atoms.calc.results["forces"]),
        )
        stress = array("stress", _kilobars(atoms)) if "stress" in atoms.calc.results else ""
        return f"<calculation>{loop}{structure(atoms)}{forces}{stress}{energy}</calculation>"

    species = "".join(f"<rc><c>{symbol}</c></rc>" for symbol in frames[0].symbols)
    points = array("kpointlist", [[0, 0, 0]]) + array("weights", [[1]])
    head = (
        f"<kpoints>{points}</kpoints><atominfo><array "
        f'name="atoms"><set>{species}</set></array></atominfo>'
    )
    entries = "".join(f'<i name="{name}">{value}</i>' for name, value in settings.items())
    head += f"<parameters><separator>{entries}</separator></parameters>"
    initial = structure(frames[0], 'name="initialpos"')
    return f"<modeling>{head}{initial}{''.join(map(step, frames))}</modeling>\n"
