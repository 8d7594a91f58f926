"""Which models the C++ computes."""

from torch import nn

from ..models.atoms import AtomsSEGNN
from ..models.periodic_table import ElementProperties
from ..models.repulsion import RepulsiveCore
from ..models.scaling import Scale, Scaling
from ..models.trained import Model
from ..nn import (
    SEGNN,
    DensityEmbedding,
    Gate,
    ScalarReadout,
    SEGNNLayer,
    SteerableLinear,
    SteerableMLP,
)
from ..nn.dot_products import DotProducts
from ..nn.layers import Messages

_KNOWN_PARTS = {
    *(Model, Scale, Scaling, AtomsSEGNN, ElementProperties, RepulsiveCore),
    *(SEGNN, DensityEmbedding, SEGNNLayer, Messages, DotProducts, ScalarReadout),
    *(SteerableMLP, SteerableLinear, Gate),
    *(nn.Embedding, nn.Linear, nn.SiLU, nn.Sequential, nn.ModuleList, nn.ModuleDict),
}


def why_not_covered(trained: Model) -> str:
    """A phrase, which is empty if the C++ gives this model's results."""
    model = trained.model
    network = model.network
    parts = list(trained.modules())
    gates = [part for part in parts if isinstance(part, Gate)]
    messages = [part for part in parts if isinstance(part, Messages)]
    needs = {
        "forces: gradient": model.forces == "gradient",
        "no further targets": not model.targets,
        "embedding: density": isinstance(network.embedding, DensityEmbedding),
        "features of scalars and vectors": network.irreps_hidden.lmax <= 1,
        "l_attributes: 1": network.irreps_edge_attr.lmax == 1,
        "a radial_basis": model.radial_basis > 0,
        "gate_activation: sigmoid": all(
            (gate.activation, gate.scalar_activation) == ("sigmoid", "silu") for gate in gates
        ),
        "far_channels: 0": not model.far_channels,
        "soft_edges: false": all(part.edge_estimate is None for part in messages),
        "no layer but segnn, and no part of your own": all(
            type(part) in _KNOWN_PARTS for part in parts
        ),
        "no hooks or replaced methods": not any(map(_is_changed, parts)),
    }
    lacking = [need for need, is_met in needs.items() if not is_met]
    return f"it needs a model with {'; '.join(lacking)}" if lacking else ""


def _is_changed(part: nn.Module) -> bool:
    has_own_method = any(callable(getattr(type(part), name, None)) for name in vars(part))
    return has_own_method or bool(part._forward_hooks or part._forward_pre_hooks)
