"""The `is2re` data format: OC20's LMDBs, and users' own structure files."""

import glob
import logging
import pickle
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, model_validator
from torch import nn
from torch_geometric.data import Data

from ..catalysis.adsorbates.heights import measure_heights
from ..config.strict import Strict
from ..data import oc20
from ..data.collection import Collection
from ..data.demo import ensure_demo_file, is_demo_file
from ..data.formats.records import LABEL_KEY
from ..data.formats.units import parse_unit
from ..data.labels import TOTAL_ENERGY_HINT, Labeller, warn_if_total_energies
from ..data.sources import chosen_adsorbate
from ..errors import UserError
from ..storage import unpickle
from ..structures.batch import collate
from ..structures.noisy_nodes import displacements, moving_atoms, perturb
from ..structures.roles import RoleTally, with_roles
from ..structures.seats.report import seated_molecules
from ..structures.structure import Structure
from ..trust.domain import describe_domain
from .dataset import FINGERPRINT_SAMPLES, evenly_spaced
from .folds import GroupedDataset, GroupOptions
from .structures import CHECKED_IN_FULL, structure_bytes

log = logging.getLogger(__name__)
HEIGHT_SAMPLES = 1_000
DOMAIN_SAMPLES = 10_000
_SEATED_SAMPLES = 50
_LARGEST_ON_A_SITE = 5  # atoms of a molecule


class NoisyNodes(Strict):
    probability: float = Field(0.5, ge=0, le=1)
    sigma: NonNegativeFloat = 0.3


class Is2reOptions(GroupOptions):
    src: str | list[str] = Field(min_length=1)  # type: ignore[assignment]
    target: str | None = None  # filled in from model.target
    energy_key: str | None = None
    energy_unit: str | None = None
    allow_unconverged: bool = False
    labels: str | None = None
    adsorbate: str | int | list[str | int] | None = None
    slab: str | list[str] | None = None
    key_mapping: dict[str, str] | None = None
    noisy_nodes: NoisyNodes | None = None
    total_energies: bool = False
    train_on_oc20_total_energies: bool = False
    oc20_ref: str | None = None
    additive: bool | None = None  # filled in from the model

    @model_validator(mode="after")
    def _all_apply(self) -> "Is2reOptions":
        if self.train_on_oc20_total_energies != bool(self.oc20_ref):
            raise ValueError("give train_on_oc20_total_energies and oc20_ref together")
        if self.noisy_nodes and self.split != "train" and not self.holdout:
            raise ValueError("noisy_nodes applies only to training")
        if list((self.key_mapping or {}).values()) not in ([], [self.target or "energy"]):
            raise ValueError("key_mapping can only name the key of the model's target")
        return self


