"""How a job ended. The lines are those of VASP 5.4 and 6."""

import gzip
from pathlib import Path

import pytest

from segnn_ocp.data.reader import read_structures
from tests.data.test_convert import relaxation
from tests.data.vasp import vasprun

pytestmark = pytest.mark.usefixtures("_cases")
REACHED = " reached required accuracy - stopping structural energy minimisation\n"
TIMING = " General timing and accounting informations for this job:\n"
AT_NELM = {
    "   ISPIN": "   NELM   =     60;   NELMIN=  2; NELMDL= -5\n   ISPIN",
    "3(   1)": "3(  60)",
}
SAYS_NOT = "-----\n------- aborting loop EDIFF was not reached (unconverged)  ----\n VOLUME"


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({TIMING: ""}, None),
        ({"vasp.5.4.4": "vasp.4.6.35"}, None),
        ({"NSW    =     99": "NSW    =      3"}, None),
        ({REACHED: "", "NSW    =     99": "NSW    =      0"}, None),
        ({**AT_NELM, "vasp.5.4.4": "vasp.6.4.2"}, None),
        (AT_NELM, "hit NELM = 60"),
        ({**AT_NELM, "vasp.5.4.4": "vasp.6.4.2", "-----\n VOLUME": SAYS_NOT}, "hit NELM = 60"),
        ({REACHED: ""}, "stopped after 3 steps"),
        ({REACHED: "", "IBRION =      2": "IBRION =      0"}, "an MD run"),
        ({REACHED: "", TIMING: ""}, "truncated"),
    ],
)
def test_outcar(converted, refused, changes, fault):
    text = Path("vasp4/OUTCAR").read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    Path("vasp4/OUTCAR").write_text(text)
    if fault:
        assert fault in refused("convert", "vasp4", "--out=a.lmdb")
    else:
        assert converted("vasp4")[0].label == -1.5


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"NSW": 9, "IBRION": 2, "NELM": 60}, None),
        ({"NSW": 2, "IBRION": 2, "EDIFFG": -0.05}, None),
        ({"NSW": 2, "IBRION": 2, "EDIFFG": 0.001}, "hit NSW = 2"),
        ({"NSW": 9, "IBRION": 2, "NELM": 3, "electronic_steps": 3}, "hit NELM = 3"),
        ({"NSW": 1, "IBRION": 5}, "a frequency run"),
        ({"NSW": 2, "IBRION": 0}, "an MD run"),
    ],
)
def test_vasprun(converted, refused, settings, fault):
    Path("vasprun.xml").write_text(vasprun(relaxation()[1], **settings))
    if fault:
        assert fault in refused("convert", "vasprun.xml", "--out=a.lmdb")
    else:
        assert converted("vasprun.xml")[0].label == -4.25


@pytest.mark.parametrize("cut", ["", "<modeling><generator>"])
def test_a_broken_vasprun_does_not_block_the_outcar(converted, cut):
    Path("vasp4/vasprun.xml").write_text(cut)
    assert converted("vasp4")[0].label == -1.5


def test_a_jobs_files_find_each_other_by_name(converted):
    for name in ("OUTCAR", "CONTCAR"):
        Path(f"pt-o.{name.lower()}.gz").write_bytes(
            gzip.compress(Path("contcar_outcar", name).read_bytes())
        )
    assert [(s.id, s.fixed.sum()) for s in converted("pt-o.outcar.gz")] == [("pt-o", 8)]


def test_poscar_as_fortran_reads_it():
    text = Path("contcar_outcar.vasp").read_text()
    typed = (
        text.replace(" F ", " .false. ")
        .replace(" Pt  O ", "Pt_pv/a1b2  O_s ! x")
        .replace("0.5000000000000000", "5d-1")
    )
    Path("POSCAR").write_text(typed + "\n 0.0 0.0\n")
    ours, clean = (next(read_structures(Path(name))) for name in ("POSCAR", "contcar_outcar.vasp"))
    assert (ours.formula, ours.fixed.tolist(), ours.positions.tolist()) == (
        "OPt12",
        clean.fixed.tolist(),
        clean.positions.tolist(),
    )
