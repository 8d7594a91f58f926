"""The same network from stock e3nn parts: the tests' oracle and the benchmark's baseline."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from e3nn import nn as e3nn_layers
from e3nn import o3
from e3nn.o3 import Irreps
from torch import Tensor, nn
from torch.nn.functional import silu

from ..nn.density import DensityEmbedding
from ..nn.dot_products import DotProducts
from ..nn.features import merged
from ..nn.gate import Gate
from ..nn.graph import Graph
from ..nn.layers import ConvolutionLayer, SEGNNLayer
from ..nn.linear import SteerableLinear
from ..nn.mlp import SteerableMLP
from ..nn.network import SEGNN
from ..nn.norm import SteerableBatchNorm, SteerableNorm
from ..nn.readout import PooledReadout, ScalarReadout
from .density import ReferenceDensity

SCALAR = o3.Irrep("0e")


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """e3nn rounds its coefficients to the default dtype."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _function(activation: Any) -> Any:
    return (
        {"sigmoid": torch.sigmoid, "silu": silu}[activation]
        if isinstance(activation, str)
        else activation.f
    )


def _regroup(parts: list[tuple[Tensor, Irreps]]) -> Tensor:
    """Concatenate so that each irrep is one run of channels, which gives e3nn the fewest paths."""
    pieces = [
        (ir, piece)
        for x, irreps in parts
        for (_, ir), piece in zip(
            irreps, x.split([mul * ir.dim for mul, ir in irreps], 1), strict=True
        )
    ]
    pieces.sort(key=lambda piece: (piece[0].l, -piece[0].p))
    return torch.cat([piece for _, piece in pieces], dim=1)


def _ungrouping(irreps: Irreps) -> Tensor:
    return _regroup([(torch.arange(irreps.dim)[None], irreps)])[0].argsort()


def _sum_into(x: Tensor, groups: Tensor, count: int) -> Tensor:
    return x.new_zeros(count, x.shape[1]).index_add_(0, groups, x)


class _Linear(nn.Module):
    def __init__(self, source: SteerableLinear) -> None:
        super().__init__()
        irreps_in = merged(source.irreps_in)
        irreps_out = merged(source.irreps_out)
        self.product = o3.FullyConnectedTensorProduct(
            irreps_in,
            source.irreps_attr,
            irreps_out,
            path_normalization="none",
            internal_weights=False,
            shared_weights=True,
        )
        spans = torch.arange(len(source.weight)).split([block.size for block in source.blocks])
        paths = {
            (b.ir_in, b.ir_out): iter(span.view(b.shape))
            for b, span in zip(source.blocks, spans, strict=True)
        }
        positions = []
        for path in self.product.instructions:
            remaining = paths[str(irreps_in[path.i_in1].ir), str(irreps_out[path.i_out].ir)]
            positions.append(
                torch.stack([next(remaining) for _ in range(path.path_shape[1])], 1).flatten()
            )
        self.canonical_positions = torch.cat(positions)
        self.weight = nn.Parameter(source.weight.detach()[self.canonical_positions])
        self.bias = None if source.bias is None else nn.Parameter(source.bias.detach().clone())
        self.padding = irreps_out.dim - irreps_out.count(SCALAR)

    def forward(self, x: Tensor, attribute: Tensor) -> Tensor:
        out = self.product(x, attribute, self.weight)
        return out if self.bias is None else out + nn.functional.pad(self.bias, (0, self.padding))


class _Gate(nn.Module):
    def __init__(self, source: Gate) -> None:
        super().__init__()
        scalars, gates = (
            Irreps([(n, SCALAR)] if n else []) for n in (source.num_scalars, source.num_gates)
        )
        gated = Irreps([(mul, ir) for ir, mul in source.gated.items()])
        activation = _function(source.activation)
        on_scalars = [_function(source.scalar_activation)] * len(scalars)
        self.gate: nn.Module = e3nn_layers.Activation(scalars, on_scalars)
        self.order = None
        if gated:
            self.gate = e3nn_layers.Gate(scalars, on_scalars, gates, [activation], gated)
            if self.gate.irreps_in != source.irreps_in:  # e3nn sorts odd irreps first
                self.order = _ungrouping(self.gate.irreps_in)

    def forward(self, x: Tensor) -> Tensor:
        return self.gate(x if self.order is None else x[:, self.order])


