"""One picture of a whole screening: each surface's lowest energy, and that of one molecule against
another's.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..catalysis import Ranking
from ..storage.atomic import atomic_path

_MOST_NAMES = 40


class Lowest(NamedTuple):
    energy: float
    uncertainty: float
    is_flagged: bool


class Overview:
    def __init__(self) -> None:
        self.surfaces: list[str] = []
        self._lowest: dict[str, dict[int, Lowest]] = defaultdict(dict)  # by molecule and surface
        self._last: Any = None

    def add(self, ranking: Ranking) -> None:
        slab = ranking.surface.slab  # each molecule may have it in a cell of its own
        name = slab.source, slab.index, slab.id
        if name != self._last or len(self.surfaces) - 1 in self._lowest[ranking.molecule.name]:
            self.surfaces.append(slab.id)
            self._last = name
        best = ranking.candidates[0]
        lowest = Lowest(
            best.energy, float(np.nan_to_num(best.uncertainty or 0.0)), bool(best.flags)
        )
        self._lowest[ranking.molecule.name][len(self.surfaces) - 1] = lowest

    def write(self, path: Path) -> None:
        for by_surface in self._lowest.values():  # an unknown molecule has no energy
            for surface in range(len(self.surfaces)):
                by_surface.setdefault(surface, Lowest(np.nan, 0.0, False))
        panels = min(len(self._lowest), 2)
        height = max(4.5, 1.5 + 0.25 * min(len(self.surfaces), _MOST_NAMES))
        figure = Figure(figsize=(6 * panels, height), layout="constrained")
        self._draw_ranking(figure.add_subplot(1, panels, 1))
        if panels == 2:
            self._draw_pairs(figure.add_subplot(1, 2, 2))
        every = [lowest for by_surface in self._lowest.values() for lowest in by_surface.values()]
        notes = {
            "Bars are 90% intervals.": any(lowest.uncertainty for lowest in every),
            "Open circles have flags: do not trust them.": any(
                lowest.is_flagged for lowest in every
            ),
        }
        figure.supxlabel(" ".join(note for note, applies in notes.items() if applies), size=9)
        with atomic_path(path) as scratch:
            figure.savefig(scratch, format="png", dpi=100)

    def _draw_ranking(self, axes: Axes) -> None:
        first = next(iter(self._lowest.values()))
        order = sorted(first, key=lambda surface: np.nan_to_num(first[surface].energy, nan=np.inf))
        for number, (molecule, by_surface) in enumerate(self._lowest.items()):
            energies, widths, flagged = np.array([by_surface[surface] for surface in order]).T
            rows = np.arange(len(order)) + 0.4 * (number + 0.5) / len(self._lowest) - 0.2
            _draw_points(axes, energies, rows, flagged, f"C{number}", xerr=widths)
            axes.plot([], [], "o", color=f"C{number}", label=molecule.replace("$", r"\$"))
        named = range(0, len(order), -(-len(order) // _MOST_NAMES))
        axes.set_yticks(named, [self.surfaces[order[row]] for row in named], parse_math=False)
        axes.set(ylim=(len(order) - 0.5, -0.5), xlabel="energy on the best site (eV)")
        axes.grid(axis="x", alpha=0.3)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=6, frameon=False)

    def _draw_pairs(self, axes: Axes) -> None:
        (x_name, first), (y_name, second), *_ = self._lowest.items()
        (x, x_widths, x_flagged), (y, y_widths, y_flagged) = (
            np.array([by_surface[surface] for surface in sorted(by_surface)]).T
            for by_surface in (first, second)
        )
        _draw_points(axes, x, y, x_flagged + y_flagged, "black", xerr=x_widths, yerr=y_widths)
        if len(x) <= _MOST_NAMES:
            for name, *point in zip(self.surfaces, x, y, strict=True):
                axes.annotate(
                    name,
                    (*point,),
                    xytext=(5, 5),
                    textcoords="offset points",
                    size=9,
                    parse_math=False,
                )
        axes.set_xlabel(f"{x_name} on its best site (eV)", parse_math=False)
        axes.set_ylabel(f"{y_name} on its best site (eV)", parse_math=False)


def _draw_points(
    axes: Axes, x: np.ndarray, y: np.ndarray, flagged: np.ndarray, colour: str, **bars: Any
) -> None:
    axes.errorbar(x, y, fmt="none", ecolor=colour, alpha=0.3, **bars)
    faces = ["white" if is_flagged else colour for is_flagged in flagged]
    axes.scatter(x, y, s=36 if len(x) <= _MOST_NAMES else 9, c=faces, edgecolors=colour, zorder=3)
