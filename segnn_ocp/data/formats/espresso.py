"""Output of Quantum ESPRESSO's pw.x: how the job ended and with which settings.

ASE reads its structures.
"""

import re

_FAULTS = {
    "convergence NOT achieved": "it is not converged: an electronic loop ran out of steps",
    "The maximum number of steps has been reached": "it is not converged: the relaxation hit nstep",
    "bfgs failed": "it is not converged: BFGS failed",
    "Maximum CPU time exceeded": "it is not converged: it ran out of time",
    "Program stopped by user request": "it is not converged: it was stopped",
    **dict.fromkeys(
        ("Molecular Dynamics Calculation", "Cell Dynamics:", "Beeman Dynamics:"),
        "it is an MD run, no relaxation",
    ),
}
_RELAXATION = re.compile("BFGS Geometry|Damped|ATOMIC_POSITIONS")


def last_run(text: str) -> str:
    """A restart is often appended to the same file."""
    return text[max(text.rfind("Program PWSCF"), 0) :]


def is_finished(text: str) -> bool:
    return "JOB DONE" in last_run(text)


def fault_of(text: str) -> str | None:
    """Why the last energy of a finished job is not that of a relaxed structure."""
    return next((fault for words, fault in _FAULTS.items() if words in last_run(text)), None)


def is_single_point(text: str) -> bool:
    """The end of a relaxation is often computed once more, and appended to the same file."""
    return not _RELAXATION.search(text)


def settings_in(text: str) -> dict[str, str]:
    text = last_run(text)
    stated = {}
    if match := re.search(r"Exchange-correlation\s*=[^(]*\(([-\d\s]+)\)", text):
        stated["the functional"] = "with the indices " + re.sub(
            r"( 0)+$", "", " ".join(match[1].split())
        )
    if match := re.search(r"kinetic-energy cutoff\s*=\s*([\d.]+)", text):
        stated["the cutoff"] = f"{float(match[1]):g} Ry"
    if match := re.search(r"charge density cutoff\s*=\s*([\d.]+)", text):
        stated["the density's cutoff"] = f"{float(match[1]):g} Ry"
    dispersion = re.search(r"DFT-D3|Grimme-D2|Dispersion XDM|Dispersion T-S", text)
    stated["the dispersion correction"] = dispersion[0] if dispersion else "none"
    for element, path in re.findall(
        r"PseudoPot\. #\s*\d+ for (\w+)\s+read from file:?\s+(\S+)", text
    ):
        stated[f"the pseudopotential of {element}"] = path.rsplit("/", 1)[-1]
    return stated