class Is2reDataset(GroupedDataset):
    Options = Is2reOptions
    unit = "eV"
    takes_model_target = True
    usual_key = "slab"

    @classmethod
    def check_source(cls, options: Is2reOptions) -> None:
        chosen_adsorbate(options.adsorbate, options.slab)
        parse_unit(options.energy_unit, f"dataset.{options.split}.energy_unit")
        for path in map(Path, options.sources):
            if not (path.exists() or is_demo_file(path) or glob.glob(str(path), recursive=True)):
                raise UserError(
                    f"dataset.{options.split}.src: {path} does not exist.\n"
                    f"Fetch OC20 with `{oc20.download_hint(path)}`, "
                    f"give your own data with --dataset.{options.split}.src=PATH, "
                    "or try the demo: `make demo` (--config-yml configs/is2re/demo.yml)."
                )
            if path.is_file() and path.suffix.lower() == ".lmdb":
                cls({**options.model_dump(), "src": str(path)}).example(0)

    @classmethod
    def check_config(cls, options: Is2reOptions, config: dict[str, Any]) -> None:
        if config["model"].get("forces"):
            raise UserError(
                "a force model needs frames with forces: set dataset.train.format to s2ef."
            )
        model = config["model"]
        transforms = options.transforms
        if not (model.get("adsorbate_reach") or model.get("one_way") or model.get("sites")):
            options.additive = None
            return
        options.additive = model.get("pooling") == "sum" and model.get("readout") != "pooled"
        if options.split != "train":
            return
        if options.total_energies or options.oc20_ref or transforms.element_references:
            log.warning(
                "total energies depend on all atoms, so you may want to set "
                "model.adsorbate_reach to null."
            )
        if options.additive and any(given.mean for given in (transforms.normalizer or {}).values()):
            log.warning(
                "with a normaliser's mean, the energies of several adsorbates do not add up; "
                "leave it out."
            )

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        options = self.options
        for path in filter(is_demo_file, map(Path, options.sources)):
            ensure_demo_file(path)
        self.target = options.target or "energy"
        if self.target != "energy":
            self.unit = ""
        mapped = next(
            iter(options.key_mapping or ()), LABEL_KEY if self.target == "energy" else self.target
        )
        labeller = Labeller(
            options.energy_key or (None if mapped == LABEL_KEY else mapped),
            Path(options.labels) if options.labels else None,
            unit=parse_unit(options.energy_unit),
            allow_unconverged=options.allow_unconverged,
        )
        self.collection = Collection(options.sources, labeller)
        self.num_samples = len(self.collection)
        self.adsorbate = chosen_adsorbate(options.adsorbate, options.slab)
        self._companions = self.collection.all_in_memory()
        self.needs_labels = options.split != "test"
        self._with_roles: dict[int, Structure] = {}
        self._oc20_references = (
            _read_oc20_references(Path(options.oc20_ref)) if options.oc20_ref else {}
        )

    def attach(self, model: nn.Module, seed: int) -> None:
        super().attach(model, seed)
        self.collection.warn_of_repeated_ids()
        self._with_roles = {}
        # What is in memory anyway gets its roles once, and any question is asked before the first
        # step.
        in_memory = (
            filter(self.collection.in_memory, self.selected().tolist()) if self._companions else ()
        )
        self._with_roles = {index: self.structure(index) for index in in_memory}
        self.check_records(self.collection.in_memory)
        if self.options.split == "train" and (tally := RoleTally(self._with_roles.values())):
            log.info("Adsorbate: %s.", tally)
        if self.options.split == "train" and self.rule and self.rule.has_seats:
            self._warn_if_poses_matter()
        if (
            self.options.split == "train"
            and self.options.noisy_nodes
            and self.example(0).relaxed_positions is None
        ):
            log.info("Noisy nodes leave out structures without pos_relaxed, such as the first.")

    def _warn_if_poses_matter(self) -> None:
        sample = [self.example(index) for index in evenly_spaced(self.selected(), _SEATED_SAMPLES)]
        unsuited = [
            seated.any_off_site or seated.most_atoms > _LARGEST_ON_A_SITE
            for seated in seated_molecules(collate(sample, self.rule))
        ]
        if np.mean(unsuited) > 0.2:
            log.warning(
                "this model sees only a molecule's kind and site, but %.0f%% of the adsorbates are "
                "large or lie on no site. To learn from their poses, take "
                "configs/is2re/finetune_1.yml with --checkpoint metals-1, or "
                "configs/is2re/small.yml.",
                100 * np.mean(unsuited),
            )

    def structure(self, index: int) -> Structure:
        if index in self._with_roles:
            return self._with_roles[index]
        structure = self.collection[index]
        if self._oc20_references and structure.label is not None and "oc22" not in structure.info:
            name = f"random{structure.id}"
            if name not in self._oc20_references:
                raise structure.error(f"{self.options.oc20_ref} has no entry {name}.")
            structure = replace(
                structure, label=structure.label + float(self._oc20_references[name])
            )
        if self.rule is not None:
            structure = self.rule.with_roles(
                replace(structure, companions=self._companions), self.adsorbate
            )
        elif self.adsorbate is not None:
            structure = with_roles(structure, "legacy", self.adsorbate)
        return self.collection.labeller.require(structure) if self.needs_labels else structure

    def as_grouped(self, index: int) -> Structure:
        structure = replace(self.collection[index], companions=self._companions)
        if self.options.group_by in (None, "slab") and "slab" not in structure.info:
            with suppress(UserError):  # a model without roles needs no clear adsorbate
                return with_roles(structure, "geometry", self.adsorbate)
        return structure

    def contents(self) -> Iterator[bytes]:
        indices = self.selected()
        collection = self.collection
        yield repr((self.adsorbate, bool(self._oc20_references))).encode()
        if len(indices) <= FINGERPRINT_SAMPLES or all(map(collection.in_memory, indices.tolist())):
            yield from self._bytes_of(indices.tolist())
        else:
            yield from self._bytes_of(evenly_spaced(indices, 2_000))
            yield from collection.file_digests()

    def _bytes_of(self, indices: list[int]) -> Iterator[bytes]:
        for index in indices:
            with suppress(UserError):  # a damaged record is named where it is needed
                yield structure_bytes(self.collection[index])

    def start_heights(self) -> dict[str, list[float]]:
        return measure_heights(map(self.example, evenly_spaced(self.selected(), HEIGHT_SAMPLES)))

    def domain(self) -> dict[str, Any]:
        if self.target != "energy":
            return {}
        limit = DOMAIN_SAMPLES // 4 if self.skips_bad_records else DOMAIN_SAMPLES
        return describe_domain(map(self.example, evenly_spaced(self.selected(), limit)), self.rule)

    @cached_property
    def skips_bad_records(self) -> bool:
        return self.collection.records_on_disk() > CHECKED_IN_FULL

    def cost(self, index: int) -> float:
        return self.collection.cost(index)

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        if target == "energy" and not (self.options.total_energies or self.options.oc20_ref):
            warn_if_total_energies(labels, self.options.name)
        shift, scale = super().fit_normalizer(labels, target)
        are_totals = (
            self.options.total_energies
            or self.options.oc20_ref
            or np.median(np.abs(labels)) > TOTAL_ENERGY_HINT
        )
        return 0.0 if self.options.additive and not are_totals else shift, scale

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        if epoch is None:
            return super().load_batch(indices, epoch)
        structures = [self.structure(index) for index in indices]
        noise = self.options.noisy_nodes
        if noise:
            # Seeded per sample, so that neither workers, ranks nor a resume change the noise.
            generators = [np.random.default_rng([self.seed, epoch, index]) for index in indices]
            structures = [
                perturb(s, noise.probability, noise.sigma, g)
                for s, g in zip(structures, generators, strict=True)
            ]
        batch = self.collate(structures, self.rule)
        batch.displacement = torch.from_numpy(
            np.concatenate([displacements(s) for s in structures])
        ).float()
        known = [moving_atoms(s) & (s.relaxed_positions is not None) for s in structures]
        batch.displacement_known = torch.from_numpy(np.concatenate(known))
        return batch


def _read_oc20_references(path: Path) -> dict[str, float]:
    """OC22's pickled table of the slab and gas energies that OC20's labels leave out."""
    try:
        with path.open("rb") as file:
            return dict(unpickle.load(file))
    except (pickle.UnpicklingError, EOFError, TypeError, ValueError) as error:
        raise UserError(f"oc20_ref: {path} is no plain table of energies ({error}).") from error
