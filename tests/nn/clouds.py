import torch

from segnn_ocp.nn import Graph


def cloud(network, seed=0, special_edges=False):
    """Random features and two graphs, with an isolated last node."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    batch = torch.tensor([0] * 5 + [1] * 5)
    pairs = (batch[:, None] == batch) & ~torch.eye(10, dtype=torch.bool)
    pairs[9], pairs[:, 9] = False, False
    receivers, senders = pairs.nonzero()[torch.randperm(32, generator=generator)[:27]].T
    positions = normal(10, 3)
    vectors = positions[senders] - positions[receivers]
    if special_edges:
        vectors[:7] = torch.cat([torch.eye(3), -2 * torch.eye(3), torch.zeros(1, 3)])
    scalars = normal(27, network.num_edge_scalars) if network.num_edge_scalars else None
    graph = Graph(senders, receivers, vectors, scalars, batch, 2, normal(10, 2, 3), normal(27).abs(), normal(10).abs())
    return normal(10, network.irreps_in.dim), graph
