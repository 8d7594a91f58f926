"""The manual's examples, as they are printed."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import ase.io
import pytest

from tests.support import ROOT, csv_rows

TOY_SIZE = ["--optim.max_epochs=1", "--model.num_layers=1"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", ["development.md", "network.md"])
def test_python_examples(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert "network" in names


def test_the_tutorial(cli, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["toy_dft.py", "3"])
    for line in "".join(blocks("tutorial.md", "sh")).replace("\\\n", "").splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "python":
            runpy.run_path(ROOT / words[0], run_name="__main__")
        else:
            messages = cli(*words, *TOY_SIZE * ("train" in words), *["--steps=3"] * (words[0] == "relax")).err
            assert messages.count("read as one relaxation") == (words[0] == "convert")
    assert len(csv_rows(Path("sites.csv").read_text())) > 10
    assert len(ase.io.read("relaxed.extxyz", ":")) == 3
    assert Path("sites.png").exists()
    assert Path("results/oxygen/report/index.html").exists()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else []
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles], anchor
