import torch

from segnn_ocp.testing import random_cloud


def cloud(network, seed=0, special_edges=False):
    """With `special_edges`, some lie along the axes and one has no length."""
    x, graph = random_cloud(network, seed)
    if special_edges:
        graph.edge_vectors[:7] = torch.cat([torch.eye(3), -2 * torch.eye(3), torch.zeros(1, 3)])
    return x, graph
