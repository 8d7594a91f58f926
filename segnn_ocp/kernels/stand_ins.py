"""Which kernel stands in for which module."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn

from ..nn.attribute import Attribute
from ..nn.features import SCALAR, Features, add, merged, runs_of
from ..nn.geometry import Geometry, Normalization, harmonic_scale, harmonics
from ..nn.layers import Messages
from ..nn.linear import SteerableLinear
from ..nn.mlp import SteerableMLP
from . import manual
from .contractions import sparse_coupling
from .edges import is_fixed
from .frames.messages import FrameMessages
from .frames.weights import fits_frames
from .guard import StandIn, is_known
from .layout import stages_of, weights_and_biases
from .products import differentiable_matmul, has_private_operators
from .tiles import tiles_of
from .vectors.attribute import vector_of
from .vectors.messages import VectorMessages
from .vectors.nodes import NodePass, VectorMLP
from .vectors.weights import fits_vectors

Random = Callable[..., Tensor]
_SCALAR_AND_VECTOR = Irreps("0e+1o")
_SAMPLE_NODES = 4


def take_over(network: Any, edge_frames: bool, compile: bool = False) -> None:
    """Offer a kernel to each module of a `SEGNN` that one knows. `compile` has no effect."""
    for module in network.modules():
        kind = type(module)
        if kind is SteerableLinear:
            module.stand_in = SparseLinear(module)
        elif kind is SteerableMLP and is_known(module) and VectorNodes.knows(module):
            module.stand_in = VectorNodes(module)
        elif kind is Messages and edge_frames and is_known(module) and TiledMessages.knows(module):
            module.stand_in = TiledMessages(module, network.harmonic_normalization)


def paths(model: nn.Module) -> dict[str, str]:
    """For each part of a model that a kernel could compute, by its name: that kernel, or "nn".

    A pass that needs the gradient of the positions, or that torch compiles or transforms, leaves
    more to `nn`.
    """
    kernel_names = {}
    inside_a_kernel: set[nn.Module] = set()
    for name, module in model.named_modules():
        is_replaceable = isinstance(module, Messages | SteerableMLP | SteerableLinear)
        if not is_replaceable or module in inside_a_kernel:
            continue
        kernel = module.stand_in
        if isinstance(kernel, StandIn) and kernel.is_active(module):
            kernel_names[name] = kernel.name
            inside_a_kernel.update(module.modules())
        else:
            kernel_names[name] = "nn"
    return kernel_names


def _features(irreps: Irreps, random: Random) -> Features:
    return {
        name: random(components, _SAMPLE_NODES, channels)
        for name, channels, components in runs_of(merged(irreps))
    }


def _node_attribute(dim: int, random: Random) -> Attribute:
    return Attribute(
        random(_SAMPLE_NODES, dim).index_fill(1, _indices([0], random), 1.0), constant=1.0
    )


def _indices(values: list[int], random: Random) -> Tensor:
    return torch.tensor(values, device=random(0).device)


def _takes_vector(attribute: Attribute) -> bool:
    return attribute.constant == 1 and is_fixed(attribute.values) and len(attribute.values) > 0


class SparseLinear(StandIn):
    """The layer's own formula, with contractions as sparse products and the faster
    matrix products.
    """

    name = "sparse"
    method = "steer"

    def is_active(self, module: nn.Module) -> bool:
        # it restates no formula, so it needs no comparison
        return self.fits(module) and has_private_operators()

    def takes(self, x: Features, other: Attribute) -> bool:
        return len(other.values) > 0

    def compute(self, module: SteerableLinear, x: Features, other: Attribute) -> Features:
        return module.contract(x, other, partial(sparse_coupling, module), differentiable_matmul)


class VectorNodes(StandIn):
    name = "vectors"
    method = "steer"

    @staticmethod
    def knows(mlp: SteerableMLP) -> bool:
        spaces = [mlp.irreps_in, *(linear.irreps_out for linear in mlp.linears)]
        return mlp.irreps_attr == _SCALAR_AND_VECTOR and fits_vectors(*spaces)

    def __init__(self, module: SteerableMLP) -> None:
        super().__init__(module)
        stages = stages_of(module)
        self.plan = VectorMLP(stages)
        self.parameters = partial(weights_and_biases, stages)

    def takes(self, x: Features, other: Attribute) -> bool:
        return type(x) is dict and _takes_vector(other)

    def start(self, attribute: Attribute) -> NodePass:
        return NodePass(self.plan, vector_of(attribute))

    def compute(self, module: SteerableMLP, x: Features, other: Attribute) -> Features:
        plain = self.as_written(module)
        return manual.run(
            self.start(other), lambda x: plain(x, other), x, self.plan.order, self.parameters()
        )

    def sample(self, module: SteerableMLP, random: Random) -> tuple[Features, Attribute]:
        return _features(module.irreps_in, random), _node_attribute(4, random)


class TiledMessages(StandIn):
    method = "forward"

    @staticmethod
    def knows(messages: Messages) -> bool:
        attr = messages.mlp.irreps_attr
        outputs = [gate.irreps_out for gate in messages.mlp.gates]
        last = messages.mlp.linears[-1].irreps_out
        return (
            fits_frames(messages.hidden)
            and attr == Irreps.spherical_harmonics(attr.lmax)
            and len(messages.mlp.linears) <= 2
            and all(irreps == messages.hidden for irreps in outputs)
            and last[1:] == messages.hidden[1:]
            and last[0].mul >= messages.hidden[0].mul
        )

    def __init__(
        self, module: Messages, normalization: Normalization, compiled: bool = False
    ) -> None:
        """`compiled` has no effect."""
        only_vectors = module.hidden.lmax == 1 and module.mlp.irreps_attr == _SCALAR_AND_VECTOR
        self.name = "vectors" if only_vectors else "frames"
        super().__init__(module)
        self.normalization = normalization
        self.scale = harmonic_scale(normalization)
        stages = stages_of(module.mlp)
        kind = VectorMessages if only_vectors else FrameMessages
        self.plan: Any = kind(stages, module.hidden, self.scale)
        self.parameters = partial(weights_and_biases, stages)
        self.order = ([name for name, _, _ in runs_of(module.hidden)],) * 2

    def takes(self, x: Features, other: Geometry) -> bool:
        a_ij = other.edge_attribute
        known = (
            a_ij.directions is not None and a_ij.constant == self.scale and len(other.senders) > 0
        )
        return known and is_fixed(a_ij.values, other.edge_scalars, other.edge_weights)

    def compute(self, module: Messages, x: Features, other: Geometry) -> Features:
        plain = self.as_written(module)
        tiles, tiled, rest = tiles_of(self.plan, other)
        if tiles is None:
            return plain(x, other)
        sums = manual.run(
            self.plan.start(tiles), lambda x: plain(x, tiled), x, self.order, self.parameters()
        )
        return sums if rest is None else add(sums, plain(x, rest))

    def sample(self, module: Messages, random: Random) -> tuple[Features, Geometry]:
        senders = _indices([1, 2, 0, 3], random)
        receivers = _indices([0, 0, 1, 2], random)
        vectors = random(4, 3)
        a_ij = Attribute(
            harmonics(vectors, module.mlp.irreps_attr.lmax, self.normalization), self.scale, vectors
        )
        scalars = random(4, module.mlp.irreps_in.count(SCALAR) - 2 * module.hidden.count(SCALAR))
        of_nodes = _node_attribute(4, random), 0 * senders, vectors.new_full((1,), _SAMPLE_NODES)
        return _features(module.hidden, random), Geometry(
            senders, receivers, a_ij, scalars, random(4), *of_nodes
        )