class _MLP(nn.Module):
    def __init__(self, source: SteerableMLP) -> None:
        super().__init__()
        self.linears = nn.ModuleList(_Linear(linear) for linear in source.linears)
        self.gates = nn.ModuleList([*map(_Gate, source.gates), nn.Identity()])

    def forward(self, x: Tensor, attribute: Tensor) -> Tensor:
        for linear, gate in zip(self.linears, self.gates, strict=False):
            x = gate(linear(x, attribute))
        return x


class _DotProducts(nn.Module):
    def __init__(self, source: DotProducts) -> None:
        super().__init__()
        self.mixtures = copy.deepcopy(source.mixtures)

    def forward(self, x: Tensor, irreps: Irreps) -> tuple[Tensor, Irreps]:
        products = []
        for (mul, ir), span in zip(irreps, irreps.slices(), strict=True):
            if ir != SCALAR:
                field = x[:, span].reshape(len(x), mul, ir.dim)
                left, right = self.mixtures[str(ir)].get_parameter("weight").chunk(2)
                products.append(torch.einsum("cu,cv,num,nvm->nc", left, right, field, field))
        scalars = torch.cat(products, dim=1)
        return scalars, Irreps([(scalars.shape[1], SCALAR)])


class _Layer(nn.Module):
    def __init__(self, source: SEGNNLayer | ConvolutionLayer) -> None:
        super().__init__()
        self.hidden = source.messages.hidden
        self.messages = nn.ModuleDict({"mlp": _MLP(source.messages.mlp)})
        if (estimate := source.messages.edge_estimate) is not None:
            self.messages["edge_estimate"] = nn.Linear(
                estimate.in_features, 1, dtype=estimate.weight.dtype
            )
            self.messages["edge_estimate"].load_state_dict(estimate.state_dict())
        self.update = _MLP(source.update) if isinstance(source, SEGNNLayer) else _Gate(source.gate)
        products = getattr(source, "dot_products", None)
        self.dot_products = None if products is None else _DotProducts(products)

    def forward(
        self, f: Tensor, graph: Graph, edge_attribute: Tensor, node_attribute: Tensor
    ) -> Tensor:
        parts = [
            (f.index_select(0, graph.receivers), self.hidden),
            (f.index_select(0, graph.senders), self.hidden),
        ]
        if graph.edge_scalars is not None:
            parts.append((graph.edge_scalars, Irreps([(graph.edge_scalars.shape[1], SCALAR)])))
        m = self.messages["mlp"](_regroup(parts), edge_attribute)
        if "edge_estimate" in self.messages:
            estimate = self.messages["edge_estimate"]
            m = m * torch.sigmoid(estimate(m[:, : estimate.in_features]))
        if graph.edge_weights is not None:
            m = m * graph.edge_weights[:, None]
        m = _sum_into(m, graph.receivers, len(f))
        if isinstance(self.update, _Gate):
            return f + self.update(m)
        parts = [(f, self.hidden), (m, self.hidden)]
        if self.dot_products is not None:
            parts.append(self.dot_products(_regroup(parts), merged(self.hidden + self.hidden)))
        return f + self.update(_regroup(parts), node_attribute)


class _Norm(nn.Module):
    def __init__(self, source: SteerableNorm) -> None:
        super().__init__()
        self.irreps = source.irreps_in
        self.eps = source.eps
        self.weight = nn.Parameter(source.weight.detach().clone())
        self.bias = None if source.bias is None else nn.Parameter(source.bias.detach().clone())
        self.pools_batch = isinstance(source, SteerableBatchNorm)

    def forward(self, f: Tensor, batch: Tensor, num_graphs: int) -> Tensor:
        """Batch norm as in training: running averages are not modelled."""
        groups = torch.zeros_like(batch) if self.pools_batch else batch
        sizes = _sum_into(f.new_ones(len(f), 1), groups, num_graphs).clamp(min=1)
        fields = f.split([mul * ir.dim for mul, ir in self.irreps], 1)
        weights = self.weight.split([mul for mul, _ in self.irreps])
        out = []
        for (mul, ir), field, weight in zip(self.irreps, fields, weights, strict=True):
            if ir == SCALAR:
                field = field - (_sum_into(field, groups, num_graphs) / sizes)[groups]
            field = field.reshape(len(f), mul, ir.dim)
            variance = _sum_into(field.square().mean(2), groups, num_graphs) / sizes
            field = (field * (weight * (variance + self.eps).rsqrt())[groups, :, None]).flatten(1)
            out.append(field + self.bias if ir == SCALAR else field)
        return torch.cat(out, dim=1)


