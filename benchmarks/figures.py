"""The paper's figures, from our own runs.

Data: QM9 from the package qm9pack, and N-body systems that are simulated here.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase.build import molecule
from ase.data.colors import jmol_colors
from e3nn import o3
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.sparse.csgraph import minimum_spanning_tree

from nbody.simulate import advance_gravity, gravity_sample
from qm9.adapter import QM9Dataset
from segnn_ocp.inference.predictor import Predictor
from segnn_ocp.results.run_files import find_results, read_results
from segnn_ocp.storage.locations import data_path
from segnn_ocp.structures.structure import Structure


def features(a: argparse.Namespace) -> Figure:
    """one channel of the last layer as a function on the sphere at each atom, before and after a
    rotation
    """
    predictor = Predictor([a.checkpoint])
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    irreps = predictor.members[0].model.network.irreps_hidden
    polar, around = np.meshgrid(np.linspace(0, np.pi, 30), np.linspace(0, 2 * np.pi, 60))
    sphere = np.stack(
        [np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)], axis=2
    )
    for number, degrees in enumerate((0, 60), start=1):
        atoms = molecule(a.molecule)
        atoms.rotate(degrees, "z", center="COP")
        rows: Any = next(predictor.predict([Structure.from_atoms(atoms)], features=True)).features
        signals = np.zeros((len(atoms), *polar.shape))
        for (_, ir), span in zip(irreps, irreps.slices(), strict=True):
            block = rows[:, span][:, a.channel * ir.dim :][:, : ir.dim]
            harmonics = o3.spherical_harmonics(ir.l, torch.from_numpy(sphere), True).numpy()
            signals += np.einsum(
                "am,uvm->auv", block / np.linalg.norm(block, axis=1).max(), harmonics
            ) * (1 + 3 * ir.l)
        axes: Any = figure.add_subplot(1, 2, number, projection="3d", computed_zorder=False)
        for i, j in zip(*np.nonzero(np.triu(atoms.get_all_distances() < 1.65, 1)), strict=True):
            axes.plot(*atoms.positions[[i, j]].T, color="grey", zorder=0)
        for position, signal in zip(atoms.positions, signals / np.abs(signals).max(), strict=True):
            shape = position + 0.6 * np.abs(signal)[:, :, None] * sphere
            axes.plot_surface(
                *shape.transpose(2, 0, 1),
                facecolors=colormaps["coolwarm"](0.5 + signal / 2),
                linewidth=0,
            )
        axes.scatter(
            *atoms.positions.T,
            c=jmol_colors[atoms.numbers],
            edgecolors="black",
            depthshade=False,
            zorder=99,
        )
        axes.set(title=f"{a.molecule}, turned by {degrees}°", aspect="equal")
        axes.view_init(90, -90)
        axes.set_axis_off()
    return figure


def messages(a: argparse.Namespace) -> Figure:
    """messages per QM9 training molecule against the cutoff"""
    data = QM9Dataset(
        {"format": "qm9", "src": str(data_path("data/qm9/qm9.npz")), "target": "alpha"}
    )
    cutoffs = np.linspace(0.5, 8, 76)
    counts = []
    connecting = 0.0
    for index in range(a.molecules):
        positions = data.structure(index).positions
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        counts.append(np.searchsorted(np.sort(distances.ravel()), cutoffs) - len(positions))
        connecting = max(connecting, minimum_spanning_tree(distances).max())
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    mean = np.mean(counts, 0)
    deviation = np.std(counts, 0)
    axes = figure.subplots()
    axes.plot(cutoffs, mean, label=f"mean of {a.molecules:,} molecules")
    axes.fill_between(
        cutoffs, mean - deviation, mean + deviation, alpha=0.3, label="standard deviation"
    )
    axes.axvline(
        connecting, color="black", linestyle="--", label=f"all connected: {connecting:.2f} Å"
    )
    axes.set(xlabel="cutoff (Å)", ylabel="messages")
    axes.legend()
    return figure


def samples(a: argparse.Namespace) -> Figure:
    """the test error of finished N-body runs against their training samples"""
    scores: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for results in map(read_results, map(find_results, a.runs)):
        config = json.loads((results.folder / "config.json").read_text())
        name = config["model"]["name"].removeprefix("nbody_").upper()
        count = config["dataset"]["train"]["samples"]
        scores[name][count].append(results.metrics["test"]["pos_target_mse"])
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, by_count in scores.items():
        axes.loglog(
            sorted(by_count),
            [np.mean(by_count[count]) for count in sorted(by_count)],
            "o-",
            label=name,
        )
    axes.set(xlabel="training samples", ylabel="test MSE")
    axes.legend()
    return figure


def trajectory(a: argparse.Namespace) -> Figure:
    """100 bodies under gravity, over the unit of time that the models predict"""
    start = gravity_sample(np.random.default_rng(a.seed), 100)
    positions = start["pos"]
    velocities = start["vel"]
    path = [positions.copy()]
    for _ in range(50):
        advance_gravity(positions, velocities, 20)
        path.append(positions.copy())
    figure = Figure(figsize=(5, 5), layout="constrained")
    points = np.array(path)[:, :, :2]
    axes = figure.subplots()
    colours = colormaps["tab20"](np.arange(100) % 20)
    for body, colour in enumerate(colours):
        for step in range(0, 50, 5):
            axes.plot(
                *points[step : step + 6, body].T,
                color=colour,
                alpha=0.05 + step / 70,
                linewidth=0.8,
            )
    axes.scatter(points[-1, :, 0], points[-1, :, 1], c=colours, s=14, zorder=3)
    x, y = np.median(points[-1], axis=0)
    reach = 3.0
    axes.set(
        xlim=(x - reach, x + reach),
        ylim=(y - reach, y + reach),
        aspect="equal",
        xlabel="x",
        ylabel="y",
    )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    add = {}
    for draw in (features, messages, samples, trajectory):
        command = commands.add_parser(draw.__name__, help=draw.__doc__)
        command.set_defaults(draw=draw)
        command.add_argument("--out", type=Path, default=Path(f"{draw.__name__}.png"))
        add[draw.__name__] = command.add_argument
    add["features"]("checkpoint")
    add["features"]("--molecule", default="CH3CH2OH")
    add["features"]("--channel", type=int, default=0)
    add["messages"]("--molecules", type=int, default=5_000)
    add["samples"]("runs", type=Path, nargs="+")
    add["trajectory"]("--seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.draw(arguments).savefig(arguments.out, dpi=90)
    print(f"Wrote {arguments.out}")


if __name__ == "__main__":
    main()
