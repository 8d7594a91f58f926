"""The instance norm on scalars and vectors, forward and backward, outside autograd."""

import torch
from torch import Tensor

from ..manual import Blocks
from ..sparse import Pattern, block_structure
from .pair import Pair


class GraphMeans:
    """Averages over each graph's nodes, and over a vector's components too.

    All layers share one.
    """

    def __init__(self, batch: Tensor, graph_sizes: Tensor) -> None:
        self.batch = batch
        self.sizes = graph_sizes
        pattern = Pattern.scattered(batch, 1, len(graph_sizes))
        shares = graph_sizes.reciprocal().index_select(0, batch).index_select(0, pattern.columns)
        self.of_scalars = block_structure(pattern, 1, 1).weighted(shares).flat
        self.of_vectors = (
            block_structure(pattern, 1, 3).weighted((shares / 3)[:, None].expand(-1, 3)).flat
        )

    def of_products(self, x: Pair, y: Pair) -> Tensor:
        """`[graphs, channels]`, with the scalars' channels first."""
        return torch.cat(
            [self.of_scalars(x.scalars * y.scalars), self.of_vectors(x.vectors * y.vectors)], 1
        )

    def at_nodes(self, of_graphs: Tensor) -> Tensor:
        return of_graphs.index_select(0, self.batch)


class NormPass:
    """The steps of `SteerableInstanceNorm`. Its parameters are the weight and the bias."""

    def __init__(self, means: GraphMeans, eps: float) -> None:
        self.means = means
        self.eps = eps
        self.kept: tuple[Pair, Tensor, Tensor] | None = None

    def apply(self, x: Pair, parameters: Blocks, keep: bool) -> Pair:
        """It overwrites `x`."""
        means = self.means
        weight, bias = parameters
        x.scalars.sub_(means.at_nodes(means.of_scalars(x.scalars)))
        inverse_spread = means.of_products(x, x).add_(self.eps).rsqrt_()
        factors = inverse_spread * weight
        self.kept = (x, inverse_spread, factors) if keep else None
        of_scalars, of_vectors = _parts(means.at_nodes(factors), x)
        return Pair(
            torch.addcmul(bias, x.scalars, of_scalars),
            (_by_component(x) * of_vectors).flatten(0, 1),
        )

    def pull_back(self, grad: Pair) -> tuple[Pair, Blocks]:
        assert self.kept is not None
        means = self.means
        x, inverse_spread, factors = self.kept
        self.kept = None
        overlap = means.of_products(grad, x).mul_(inverse_spread)
        grad_weight = means.sizes @ overlap
        grad_weight[x.scalars.shape[1] :].mul_(3)  # their mean was over the components too
        # A change along x itself only changes the spread, which the norm divides out.
        along_scalars, along_vectors = _parts(means.at_nodes(overlap.mul_(inverse_spread)), x)
        of_scalars, of_vectors = _parts(means.at_nodes(factors), x)
        mean = means.of_scalars(grad.scalars.contiguous())
        scalars = (
            (grad.scalars - means.at_nodes(mean))
            .addcmul_(x.scalars, along_scalars, value=-1)
            .mul_(of_scalars)
        )
        vectors = torch.addcmul(
            _by_component(grad), _by_component(x), along_vectors, value=-1
        ).mul_(of_vectors)
        return Pair(scalars, vectors.flatten(0, 1)), [grad_weight, means.sizes @ mean]


def _parts(channels: Tensor, like: Pair) -> tuple[Tensor, ...]:
    return tuple(channels.split_with_sizes([like.scalars.shape[1], like.vectors.shape[1]], 1))


def _by_component(x: Pair) -> Tensor:
    return x.vectors.unflatten(0, (3, -1))
