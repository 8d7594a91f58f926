"""The `structures` data format: any structures as they stand, labelled only by the config's
`targets`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pydantic import Field

from ..data.collection import Collection
from ..data.files import find_files
from ..data.properties import EveryFrame
from ..errors import UserError
from ..structures.structure import Structure
from .folds import GroupedDataset, GroupOptions
from .structures import structure_bytes


class PropertiesOptions(GroupOptions):
    src: str | list[str] = Field(min_length=1)  # type: ignore[assignment]


class PropertiesDataset(GroupedDataset):
    Options = PropertiesOptions
    flags_molecules = True

    @classmethod
    def check_source(cls, options: PropertiesOptions) -> None:
        try:
            find_files(options.sources)
        except UserError as error:
            raise UserError(
                f"{error} Give labelled structures as --dataset.{options.split}.src=PATH."
            ) from error

    @classmethod
    def check_config(cls, options: PropertiesOptions, config: dict[str, Any]) -> None:
        if config["outputs"].keys() != (options.targets or {}).keys():
            raise UserError(
                "the format structures learns only what `targets` describes; set model.target to "
                "null."
            )

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self.collection = Collection(self.options.sources, EveryFrame())
        self.num_samples = len(self.collection)

    def structure(self, index: int) -> Structure:
        structure = replace(self.collection[index], label=None)
        return self.rule.with_roles(structure) if self.rule else structure

    def contents(self) -> Iterator[bytes]:
        return (structure_bytes(self.collection[index]) for index in self.selected().tolist())

    def cost(self, index: int) -> float:
        return self.collection.cost(index)
