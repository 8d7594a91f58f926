"""Slabs from above and particles from the side of their best site, with their sites coloured by
energy.
"""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols
from ase.data.colors import jmol_colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Circle, Polygon

from ..catalysis import Ranking, Site
from ..catalysis.particles import Particle
from ..storage.atomic import atomic_path
from ..trust.flags import words_of

MARKERS = {"top": "o", "bridge": "s", "fcc": "^", "hcp": "v", "hollow": "D"}
_FACING = 0.3  # the least cosine between a site's normal and the line of sight


def write_site_maps(path: Path, rankings: Sequence[Ranking]) -> None:
    columns = min(len(rankings), 3)
    rows = -(-len(rankings) // columns)
    figure = Figure(figsize=(7 * columns, 4.8 * rows), layout=ConstrainedLayoutEngine(h_pad=0.15))
    for number, ranking in enumerate(rankings, start=1):
        _draw(figure.add_subplot(rows, columns, number), ranking)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def _draw(axes: Axes, ranking: Ranking) -> None:
    surface = ranking.surface
    if isinstance(surface, Particle):
        frame, low, high = _draw_particle(axes, surface, ranking.candidates[0].sites[0])
    else:
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ surface.cell
        frame = surface.frame
        low = corners.min(0) - 0.8 * surface.bond
        high = corners.max(0) + 0.8 * surface.bond
        _draw_atoms(axes, ranking, low, high)
        axes.add_patch(Polygon(corners, fill=False, linestyle="--", edgecolor="black", zorder=3))
    # Of several poses on a site, the best shows. The energy of a relaxation that went wrong would
    # spoil the scale.
    worst_shown = max(ranking.candidates[0].rank[0], 1)
    shown = [c for c in ranking.candidates if c.rank[0] <= worst_shown and np.isfinite(c.energy)]
    lowest = {id(site): (site, c) for c in reversed(shown) for site in c.sites}
    energies = [candidate.energy for _, candidate in lowest.values()]
    style = {
        "vmin": min(energies),
        "vmax": max(energies) + 1e-6,
        "edgecolors": "black",
        "s": 110,
        "zorder": 4,
    }
    facing = [(site, c) for site, c in lowest.values() if site.normal @ frame[2] > _FACING]
    style["s"] = (
        min(110, 110 * (16 / (high - low).max()) ** 2) if isinstance(surface, Particle) else 110
    )
    for kind, marker in MARKERS.items():
        if of_kind := [
            (*(frame @ site.centre)[:2], c.energy) for site, c in facing if site.kind == kind
        ]:
            x, y, values = zip(*of_kind, strict=True)
            points = axes.scatter(x, y, c=values, marker=marker, **style)
            axes.plot([], [], marker, color="white", markeredgecolor="black", label=kind)
    if flagged := [(frame @ site.centre)[:2] for site, candidate in facing if candidate.flags]:
        axes.plot(*np.transpose(flagged), "x", color="red", label="flagged", zorder=5)
    best = (frame @ ranking.candidates[0].sites[0].centre)[:2]
    axes.plot(
        *best,
        "o",
        markersize=21,
        fillstyle="none",
        color="red",
        markeredgewidth=2,
        label="lowest",
        zorder=5,
    )
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        ncols=7,
        frameon=False,
        markerscale=0.7,
        columnspacing=0.8,
    )
    title = f"{ranking.molecule.name} on {surface.slab.id}"
    if flags := ranking.candidates[0].flags:
        title += f"\nThe lowest is flagged: {', '.join(words_of(flags))}"
    axes.set_title(title, parse_math=False, color="red" if flags else "black")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="Å", ylabel="Å")
    axes.figure.colorbar(points, label="energy (eV)", shrink=0.8)


def _draw_atoms(axes: Axes, ranking: Ranking, low: np.ndarray, high: np.ndarray) -> None:
    surface = ranking.surface
    local = surface.wrapped(surface.local, surface.cell)
    bond = surface.bond
    depths = local[:, 2].max() - local[:, 2]
    for atom in (atom for atom in np.argsort(-depths) if depths[atom] < 1.2 * bond):
        number = surface.slab.numbers[atom]
        shade = 1 - 0.35 * depths[atom] / bond
        for x, y in (
            local[atom, :2] + np.array(list(product(range(-3, 4), repeat=2))) @ surface.cell
        ):
            if (low - bond < (x, y)).all() and (high + bond > (x, y)).all():
                _draw_atom(axes, x, y, number, bond, shade, is_named=depths[atom] < 0.65 * bond)


def _draw_particle(
    axes: Axes, particle: Particle, best: Site
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the frame of the view, and the picture's lowest and highest corner."""
    frame = np.stack([best.heading, np.cross(best.normal, best.heading), best.normal])
    seen = particle.local @ frame.T
    bond = particle.bond
    is_alloy = len(set(particle.slab.numbers.tolist())) > 1
    for atom in np.argsort(seen[:, 2]):
        shade = 1 - 0.5 * (seen[:, 2].max() - seen[atom, 2]) / (np.ptp(seen[:, 2]) + bond)
        _draw_atom(
            axes,
            seen[atom, 0],
            seen[atom, 1],
            particle.slab.numbers[atom],
            bond,
            shade,
            is_named=is_alloy,
        )
    return frame, seen[:, :2].min(0) - bond, seen[:, :2].max(0) + bond


def _draw_atom(
    axes: Axes, x: float, y: float, number: int, bond: float, shade: float, is_named: bool
) -> None:
    """It hides all that was drawn before, names included."""
    colour = (0.45 + 0.55 * jmol_colors[min(number, len(jmol_colors) - 1)]) * shade
    order = 1 + 1e-6 * (len(axes.patches) + 1)
    axes.add_patch(
        Circle((x, y), bond / 2, facecolor=colour, edgecolor="grey", linewidth=0.5, zorder=order)
    )
    if is_named:
        symbol = chemical_symbols[number]
        axes.text(
            x, y - 0.24 * bond, symbol, ha="center", va="center", size=8, clip_on=True, zorder=order
        )
