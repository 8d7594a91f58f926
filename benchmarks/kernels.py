"""What each kernel gains: a pass with all of them, against one that leaves that kind to `nn`.

Data: OC20 records, from `segnn-ocp download oc20`; QM9 from the package qm9pack; N-body systems
that are simulated here; acetylacetone from davkovacs/BOTNet-datasets on GitHub.
"""

import argparse
import copy
from pathlib import Path

from segnn_ocp.kernels.stand_ins import SparseLinear, TiledMessages, VectorNodes

from .contender import Contender
from .measure import alternate, keep_memory
from .shapes import add_data_arguments

SHAPES = {
    "oc20": "is2re/segnn.yml",
    "small": "is2re/small.yml",
    "nbody": "nbody/charged.yml",
    "qm9": "qm9/alpha.yml",
    "forces": "s2ef/small.yml",
}
KINDS: dict[str, type] = {
    "messages": TiledMessages,
    "node layers": VectorNodes,
    "sparse products": SparseLinear,
    "all kernels": object,
}


def without(kind: type, contender: Contender) -> Contender | None:
    """None if the model has no such kernel."""
    other = copy.deepcopy(contender)
    taken_over = [
        module
        for module in other.model.modules()
        if getattr(module, "stand_in", None) is not None and isinstance(module.stand_in, kind)
    ]
    for module in taken_over:
        module.stand_in = None
    return other if taken_over else None


def compare(shape: str, arguments: argparse.Namespace) -> None:
    config = SHAPES[shape]
    source = {"is2re": arguments.oc20, "s2ef": arguments.frames}.get(config.split("/")[0])
    overrides = {"dataset.train.src": source} if source else {}
    whole = Contender(str(Path("configs", config)), overrides, arguments.device, compiled=False)
    sides = {name: side for name, kind in KINDS.items() if (side := without(kind, whole))}
    passes = ("gradient_training", "gradient") if shape == "forces" else ("training", "inference")
    for name in passes:
        actions = {label: getattr(side, name) for label, side in {"": whole, **sides}.items()}
        times = alternate(actions, arguments.device, arguments.seconds)
        gains = ", ".join(f"{label} {times[label] / times['']:.2f}x" for label in sides)
        print(f"{shape:<8}{name:<19}{1e3 * times['']:>8,.1f} ms; gains: {gains}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--frames", help="a file of frames with forces, for the shape `forces`")
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--seconds", type=float, default=20, help="for each pass")
    arguments = parser.parse_args()
    keep_memory()
    for shape in arguments.shapes:
        compare(shape, arguments)


if __name__ == "__main__":
    main()
