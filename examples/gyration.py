"""An adapter for a toy task: the radius of gyration of a random point cloud."""

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from segnn_ocp.nn import SEGNN, Graph
from segnn_ocp.plugin import DatasetOptions, TaskDataset, registry


class CloudOptions(DatasetOptions):
    samples: int = 64


@registry.register_dataset("clouds")
class Clouds(TaskDataset):
    Options = CloudOptions

    def __init__(self, config: dict) -> None:
        super().__init__(config)
        self.num_samples = self.options.samples

    def __getitem__(self, index: int) -> Data:
        generator = torch.Generator().manual_seed(index)
        pos = torch.randn(6, 3, generator=generator) * torch.rand(1, generator=generator)
        radius = pos.var(0, correction=0).sum().sqrt()
        edges = (~torch.eye(6, dtype=torch.bool)).nonzero().T
        return Data(
            pos=pos,
            edge_index=edges,
            radius=radius[None],
            natoms=6,
            fixed=torch.zeros(6),
            sid=index,
        )


@registry.register_model("gyration")
class Gyration(nn.Module):
    def __init__(self, *, hidden: str = "16x0e+4x1o") -> None:
        super().__init__()
        self.network = SEGNN("0e", hidden, "0e", num_layers=1, num_edge_scalars=1, pooling="mean")

    def forward(self, batch: Data) -> dict[str, Tensor]:
        i, j = batch.edge_index
        vectors = batch.pos[j] - batch.pos[i]
        graph = Graph(
            j, i, vectors, vectors.norm(dim=1, keepdim=True), batch.batch, len(batch.natoms)
        )
        return {"radius": self.network(torch.ones_like(batch.pos[:, :1]), graph)}
