"""A tile of edges: its routes, filled with attributes and weights."""

import torch
from torch import Tensor

from ...nn.geometry import Geometry
from ..edges import scalars_and_one
from ..sparse import Bags
from .attribute import AttributeVector
from .routes import Routes


class VectorTile:
    """Summing the messages also applies `gains`, those of their last gate."""

    def __init__(self, edges: Geometry, routes: Routes, gains: tuple[float, float]) -> None:
        values = edges.edge_attribute.values
        self.routes = routes
        self.attribute = AttributeVector(values)
        self.scalars = scalars_and_one(edges)

        def scaled(matrices: list[Bags], weights: Tensor | None) -> list[Bags]:
            pairs = zip(matrices, gains, strict=True)
            if weights is None:
                return [
                    bags.weighted(values.new_full(bags.indices.shape, gain)) for bags, gain in pairs
                ]
            return [
                bags.weighted((weights * gain).expand(bags.components, -1)) for bags, gain in pairs
            ]

        self.contract = routes.contract.weighted(torch.cat([values, values], dim=1))
        order = routes.to_receivers.pattern.columns
        self.aggregate = scaled(
            routes.aggregate, None if edges.edge_weights is None else edges.edge_weights[order]
        )
        if torch.is_grad_enabled():
            self.contract_back = routes.contract_back.weighted(
                values.T.index_select(1, routes.to_ends.pattern.columns)
            )
            self.aggregate_back = scaled(routes.aggregate_back, edges.edge_weights)
