"""Our data formats as fairchem 2's `AtomicData`."""

from typing import Any

import numpy as np
import torch
from fairchem.core.datasets.atomic_data import AtomicData
from omegaconf import OmegaConf
from torch.utils.data import Dataset

from ..config.files import find_config, merge, read_config
from ..config.schema import schema_of, validated
from ..config.splits import split_settings
from ..errors import UserError
from ..models.atoms import AtomsSEGNN
from ..models.imports import import_users_code
from ..storage.checkpoint import read_checkpoint
from ..storage.fairchem2 import DATASET, DISPLACEMENT_TASK
from ..storage.locations import data_path
from ..structures.noisy_nodes import displacements, moving_atoms, perturb
from ..tasks.is2re import Is2reDataset
from ..tasks.s2ef import S2efDataset

_FORMATS: dict[str, Any] = {"is2re": Is2reDataset, "s2ef": S2efDataset}


def plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def read_recipe(segnn: Any) -> dict[str, Any]:
    """From the `segnn` section: one of our configs, changes to its `model` and `dataset`, and a
    `checkpoint`.
    """
    given = plain(segnn)
    for key in given.keys() - {"config", "model", "dataset", "checkpoint"}:
        raise UserError(
            f"unknown key segnn.{key}; valid are config, model, dataset and checkpoint."
        )
    changes = {key: given.get(key) or {} for key in ("model", "dataset")}
    for section in changes["dataset"].values():
        if section.get("src") is None:
            section.pop("src", None)
    path = find_config(given["config"])
    recipe = merge(read_config(path), changes)
    import_users_code(recipe.get("imports") or (), path.parent)
    model = {"roles": "geometry", **recipe["model"]}
    if given.get("checkpoint"):
        recipe["checkpoint"] = read_checkpoint(given["checkpoint"])
        model = {**recipe["checkpoint"]["config"]["model"], **changes["model"]}
    if model.pop("name") != "segnn":
        raise UserError("fairchem 2 hosts only the model segnn.")
    if recipe.get("targets") or model.get("targets") or model.get("target", "energy") != "energy":
        raise UserError(
            "fairchem 2 hosts only energy, forces and stress; train other targets with main.py."
        )
    return {
        **recipe,
        "model": validated(schema_of(AtomsSEGNN, typed=True), model, "segnn.model").model_dump(),
    }


def open_split(recipe: dict[str, Any], split: str) -> Any:
    if (settings := split_settings(recipe["dataset"]).get(split)) is None or settings[
        "format"
    ] not in _FORMATS:
        raise UserError(
            f"set segnn.dataset.{split}.src to data of the format {' or '.join(_FORMATS)}."
        )
    kind = _FORMATS[settings["format"]]
    options = validated(kind.Options, settings, f"segnn.dataset.{split}")
    options.src = [str(data_path(source)) for source in options.sources]
    kind.check_config(
        options, {"model": {"name": "segnn", **recipe["model"]}, "outputs": recipe["outputs"]}
    )
    kind.check_source(options)
    dataset = kind(options.model_dump(exclude_none=True))
    with torch.random.fork_rng(devices=[]):
        dataset.attach(AtomsSEGNN(**recipe["model"]), 0)
    return dataset


class Structures(Dataset):
    """One split, with its roles.

    A label that a structure lacks is infinite, which fairchem leaves out.
    """

    def __init__(self, segnn: Any, split: str) -> None:
        self.source = open_split(read_recipe(segnn), split)
        self.indices = self.source.selected().tolist()
        self.dataset_names = [DATASET]
        self.noise = vars(self.source.options).get("noisy_nodes") if split == "train" else None

    def __len__(self) -> int:
        return len(self.indices)

    def metadata_hasattr(self, name: str) -> bool:
        return name == "natoms"

    def get_metadata(self, name: str, indices: list[int]) -> list[float]:
        return [self.source.cost(self.indices[index]) for index in indices]

    def __getitem__(self, index: int) -> AtomicData:
        s = self.source.structure(self.indices[index])
        self.source.rule.check(s)
        if any(s.weights.values()):
            raise s.error(
                "fairchem 2 cannot weigh frames, but for a weight of 0; train with main.py."
            )
        if self.noise:
            s = perturb(
                s,
                self.noise.probability,
                self.noise.sigma,
                np.random.default_rng(int(torch.randint(2**62, ()))),
            )
        integers = {
            "atomic_numbers": s.numbers,
            "natoms": [len(s.numbers)],
            "fixed": s.fixed,
            "tags": s.tags,
        }
        integers |= {"nedges": [0], "charge": [0], "spin": [0], "edge_index": np.zeros((2, 0))}
        forces = np.zeros_like(s.positions) if s.forces is None else s.forces
        floats = {
            "pos": s.positions,
            "cell": s.cell[None],
            "cell_offsets": np.zeros((0, 3)),
            "energy": [s.label if s.weight_of("energy") else np.inf],
        }
        floats["forces"] = np.where(s.known_forces()[:, None], forces, np.inf)
        floats["stress"] = (
            s.stress.reshape(1, 9) if s.weight_of("stress") else np.full((1, 9), np.inf)
        )
        data = AtomicData(
            **{name: torch.tensor(values, dtype=torch.long) for name, values in integers.items()},
            **{name: torch.tensor(values, dtype=torch.float32) for name, values in floats.items()},
            pbc=torch.tensor(s.pbc)[None],
            sid=s.id,
        )
        known = moving_atoms(s) & (s.relaxed_positions is not None)
        data[DISPLACEMENT_TASK] = torch.tensor(
            np.where(known[:, None], displacements(s), np.inf), dtype=torch.float32
        )
        # as text: fairchem's collater cannot take its own list
        data.dataset = data.dataset_name = DATASET
        data.has_roles = torch.ones(1, dtype=torch.bool)
        return data
