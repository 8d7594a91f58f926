"""Settings of different parts that do not go together. Each part has checked its own."""

import json

from ...structures.scope import Scope
from ...structures.seats.graph import LONGEST_CUTOFF
from .heads import Heads
from .inputs import AtomInputs, EdgeInputs
from .network import NetworkSettings


def check_combination(
    atoms: AtomInputs, edges: EdgeInputs, scope: Scope, network: NetworkSettings, heads: Heads
) -> None:
    if network.has_density and edges.cutoff is None:
        raise ValueError("embedding: density needs a cutoff")
    if scope.adsorbate_reach and (edges.cutoff is None or network.has_density):
        raise ValueError("adsorbate_reach needs a cutoff, and does not go with the density")
    if heads.sites:
        _check_sites(atoms, edges, network, heads)
    if scope.one_way and (heads.relaxed_position_head or network.norm):
        raise ValueError("one_way goes with no relaxed_position_head or norm")
    if heads.forces and (atoms.tag_embedding or scope.needs_roles):
        raise ValueError(
            "a force model predicts the energy of all atoms as they stand: it takes no "
            "tag_embedding, adsorbate_weight, adsorbate_reach, one_way or skip_subsurface"
        )
    if heads.forces == "gradient":
        _check_potential(edges, network, heads)
    if heads.repulsion and not heads.sums_atoms:
        raise ValueError("repulsion needs a sum over a read-out for each atom")
    for target in heads.further_targets.values():
        if (target.level == "atom" or target.needs_charges) and scope.leaves_atoms_out:
            raise ValueError(
                "a dipole, an extent or a target for each atom needs all atoms in the graph: no "
                "skip_subsurface, adsorbate_reach or one_way"
            )
        if (target.type == "vector" or target.needs_charges) and not network.l_attributes:
            raise ValueError("a vector, a dipole or an extent needs l_attributes of 1 or more")


def _check_potential(edges: EdgeInputs, network: NetworkSettings, heads: Heads) -> None:
    """An energy whose gradient is the force must be smooth and local."""
    if not edges.smooth_cutoff:
        raise _needs("smooth_cutoff", True, "the energy jumps when an atom crosses the cutoff")
    if network.node_attribute != "smooth":
        raise _needs("node_attribute", "smooth", "the forces jump with the count of neighbours")
    if network.norm is not None:
        raise _needs("norm", None, "distant atoms act on each other through its statistics")
    if heads.readout_pools:
        raise _needs("readout", "per_atom", "distant atoms act on each other through the pooling")
    if heads.pooling != "sum":
        raise _needs("pooling", "sum", "the forces shrink with the size of the system")


def _check_sites(
    atoms: AtomInputs, edges: EdgeInputs, network: NetworkSettings, heads: Heads
) -> None:
    needed = {
        "embedding: density": network.has_density,
        f"a cutoff of at most {LONGEST_CUTOFF} Å": (edges.cutoff or 0) <= LONGEST_CUTOFF,
        "far_channels: 0": not network.far_channels,
        "smooth_cutoff: true": edges.smooth_cutoff,
        "node_attribute: smooth": network.node_attribute == "smooth",
        "norm: null": network.norm is None,
        "an element_embedding": atoms.element_embedding,
        "element_properties: true": atoms.element_properties,
        "tag_embedding: false": not atoms.tag_embedding,
        "readout: scalars": heads.readout == "scalars",
        "pooling: sum": heads.pooling == "sum",
        "relaxed_position_head: false": not heads.relaxed_position_head,
        "the energy as its only target": heads.target == "energy"
        and not (heads.forces or heads.further_targets),
    }
    if lacking := [setting for setting, holds in needed.items() if not holds]:
        raise ValueError(f"sites: true needs {', '.join(lacking)}")


def _needs(key: str, value: object, reason: str) -> ValueError:
    return ValueError(f"gradient forces need {key}: {json.dumps(value)}, or else {reason}")
