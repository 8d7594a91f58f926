"""The settings of the `SEGNN` inside a model for atoms, and building it from them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from e3nn.o3 import Irreps

from ...nn import SEGNN, DensityEmbedding, SteerableMLP, balanced_irreps
from ...nn.gate import GateActivation
from ...nn.geometry import NodeAttribute
from ...nn.network import NormKind
from ...nn.seam import offer
from ...nn.sizing import Sizing
from ..parts import users_part
from .far import FarLayer
from .heads import Heads
from .inputs import AtomInputs, EdgeInputs


@dataclass(frozen=True)
class Density:
    """The settings of `embedding: density`."""

    order: int
    channels: int
    basis: int
    radial_channels: int
    neighbors: float  # of a typical atom in the training data


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """The embedding and the layers. `SEGNN` checks the values that it is given itself."""

    num_layers: int
    width: int
    l_features: int
    l_attributes: int
    sizing: Sizing
    irreps_hidden: str | None
    layer: str
    layer_options: dict[str, Any] | None
    embedding: str
    embedding_options: dict[str, Any] | None
    embedding_layers: int
    density: Density
    far_channels: int
    norm: NormKind | None
    node_attribute: NodeAttribute
    gate_activation: GateActivation
    soft_edges: bool
    dot_products: int
    kernels: bool
    edge_frames: bool
    compile: bool

    def __post_init__(self) -> None:
        if self.l_attributes < 0:
            raise ValueError("l_attributes must not be negative")
        users_part("embedding", self.embedding, self.embedding_options)  # it must be registered
        if self.embedding != "steerable" and self.embedding_layers != 2:
            raise ValueError("embedding_layers applies only to embedding: steerable")
        if self.far_channels < 0:
            raise ValueError("far_channels must not be negative")
        if self.far_channels and not (self.has_density and self.layer == "segnn"):
            raise ValueError("far_channels needs embedding: density and layer: segnn")

    @property
    def has_density(self) -> bool:
        return self.embedding == "density"

    def build(self, atoms: AtomInputs, edges: EdgeInputs, heads: Heads) -> SEGNN:
        hidden = self.irreps_hidden or balanced_irreps(
            self.width, self.l_features, self.l_attributes, self.sizing
        )
        return SEGNN(
            f"{atoms.width}x0e",
            hidden,
            "0e" if heads.target and not heads.sites else "",
            num_layers=self.num_layers,
            irreps_edge_attr=Irreps.spherical_harmonics(self.l_attributes),
            num_edge_scalars=edges.width,
            layer=self._layer_maker(edges),
            embedding=self._embedding_maker(edges),
            readout=heads.readout_maker(),
            norm=self.norm,
            pooling=heads.pooling if heads.readout_pools else None,
            node_attribute=self.node_attribute,
            readout_width=self.width,
            embedding_layers=self.embedding_layers,
            gate_activation=self.gate_activation,
            soft_edges=self.soft_edges,
            dot_products=self.dot_products,
            kernels=self.kernels,
            edge_frames=self.edge_frames,
            compile=self.compile,
        )

    def build_head(self, network: SEGNN, irreps_out: str | None) -> SteerableMLP:
        """Two more layers, from the network's last features to a value for each atom.

        With no `irreps_out` it is only the first of them.
        """
        hidden = network.irreps_hidden
        head = SteerableMLP(
            [hidden, hidden, irreps_out] if irreps_out else [hidden, hidden],
            network.irreps_edge_attr,
            gate_output=not irreps_out,
            gate_activation=self.gate_activation,
        )
        if self.kernels:
            offer(head, self.edge_frames)
        return head

    def _layer_maker(self, edges: EdgeInputs) -> Any:
        chosen = users_part("layer", self.layer, self.layer_options) or self.layer
        if not self.far_channels:
            return chosen
        return partial(
            FarLayer,
            cutoff=edges.cutoff or 0,
            channels=self.far_channels,
            basis=self.density.basis,
            neighbors=self.density.neighbors,
        )

    def _embedding_maker(self, edges: EdgeInputs) -> Any:
        """None stands for the paper's."""
        if not self.has_density:
            return users_part("embedding", self.embedding, self.embedding_options)
        return partial(
            DensityEmbedding,
            cutoff=edges.cutoff or 0,
            lmax=self.density.order,
            channels=self.density.channels,
            basis=self.density.basis,
            radial_channels=self.density.radial_channels,
            neighbors=self.density.neighbors,
        )
