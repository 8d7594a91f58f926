"""The settings of a VASP job that its total energy depends on, in the same words from OUTCAR and
vasprun.xml.
"""

import re
from pathlib import Path

from ....storage.text import open_text

# what a POTCAR implies if GGA is not set
_OWN_FUNCTIONAL = {"PAW_PBE": "PE", "PAW_GGA": "91", "PAW": "CA"}
_OFF = ("", "F", "FALSE", "--", "NONE", "0")


def settings_of(path: Path) -> dict[str, str]:
    lines = []
    with open_text(path) as file:
        for line in file:
            lines.append(line)
            if "FREE ENERGIE" in line or "<calculation>" in line:
                # all is said before the first ionic step ends
                break
    text = "".join(lines)

    def values(tag: str) -> list[str]:
        """The last that is stated, which is what VASP made of the INCAR."""
        stated = re.findall(
            rf'name="{tag}"[^>]*>([^<]*)<|(?<![\w"]){tag}[ \t]*=[ \t]*([^\n;]*)', text
        )
        return "".join(stated[-1]).upper().split() if stated else []

    def switch(tag: str) -> str:
        value = "".join(values(tag)[:1]).strip(".")
        return "" if value in _OFF else f" {tag}={'T' if value == 'TRUE' else value}"

    potentials = list(
        dict.fromkeys(re.findall(r"(PAW\w*) +(([A-Z][a-z]?)[\w.]*) +(\d\d[A-Za-z]{3}\d{4})", text))
    )
    gga = (
        switch("GGA") or f" GGA={_OWN_FUNCTIONAL.get(potentials[0][0] if potentials else '', 'PE')}"
    )
    settings = {
        "the functional": (
            gga + "".join(map(switch, ("METAGGA", "LHFCALC", "LUSE_VDW", "IVDW")))
        ).strip()
    }
    cutoff = "".join(values("ENCUT" if "<modeling>" not in text[:500] else "ENMAX")[:1])
    if re.fullmatch(r"\d+\.?\d*", cutoff):
        settings["the cutoff"] = f"{round(float(cutoff))} eV"
    hubbard = values("LDAUU") if "LDA+U is selected" in text or switch("LDAU") else []
    for number, (family, name, element, date) in enumerate(potentials):
        settings[f"the pseudopotential of {element}"] = f"{family} {name} {date}"
        value = "".join(hubbard[number : number + 1])
        settings[f"the Hubbard U of {element}"] = (
            f"{float(value) if re.fullmatch(r'[-0-9.]+', value) else 0:.1f} eV"
        )
    return settings
