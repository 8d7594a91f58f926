"""Our data formats as fairchem 2's `AtomicData`."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from fairchem.core.datasets.atomic_data import AtomicData
from omegaconf import OmegaConf
from torch.utils.data import Dataset

from ..config.checking.model import with_two_way_messages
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
from ..structures.structure import Structure
from ..tasks.is2re import Is2reDataset
from ..tasks.s2ef import TARGETS, S2efDataset
from ..tasks.skipping import SkippedRecords, problem_of

_FORMATS: dict[str, Any] = {"is2re": Is2reDataset, "s2ef": S2efDataset}


def plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def read_recipe(segnn: Any) -> dict[str, Any]:
    """From the `segnn` section: one of our configs, changes to it, and perhaps a checkpoint."""
    given = plain(segnn)
    if unknown := given.keys() - {"config", "model", "dataset", "checkpoint"}:
        raise UserError(
            f"unknown key segnn.{min(unknown)}; valid are config, model, dataset and checkpoint."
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
        saved = with_two_way_messages(recipe["checkpoint"]["config"]["model"], model)
        model = {**saved, **changes["model"]}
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
    settings = split_settings(recipe["dataset"]).get(split)
    if settings is None or settings["format"] not in _FORMATS:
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
        self.skipped = SkippedRecords()
        self.delivered = 0

    def __len__(self) -> int:
        return len(self.indices)

    def metadata_hasattr(self, name: str) -> bool:
        return name == "natoms"

    def get_metadata(self, name: str, indices: list[int]) -> list[float]:
        return [self.source.cost(self.indices[index]) for index in indices]

    def __getitem__(self, index: int) -> AtomicData:
        structure = self._structure(self.indices[index])
        if any(structure.weights.values()):
            raise structure.error(
                "fairchem 2 cannot weigh frames, but for a weight of 0; train with main.py."
            )
        if self.noise:
            generator = np.random.default_rng(int(torch.randint(2**62, ())))
            structure = perturb(structure, self.noise.probability, self.noise.sigma, generator)
        return _as_atomic_data(structure)

    def _structure(self, index: int) -> Structure:
        """fairchem needs a sample for every index, so a good one without labels replaces a bad."""
        try:
            structure = self.source.usable(index)
        except UserError as error:
            if not self.source.skips_bad_records:
                raise
            self.skipped.note([problem_of(error)], self.delivered)
            stand_in = self.source.example(index)
            return replace(stand_in, weights=dict.fromkeys(TARGETS, 0.0), relaxed_positions=None)
        self.delivered += 1
        return structure


def _as_atomic_data(structure: Structure) -> AtomicData:
    integers = {
        "atomic_numbers": structure.numbers,
        "natoms": [len(structure.numbers)],
        "fixed": structure.fixed,
        "tags": structure.tags,
        "nedges": [0],
        "charge": [0],
        "spin": [0],
        "edge_index": np.zeros((2, 0)),
    }
    floats: dict[str, Any] = {
        "pos": structure.positions,
        "cell": structure.cell[None],
        "cell_offsets": np.zeros((0, 3)),
        "energy": [structure.label if structure.weight_of("energy") else np.inf],
        "forces": np.full_like(structure.positions, np.inf),
        "stress": np.full((1, 9), np.inf),
    }
    if structure.forces is not None:
        floats["forces"] = np.where(structure.known_forces()[:, None], structure.forces, np.inf)
    if structure.stress is not None and structure.weight_of("stress"):
        floats["stress"] = structure.stress.reshape(1, 9)
    data = AtomicData(
        **{name: torch.tensor(values, dtype=torch.long) for name, values in integers.items()},
        **{name: torch.tensor(values, dtype=torch.float32) for name, values in floats.items()},
        pbc=torch.tensor(structure.pbc)[None],
        sid=structure.id,
    )
    is_known = moving_atoms(structure) & (structure.relaxed_positions is not None)
    moves = np.where(is_known[:, None], displacements(structure), np.inf)
    data[DISPLACEMENT_TASK] = torch.tensor(moves, dtype=torch.float32)
    # As text, since fairchem's collater cannot take its own list.
    data.dataset = DATASET
    data.dataset_name = DATASET
    data.has_roles = torch.ones(1, dtype=torch.bool)
    return data
