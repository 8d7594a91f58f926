"""The `s2ef` data format: frames with their energy, forces and stress."""

import glob
import logging
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn
from torch_geometric.data import Data

from ..data.collection import Collection, reads_whole_files
from ..data.forces.options import FrameOptions
from ..data.forces.shards import check_fit_for_memory
from ..data.forces.survey import left_out
from ..data.forces.suspects import find_suspects, is_isolated_atom, refuse_mixed_states
from ..data.forces.trajectories import trajectories
from ..errors import UserError
from ..structures.batch import InputRule
from ..structures.neighbors import Neighbors
from ..structures.structure import Structure
from ..training.fingerprints import STATISTICS_SAMPLES
from .dataset import FINGERPRINT_SAMPLES, evenly_spaced
from .folds import GroupedDataset, GroupOptions, whole_groups
from .structures import CHECKED_IN_FULL, structure_bytes

log = logging.getLogger(__name__)
TARGETS = {"energy": "system", "forces": "atom", "stress": "system"}
MAX_GROUPED = 200_000  # frames; finding their trajectories reads them all
CHECKED_RECORDS = 1_000  # of an LMDB, before the first step
MAX_KEPT_EDGES = 5_000_000  # about 140 MB


class S2efOptions(GroupOptions, FrameOptions):
    src: str | list[str] = Field(min_length=1)  # type: ignore[assignment]
    key_mapping: dict[str, str] | None = None
    # filled in: whether the config insists on a stress, so that a doubtful one is an error
    learns_stress: bool | None = None

    @model_validator(mode="after")
    def _one_key_each(self) -> "S2efOptions":
        for key, target in (self.key_mapping or {}).items():
            if target not in TARGETS or vars(self)[f"{target}_key"] not in (None, key):
                raise ValueError(
                    "key_mapping can only name the keys of energy, forces and stress, once each"
                )
            setattr(self, f"{target}_key", key)
        return self


