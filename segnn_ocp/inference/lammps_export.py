"""`export --lammps`: the weights, the plugin that reads them, and the lines that load both."""

import logging
import os
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii

from ..errors import DataWarning, UserError
from ..models.loading import load
from ..native.coverage import why_not_covered
from ..native.lammps import Lammps, as_word
from ..native.weights_file import SIGNATURE, weights_file
from ..storage.atomic import write_bytes
from ..storage.outputs import Outputs
from ..trust.extrapolation import Grading

log = logging.getLogger(__name__)

_TRIAL = """
units metal
boundary f f f
region box block -20 20 -20 20 -20 20
create_box 1 box
mass 1 1.0
create_atoms 1 single 0 0 0 units box
create_atoms 1 single {distance} 0 0 units box
plugin load ./plugin.so
pair_style segnn
pair_coeff * * weights {symbol}
run 0
print "energy of the pair: $(pe)"
"""


def export_for_lammps(checkpoint: Path, out: Path, outputs: Outputs, lammps: Lammps) -> list[str]:
    """Returns the input lines. `out` is claimed already, and the plugin goes beside it."""
    beside = out.with_name(f"{out.name}.plugin.so")
    outputs.claim_side_file(beside, beside.is_file() and SIGNATURE in beside.read_bytes())
    (trained,) = load(checkpoint, "cpu").requires_grad_(False).members
    if not trained.model.forces:
        raise UserError("LAMMPS needs a potential; train one with configs/s2ef/small.yml.")
    if reason := why_not_covered(trained):
        raise UserError(f"pair_style segnn cannot compute this model: {reason}.")
    elements = sorted(trained.elements)
    if not elements:
        raise UserError(f"{checkpoint} does not list its elements; only `trainer: segnn` does.")
    Grading.of([trained])  # which warns if there are no grades
    lines = _input_lines(out, beside, elements)
    weights = weights_file(trained, elements)
    plugin = lammps.plugin(trained.network.embedding.lmax).read_bytes()

    distance = 2.2 * covalent_radii[elements[0]]
    pair = Atoms([elements[0]] * 2, [[0, 0, 0], [distance, 0, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # of this made-up pair
        expected = trained(trained.batch(pair))["energy"].item()
    script = _TRIAL.format(distance=distance, symbol=pair.symbols[0])
    _try_out(lammps, script, {"weights": weights, "plugin.so": plugin}, expected)

    write_bytes(out, weights)
    write_bytes(beside, plugin)
    log.info(
        "Wrote %s, and %s for %s (%s) on processors like this one.",
        *(out, beside, lammps.program, lammps.version),
    )
    return lines


def _input_lines(weights: Path, plugin: Path, elements: list[int]) -> list[str]:
    if not as_word(weights.name):
        raise UserError(f"LAMMPS cannot read the name {weights.name}; choose a plain one in ASCII.")
    if not as_word(str(weights)):
        log.warning("LAMMPS cannot read the name %s, so run it in that folder.", weights.parent)
        weights = Path(weights.name)
        plugin = Path(plugin.name)
    symbols = " ".join(chemical_symbols[z] for z in elements)
    return [
        "units metal",
        f"plugin load {as_word(os.path.join('.', plugin))}",  # a bare name would be searched for
        "pair_style segnn",
        f"pair_coeff * * {as_word(str(weights))} {symbols}",
    ]


def _try_out(lammps: Lammps, script: str, files: dict[str, bytes], expected: float) -> None:
    """Headers of another version would still compile, and then give anything."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        try:
            found = re.search(r"energy of the pair: (\S+)", lammps.output_of(script, Path(folder)))
            if not (found and np.isclose(float(found[1]), expected, rtol=1e-5, atol=1e-3)):
                raise UserError("it does not give the model's energy")
        except UserError as error:
            raise UserError(
                f"the plugin does not work ({error}). Are the headers in {lammps.headers}, and "
                "the MPI, those that this LAMMPS was built with?"
            ) from error
