"""Slabs from above, with their sites coloured by energy."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols
from ase.data.colors import jmol_colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon

from ..atoms.screening import Ranking
from ..storage.atomic import atomic_path

MARKERS = {"top": "o", "bridge": "s", "fcc": "^", "hcp": "v", "hollow": "D"}


def write_site_maps(path: Path, rankings: Sequence[Ranking]) -> None:
    columns = min(len(rankings), 3)
    rows = -(-len(rankings) // columns)
    figure = Figure(figsize=(7 * columns, 4.8 * rows), layout="constrained")
    for number, ranking in enumerate(rankings, start=1):
        _draw(figure.add_subplot(rows, columns, number), ranking)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def _draw(axes: Axes, ranking: Ranking) -> None:
    surface = ranking.surface
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ surface.cell
    low, high = corners.min(0) - 0.8 * surface.bond, corners.max(0) + 0.8 * surface.bond
    _draw_atoms(axes, ranking, low, high)
    axes.add_patch(Polygon(corners, fill=False, linestyle="--", edgecolor="black", zorder=3))
    # Of several poses on a site, the lowest shows.
    lowest = {id(site): (site, c.energy) for c in reversed(ranking.candidates) for site in c.sites}
    energies = [energy for _, energy in lowest.values()]
    style = {"vmin": min(energies), "vmax": max(energies) + 1e-6, "edgecolors": "black", "s": 110, "zorder": 4}
    for kind, marker in MARKERS.items():
        if found := [(*(surface.frame @ site.centre)[:2], e) for site, e in lowest.values() if site.kind == kind]:
            x, y, values = zip(*found, strict=True)
            points = axes.scatter(x, y, c=values, marker=marker, **style)
            axes.plot([], [], marker, color="white", markeredgecolor="black", label=kind)
    best = (surface.frame @ ranking.candidates[0].sites[0].centre)[:2]
    axes.plot(*best, "o", markersize=21, fillstyle="none", color="red", markeredgewidth=2, label="lowest", zorder=5)
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=6, frameon=False, markerscale=0.7, columnspacing=0.8
    )
    axes.set_title(f"{ranking.molecule.name} on {surface.slab.id}", parse_math=False)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="Å", ylabel="Å")
    axes.figure.colorbar(points, label="energy (eV)", shrink=0.8)


def _draw_atoms(axes: Axes, ranking: Ranking, low: np.ndarray, high: np.ndarray) -> None:
    surface = ranking.surface
    local, bond = surface.wrapped(surface.local, surface.cell), surface.bond
    depths = local[:, 2].max() - local[:, 2]
    for atom in (atom for atom in np.argsort(-depths) if depths[atom] < 1.2 * bond):
        number, shade = surface.slab.numbers[atom], 1 - 0.35 * depths[atom] / bond
        for x, y in local[atom, :2] + np.array(list(product(range(-3, 4), repeat=2))) @ surface.cell:
            if (low - bond < (x, y)).all() and (high + bond > (x, y)).all():
                colour = (0.45 + 0.55 * jmol_colors[number]) * shade
                axes.add_patch(Circle((x, y), bond / 2, facecolor=colour, edgecolor="grey", linewidth=0.5))
                if depths[atom] < 0.65 * bond:
                    axes.text(
                        x, y - 0.24 * bond, chemical_symbols[number], ha="center", va="center", size=8, clip_on=True
                    )
