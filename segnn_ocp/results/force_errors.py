"""A force run's errors by element and by `config_type`."""

import numpy as np
from ase.data import chemical_symbols

TITLES = ["group", "frames", "energy RMSE, meV/atom", "force RMSE, meV/Å", "stress RMSE, meV/Å³"]


def errors_by_group(arrays: dict[str, np.ndarray]) -> list[list[str]]:
    """For an element, the forces are those on its atoms, and energy and stress those of the frames
    that hold it.
    """
    natoms = arrays["natoms"]
    owners = np.repeat(np.arange(len(natoms)), natoms)
    groups = {"all": np.ones(len(owners), bool)}
    elements = arrays["element/forces"][:, 0] if "element/forces" in arrays else np.zeros(0, int)
    groups |= {chemical_symbols[number]: elements == number for number in np.unique(elements)}
    for name in np.unique(arrays.get("groups", [])):
        groups[f"config_type {name or '(none)'}"] = (arrays["groups"] == name)[owners]
    table = [TITLES]
    for name, atoms in groups.items():
        frames = np.bincount(owners[atoms], minlength=len(natoms)) > 0
        errors = (
            _rmse(arrays, "energy", frames, natoms),
            _rmse(arrays, "forces", atoms),
            _rmse(arrays, "stress", frames),
        )
        table.append([name, str(frames.sum()), *errors])
    return table


def _rmse(
    arrays: dict[str, np.ndarray], target: str, rows: np.ndarray, sizes: np.ndarray | None = None
) -> str:
    if f"true/{target}" not in arrays:
        return ""
    errors = arrays[f"predicted/{target}"] - arrays[f"true/{target}"]
    errors = errors if sizes is None else errors / sizes[:, None]
    counted = errors[rows & arrays[f"free/{target}"][:, 0] if f"free/{target}" in arrays else rows]
    return f"{1e3 * np.sqrt(np.mean(counted**2)):.4g}" if len(counted) else ""
