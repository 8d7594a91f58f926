"""Registers the N-body data format and models; found through the `segnn_ocp.adapters`
entry points.
"""

from segnn_ocp.plugin import registry

from .comparison import EGNN, MPNN
from .dataset import NBodyDataset
from .model import NBodySEGNN

registry.register_dataset("nbody")(NBodyDataset)
registry.register_model("nbody_segnn")(NBodySEGNN)
registry.register_model("nbody_egnn")(EGNN)
registry.register_model("nbody_mpnn")(MPNN)