class S2efDataset(GroupedDataset):
    Options = S2efOptions
    unit = "eV"
    baseline_name = "median energy, no force"
    referenced = ("energy",)

    @classmethod
    def check_source(cls, options: S2efOptions) -> None:
        options.labeller()
        for source in options.sources:
            if not (Path(source).exists() or glob.glob(source, recursive=True)):
                raise UserError(
                    f"dataset.{options.split}.src: {source} does not exist. "
                    f"Give frames with energies and forces as --dataset.{options.split}.src=PATH."
                )
            if Path(source).suffix.lower() == ".lmdb":
                cls({**options.model_dump(), "src": source}).example(0)
        check_fit_for_memory(options.sources)

    @classmethod
    def check_config(cls, options: S2efOptions, config: dict[str, Any]) -> None:
        model = config["model"]
        outputs = config["outputs"]
        given = options.transforms.normalizer or {}
        outputs = {
            name: output for name, output in outputs.items() if name not in (options.targets or ())
        }
        terms = config.get("loss_functions", ())
        is_optional = any(term.get("stress", {}).get("optional") for term in terms)
        options.learns_stress = "stress" in outputs and not is_optional
        if not model.get("forces", True):
            raise UserError("format s2ef needs a force model: start from configs/s2ef/small.yml.")
        if (
            any(TARGETS.get(name) != output["level"] for name, output in outputs.items())
            or "energy" not in outputs
        ):
            raise UserError(
                "the outputs of s2ef are energy and stress, of level system, and forces, of "
                "level atom."
            )
        if "stress" in outputs and model.get("forces") == "direct":
            raise UserError("only gradient forces come with a stress; set model.forces: gradient.")
        given = {name: normalizer for name, normalizer in given.items() if name in TARGETS}
        if any(normalizer.mean for name, normalizer in given.items() if name != "energy"):
            raise UserError(
                "only the energy's normaliser can have a mean: a shifted force would not turn."
            )
        scales = {name: normalizer.stdev or normalizer.rmsd for name, normalizer in given.items()}
        if model.get("forces") == "gradient" and set(scales.values()) - {scales.get("energy")}:
            raise UserError(
                "gradient forces have the scale of the energy, so give all normalisers its stdev."
            )

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        options = self.options
        self.labeller = options.labeller(needs_stress=options.learns_stress is not False)
        self.collection = Collection(options.sources, self.labeller)
        if options.split == "train":  # the other splits may only have inherited them
            options.refuse_unused(self.collection.files)
        self.num_samples = len(self.collection)
        self._edges: dict[tuple, Neighbors] = {}
        self._edges_kept = 0
        if not self.num_samples:
            raise UserError(f"{options.name} holds no converged frame.")

    def structure(self, index: int) -> Structure:
        frame = self.collection[index]
        return frame if self.options.split == "test" else self.labeller.require(frame)

    def attach(self, model: nn.Module, seed: int) -> None:
        super().attach(model, seed)
        self.check_records(self.collection.in_memory)
        if self.options.split == "test":
            return
        indices = self.selected()
        in_memory = all(map(self.collection.in_memory, indices.tolist()))
        frames = [
            self._frame(index)
            for index in indices[: None if in_memory else CHECKED_RECORDS].tolist()
        ]
        for target in ("energy", "forces"):
            if getattr(self.options, f"{target}_key") and not any(
                self.labeller.keys_of(f, target) for f in frames
            ):
                raise self.labeller.missing(frames[0], target)
        if not self.options.allow_mixed_states:
            refuse_mixed_states(frames)
        if self.options.split == "train" and left_out(frames):
            log.info("Left out of the loss: %s.", "; ".join(left_out(frames)))
        if weighted := sum(
            any(frame.weights.values()) for frame in frames if self.options.split == "train"
        ):
            log.info("%d frame(s) have a weight other than 1 in the loss.", weighted)
        for suspects in find_suspects(frames):
            log.warning("%s.", suspects)

    def search(self, structure: Structure, cutoff: float | None) -> Neighbors:
        """Frames are the same in every epoch, so a small set keeps their edges."""
        key = structure.source, structure.index, cutoff
        if key in self._edges:
            return self._edges[key]
        edges = super().search(structure, cutoff)
        if self._edges_kept < MAX_KEPT_EDGES:
            self._edges[key] = edges
            self._edges_kept += len(edges.senders)
        return edges

    def held_out(self, indices: np.ndarray, count: int) -> np.ndarray:
        """Whole trajectories, since a frame's neighbours would give its labels away."""
        if self.options.group_by:
            return super().held_out(indices, count)
        groups = self._trajectories[indices]
        return whole_groups(indices, groups, count) if len(set(groups)) > 1 else indices[-count:]

    def usual_groups(self, count: int) -> list[str]:
        """The trajectories, or if they are too few, a stretch of frames for each fold."""
        groups = self._trajectories
        if len(set(groups)) < self.options.folds:
            if self.options.split == "test":
                message = "%s has fewer trajectories than folds, so they are cut, which flatters."
                log.warning(message, self.options.name)
            groups = np.arange(count) * self.options.folds // count
        return [str(group) for group in groups]

    @cached_property
    def _trajectories(self) -> np.ndarray:
        if (count := self.options.first_n or len(self)) > MAX_GROUPED:
            raise UserError(
                f"{self.options.name} is too large to split by trajectory; set --dataset.val.src."
            )
        trajectory_of = trajectories(
            (self.collection[index] for index in range(count)), self.options.trajectory_key
        )
        if len(set(trajectory_of)) == 1 and self.options.split == "val":
            log.warning(
                "%s is one trajectory, so its last frames validate, which flatters.",
                self.options.name,
            )
        return np.array(trajectory_of)

    def collate(self, structures: list[Structure], rule: InputRule | None) -> Data:
        """A label that is missing is zero, and its `<target>_known` false."""
        batch = super().collate(structures, rule)
        batch.energy = torch.tensor(
            [frame.label or 0.0 for frame in structures], dtype=torch.float64
        )
        forces = [
            np.zeros_like(frame.positions) if frame.forces is None else frame.forces
            for frame in structures
        ]
        batch.forces = torch.from_numpy(np.concatenate(forces)).float()
        stresses = [
            np.zeros((3, 3)) if frame.stress is None else frame.stress for frame in structures
        ]
        batch.stress = torch.from_numpy(np.stack(stresses)).float().flatten(1)
        for target in TARGETS:
            weights = np.array([frame.weight_of(target) for frame in structures], dtype=np.float32)
            if target == "forces":
                weights = weights.repeat(batch.natoms) * np.concatenate(
                    [frame.known_forces() for frame in structures]
                )
            batch[f"{target}_known"] = torch.from_numpy(weights > 0)
            batch[f"{target}_weight"] = torch.from_numpy(weights)
        return batch

    def groups(self, indices: Sequence[int]) -> list[str]:
        return [str(self.structure(index).info.get("config_type", "")) for index in indices]

    def _frame(self, index: int) -> Structure:
        return self.example(index) if self.skips_bad_records else self.structure(index)

    def is_plain(self) -> bool:
        frames = map(self._frame, evenly_spaced(self.selected(), FINGERPRINT_SAMPLES))
        return all(
            f.weight_of("energy") == f.weight_of("forces") == 1 and f.unknown_forces is None
            for f in frames
        )

    def has_stress(self) -> bool:
        """Nothing but zeros is how some programs write that they have none."""
        sample = self.good_ones(evenly_spaced(self.selected(), STATISTICS_SAMPLES))
        frames: Iterator[Any] = map(self._frame, sample)
        return any(frame.weight_of("stress") and frame.stress.any() for frame in frames)

    def isolated_atoms(self) -> dict[int, float]:
        """Of all frames in memory, also those that are held out."""
        energies: dict[int, float] = {}
        for frame in self.collection.all_in_memory():
            if frame.label is not None and frame.weight_of("energy") and is_isolated_atom(frame):
                element = int(frame.numbers[0])
                energies[element] = min(frame.label, energies.get(element, np.inf))
        return energies

    def labelled(self, indices: np.ndarray, target: str) -> np.ndarray:
        with_label = [index for index in indices.tolist() if self._frame(index).weight_of(target)]
        if not with_label and target == "stress":
            raise UserError(
                f"{self.options.name} has no stress; name its key, or take it out of outputs."
            )
        if not with_label:
            raise self.labeller.missing(self._frame(int(indices[0])), target)
        return np.array(with_label)

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        indices = self.labelled(np.asarray(indices), target).tolist()
        if target == "energy":
            return super().labels(indices, target)
        frames: list[Any] = [self._frame(index) for index in indices]
        if target == "forces":
            return np.concatenate([frame.forces[frame.known_forces()].ravel() for frame in frames])
        return np.concatenate([np.ravel(frame.stress) for frame in frames])

    def contents(self) -> Iterator[bytes]:
        limit = (
            FINGERPRINT_SAMPLES
            if len(self) <= FINGERPRINT_SAMPLES or reads_whole_files()
            else 2_000
        )
        yield from (
            structure_bytes(self._frame(index)) for index in evenly_spaced(self.selected(), limit)
        )
        energies = [
            self._frame(index).label for index in evenly_spaced(self.selected(), STATISTICS_SAMPLES)
        ]
        yield np.array(energies, dtype=float).tobytes()  # in float64
        if len(self) > FINGERPRINT_SAMPLES:
            yield from self.collection.file_digests()

    @cached_property
    def skips_bad_records(self) -> bool:
        return self.collection.records_on_disk() > CHECKED_IN_FULL

    def cost(self, index: int) -> float:
        return self.collection.cost(index)

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        """No shift, which would not grow with the system, and for all targets the size of the
        forces.
        """
        return 0.0, self._force_scale

    @cached_property
    def _force_scale(self) -> float:
        forces = self.labels(evenly_spaced(self.selected(), STATISTICS_SAMPLES), "forces")
        return float(np.sqrt(np.mean(forces**2)))

    def baseline(self, batch: Data, target: str, median: float) -> Tensor:
        return super().baseline(batch, target, median if target == "energy" else 0.0)
