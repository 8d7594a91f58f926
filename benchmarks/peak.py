"""The share of one core's peak that the native step reaches on 1,000 silicon atoms.

Only the multiply-adds of its matrix products count, once forward and once backward, and neither
what it computes twice nor its idle lanes. The peak is that of a loop of nothing but multiply-adds.

Data: none, since the crystal is built here.
"""

import argparse
import subprocess
import tempfile
import timeit
from pathlib import Path

import numpy as np
from ase.build import bulk

import segnn_ocp
from segnn_ocp.models.trained import Model
from segnn_ocp.native.compiling import SOURCES, compiler
from segnn_ocp.native.step import NativeStep, library_for
from segnn_ocp.native.weights_file import arrays_of
from segnn_ocp.structures.neighbors import find_neighbors
from segnn_ocp.structures.structure import Structure

LOOP = """
#include <chrono>
#include <cstdio>
#include "pack.hpp"
int main(int count, char**) {
  constexpr long kRounds = 200'000'000;
  segnn::Pack sums[12];
  for (int n = 0; n < 12; ++n) sums[n] = segnn::filled(n + count);
  const float factor = 0.5f * count;
  const auto start = std::chrono::steady_clock::now();
  for (long round = 0; round < kRounds; ++round) {
    for (auto& sum : sums) sum = sum * factor + factor;
  }
  const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
  segnn::Pack total{};
  for (const auto& sum : sums) total += sum;
  std::printf("%g %g", kRounds * 12 * segnn::kLanes / time.count(), total[count]);
}
"""


def peak() -> float:
    """Multiply-adds per second."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "loop.cpp").write_text(LOOP)
        flags = ["-std=c++17", "-O3", "-march=native", "-ffp-contract=fast", f"-I{SOURCES}"]
        subprocess.run([*compiler(), *flags, "loop.cpp", "-o", "loop"], cwd=folder, check=True)
        return max(float(subprocess.check_output(f"{folder}/loop").split()[0]) for _ in range(3))


def multiply_adds(model: Model, edges: float, messages: float) -> float:
    """For one atom with that many edges and messages."""
    arrays = arrays_of(model, [14])
    orders = arrays["density.order"] + 1
    total = 3 * edges * orders**2 * arrays["density.basis"]  # it has two gradients
    for name, values in arrays.items():
        axes = 3 if name.endswith(("vectors_to_vectors", "density.to_vectors")) else 1
        size = axes * np.size(values)
        if name == "density.mixing":
            total += 2 * size * orders
        elif name == "grade.whitening":
            total += size
        elif "message." in name and "_to_" in name:
            total += 2 * size * messages
        elif "to_" in name or name.endswith(("receiver", "readout.0", "readout.1")):
            total += 2 * size
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", help="a potential for silicon")
    (model,) = segnn_ocp.load_model(parser.parse_args().checkpoint, device="cpu").members
    atoms = bulk("Si", cubic=True, a=5.47).repeat(5)
    atoms.rattle(0.08)
    crystal = Structure.from_atoms(atoms)
    rule = model.model.input_rule
    edges = find_neighbors(crystal, rule.cutoff)
    messages = find_neighbors(crystal, rule.message_cutoff)
    step = NativeStep(library_for(model), model, [14])
    step.set_up(crystal.numbers, edges)
    seconds = np.median(timeit.repeat(lambda: step(crystal), number=1, repeat=300)) / len(atoms)
    work = multiply_adds(model, len(edges.senders) / len(atoms), len(messages.senders) / len(atoms))
    most = peak()
    print(
        f"{1e6 * seconds:.1f} µs and {work:,.0f} multiply-adds an atom: "
        f"{2e-9 * work / seconds:.0f} of {2e-9 * most:.0f} GFLOP/s, {work / seconds / most:.0%}"
    )


if __name__ == "__main__":
    main()
