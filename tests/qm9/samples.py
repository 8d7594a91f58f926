"""Made-up molecules in QM9's three file formats."""

import numpy as np

# Two each from the training, validation and test splits
NUMBERS = (133161, 70467, 70434, 125892, 117980, 92051)
SYMBOLS = ["C", "O", "H", "H"]


def molecule(number):
    rng = np.random.default_rng(number)
    positions = np.array([[0, 0, 0], [1.2, 0, 0], [-0.6, 0.9, 0], [-0.6, -0.9, 0]]) + rng.normal(
        0, 0.05, (4, 3)
    )
    return positions.round(4).tolist(), rng.uniform(1, 2, 12).round(4).tolist()


def xyz_text(number):
    positions, targets = molecule(number)
    atoms = "".join(
        f"{s}\t{x:.4e}\t{y}\t{z}\t0.1\n".replace("e", "*^")
        for s, (x, y, z) in zip(SYMBOLS, positions, strict=True)
    )
    return (
        f"4\ngdb {number}\t1\t2\t3\t"
        + "\t".join(map(str, targets))
        + f"\t\n{atoms}1.0\t2.0\nC=O\tC=O\nInChI\tInChI\n"
    )


def write_xyz_folder(folder):
    folder.mkdir()
    for number in NUMBERS:
        (folder / f"dsgdb9nsd_{number:06d}.xyz").write_text(xyz_text(number))
    return folder


def write_sdf_pair(path):
    blocks, rows = [], ["mol_id,A,B,C,mu,alpha,homo,lumo,gap,r2,zpve,u0,u298,h298,g298,cv"]
    for number in NUMBERS:
        positions, targets = molecule(number)
        atoms = "".join(
            f"{x:10.4f}{y:10.4f}{z:10.4f} {s:<3} 0\n"
            for s, (x, y, z) in zip(SYMBOLS, positions, strict=True)
        )
        blocks.append(
            f"gdb_{number}\n  made up\n\n  4  0  0     0  0  0  0  0  0999 V2000\n{atoms}M  END\n"
            "$$$$\n"
        )
        # in another order than the SDF
        rows.insert(1, f"gdb_{number},1,2,3," + ",".join(map(str, targets)))
    path.write_text("".join(blocks))
    path.with_name(path.name + ".csv").write_text("\n".join(rows))
    return path


def write_pack_folder(folder):
    folder.mkdir()
    rows = ["header"]
    for number in NUMBERS:
        positions, targets = molecule(number)
        rows.append(
            f'"{number}.xyz",{number},"C=O","InChI",4,"[]","{SYMBOLS}","{positions}","[]","[]",0.,0.,0.,'
            + ",".join(map(str, targets))
        )
    (folder / "qm9_part1.csv").write_text("\n".join(rows))
    return folder