class _Pooled(nn.Module):
    def __init__(self, source: PooledReadout) -> None:
        super().__init__()
        self.mean = source.pooling == "mean"
        self.steered = _MLP(source.steered)
        self.after_pool = _MLP(source.after_pool)
        self.before_pool = _Linear(source.before_pool)

    def forward(self, f: Tensor, attribute: Tensor, graph: Graph, batch: Tensor) -> Tensor:
        ones = f.new_ones(len(f), 1)
        weights = ones if graph.node_weights is None else graph.node_weights[:, None]
        f = _sum_into(
            self.before_pool(self.steered(f, attribute), ones) * weights, batch, graph.num_graphs
        )
        if self.mean:
            f = f / _sum_into(weights, batch, graph.num_graphs)
        return self.after_pool(f, f.new_ones(len(f), 1))


class _Scalars(nn.Module):
    def __init__(self, source: ScalarReadout) -> None:
        super().__init__()
        self.linear, self.mlp = copy.deepcopy((source.linear, source.mlp))

    def forward(self, f: Tensor, _attribute: Tensor) -> Tensor:
        scalars = f[:, : self.linear.in_features]
        return self.linear(scalars) + self.mlp(scalars)


class ReferenceSEGNN(nn.Module):
    """A plain copy of `network`: same weights, same parameter names, same call."""

    def __init__(self, network: SEGNN) -> None:
        super().__init__()
        self.irreps_in = network.irreps_in
        self.irreps_attr = network.irreps_edge_attr
        self.normalization = network.harmonic_normalization
        self.output_order = _ungrouping(network.irreps_out)
        weight = next(network.parameters())
        self.smooth = network.node_attribute == "smooth"
        with default_dtype(weight.dtype):
            self.harmonics = o3.SphericalHarmonics(
                list(range(self.irreps_attr.lmax + 1)), True, self.normalization
            )
            has_density = type(network.embedding) is DensityEmbedding
            self.embedding = (
                ReferenceDensity(network.embedding) if has_density else _MLP(network.embedding)
            )
            self.layers = nn.ModuleList(_Layer(layer) for layer in network.layers)
            self.norms = nn.ModuleList(_Norm(norm) for norm in network.norms)
            readout: Any = network.readout
            self.readout = {PooledReadout: _Pooled, ScalarReadout: _Scalars}.get(
                type(readout), _MLP
            )(readout)
        self.to(weight.device)

    def forward(self, x: Tensor, graph: Graph) -> Tensor:
        batch = graph.receivers.new_zeros(len(x)) if graph.batch is None else graph.batch
        a_ij = (
            self.harmonics(graph.edge_vectors)
            if graph.edge_attributes is None
            else graph.edge_attributes
        )
        a_i = (
            self._node_attribute(graph, a_ij, len(x))
            if graph.node_attributes is None
            else graph.node_attributes
        )
        f = self.embedding(
            _regroup([(x, self.irreps_in)]), a_i if isinstance(self.embedding, _MLP) else graph
        )
        for depth, layer in enumerate(self.layers):
            f = layer(f, graph, a_ij, a_i)
            if self.norms:
                f = self.norms[depth](f, batch, graph.num_graphs)
        out = (
            self.readout(f, a_i, graph, batch)
            if isinstance(self.readout, _Pooled)
            else self.readout(f, a_i)
        )
        return out[:, self.output_order]

    def _node_attribute(self, graph: Graph, a_ij: Tensor, nodes: int) -> Tensor:
        weights = (
            a_ij.new_ones(len(a_ij), 1)
            if graph.edge_weights is None
            else graph.edge_weights[:, None]
        )
        degree = _sum_into(weights, graph.receivers, nodes)
        a_i = _sum_into(a_ij * weights, graph.receivers, nodes) / (
            (1 + degree**2).sqrt() if self.smooth else degree.clamp(min=1)
        )
        if graph.node_vectors is not None:
            a_i = a_i + self.harmonics(graph.node_vectors).sum(1)
        return (
            torch.cat([a_i.new_ones(nodes, 1), a_i[:, 1:]], 1)
            if self.irreps_attr[0].ir == SCALAR
            else a_i
        )

    def canonical_gradients(self) -> dict[str, Tensor]:
        """Each parameter's gradient, laid out as in `SEGNN`."""
        gradients = {name: p.grad for name, p in self.named_parameters() if p.grad is not None}
        for name, module in self.named_modules():
            if isinstance(module, _Linear):
                gradients[f"{name}.weight"] = gradients[f"{name}.weight"][
                    module.canonical_positions.argsort()
                ]
        return gradients
