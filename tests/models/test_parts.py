"""Layers, embeddings, read-outs and models of a user's own."""

from pathlib import Path

import numpy as np
import pytest
import torch

import segnn_ocp
from segnn_ocp.models import parts
from segnn_ocp.models.atoms import AtomsSEGNN
from segnn_ocp.plugin import registry
from segnn_ocp.storage.checkpoint import read_checkpoint
from segnn_ocp.structures.batch import collate
from tests.support import blocks, energies, finish, slabs, weights_of

BEST = "checkpoints/a/best_checkpoint.pt"
MORE_PARTS = """
open("imported", "w").close()

@segnn_ocp.register("embedding", "doubled")
class Doubled(segnn_ocp.nn.NodeEmbedding):
    def forward(self, x, geometry):
        return {name: 2 * block for name, block in super().forward(x, geometry).items()}

@segnn_ocp.register("readout", "bounded")
class Bounded(segnn_ocp.nn.NodeReadout):
    def forward(self, f, geometry):
        return {"0e": super().forward(f, geometry)["0e"].tanh()}
"""
LOADING_ALONE = """
import sys, segnn_ocp
sys.path.append("mine")
try:
    segnn_ocp.load_model(sys.argv[1])
except segnn_ocp.UserError as error:
    print(error)
assert not {"my_layers", "fairchem"} & set(sys.modules)
"""


def test_own_parts_train_resume_on_two_ranks_and_predict_in_a_new_process(
    cli, start, two_ranks, tiny, lmdb
):
    Path("mine").mkdir()
    Path("mine/my_layers.py").write_text(blocks("tutorials/layer.md", "python")[0] + MORE_PARTS)
    Path("mine/my.yml").write_text(
        blocks("tutorials/layer.md", "yaml")[0].replace("demo.yml", "small.yml")
    )
    run = ["--mode=train", *tiny, "--config-yml=mine/my.yml", "--timestamp-id=a"]
    run += ["--model.embedding=doubled", "--model.readout=bounded"]
    cli(*run, "--optim.max_epochs=1")
    first = weights_of("a")
    assert "Resuming" in two_ranks(*run, "--optim.batch_size=2")
    assert not torch.equal(first, weights_of("a"))
    step = read_checkpoint(BEST)["state_dict"]["network.layers.0.step"]
    assert 0 < abs(step - 0.3) < 0.1
    Path("imported").unlink()
    message = finish(start(BEST, program=("-c", LOADING_ALONE)))
    assert all(
        words in message
        for words in ("unknown embedding 'doubled'", "imports:", "--import", "entry point")
    )
    assert not Path("imported").exists()
    out = finish(start("predict", BEST, lmdb, "--import", "mine/my_layers.py", "--out=found.csv"))
    assert Path("imported").exists(), out
    expected = np.load("results/a/ocp_predictions.npz")["energy"]
    np.testing.assert_allclose(energies(Path("found.csv").read_text()), expected, atol=1e-5)


def test_an_entry_point_supplies_a_part(tmp_path, monkeypatch):
    Path("installed_parts.py").write_text(
        "import segnn_ocp\nsegnn_ocp.register('readout', 'installed')(segnn_ocp.nn.PooledReadout)"
    )
    Path("mine-1.dist-info").mkdir()
    Path("mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    Path("mine-1.dist-info/entry_points.txt").write_text(
        "[segnn_ocp.parts]\nmine = installed_parts\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    parts.load_installed_parts.cache_clear()
    own, usual = (
        AtomsSEGNN(num_layers=1, width=8, readout=name) for name in ("installed", "pooled")
    )
    own.load_state_dict(usual.state_dict())
    batch = collate(slabs(2), own.input_rule)
    assert torch.equal(own(batch)["energy"], usual(batch)["energy"])


def test_mistakes_with_parts_are_named(refused, tiny):
    run = ["--mode=train", *tiny]
    Path("broken.py").write_text("import torch\ntorch.nothing\n")
    assert "broken.py: AttributeError in line 2" in refused(*run, "--import=broken.py")
    assert "no file absent.py" in refused("doctor", "--import=absent.py")
    assert "did you mean se_linear" in refused(*run, "--model.layer=se_liner")
    assert "takes no layer_options" in refused(*run, "--model.layer_options.rate=1")
    segnn_ocp.register("layer", "rated")(lambda spec, rate=1: segnn_ocp.nn.SEGNNLayer(spec))
    assert "did you mean rate" in refused(
        *run, "--model.layer=rated", "--model.layer_options.rat=1"
    )
    with pytest.raises(segnn_ocp.UserError, match="a name other than"):
        segnn_ocp.register("layer", "segnn")


class Subclass(AtomsSEGNN):
    def __init__(self, *, extra: int = 0, **settings):
        super().__init__(pooling="sum", **settings)


class Wrapper(torch.nn.Module):
    def __init__(self, **settings):
        super().__init__()
        self.inner = AtomsSEGNN(**settings)
        self.input_rule = self.inner.input_rule

    def forward(self, batch):
        return self.inner(batch)


@pytest.mark.parametrize("model", [AtomsSEGNN, Subclass, Wrapper])
def test_a_model_under_another_name(cli, refused, tiny, lmdb, model):
    name = f"other_{model.__name__}"
    registry.register_model(name)(model)
    run = [
        "--mode=train",
        *tiny,
        f"--model.name={name}",
        "--model.tag_embedding=true",
        "--timestamp-id=a",
    ]
    assert ("'num_layer'" if model is Wrapper else "did you mean model.num_layers") in refused(
        *run, "--model.num_layer=1"
    )
    cli(*run)
    assert read_checkpoint(BEST)["config"]["model"]["roles"] == "geometry"
    if model is not Wrapper:
        expected = np.load("results/a/ocp_predictions.npz")["energy"]
        np.testing.assert_allclose(energies(cli("predict", BEST, lmdb).out), expected, atol=1e-5)
