"""`dataset.train.transforms`, in fairchem's form: how labels are shifted and scaled for
the model.
"""

from pydantic import ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from .strict import Strict


class Normalizer(Strict):
    mean: float = 0.0
    stdev: PositiveFloat | None = None
    rmsd: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _one_scale(self) -> "Normalizer":
        if self.stdev and self.rmsd not in (1.0, self.stdev):
            raise ValueError("give either stdev or rmsd")
        return self


class Fit(Strict):
    targets: list[str]
    batch_size: PositiveInt | None = None
    num_batches: PositiveInt | None = None
    num_workers: NonNegativeInt = 0  # changes no result

    @property
    def samples(self) -> int | None:
        return self.batch_size * self.num_batches if self.batch_size and self.num_batches else None


class ReferenceFile(Strict):
    file: str


class ElementReferences(Strict):
    """`fit`, or for each target its file."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, ReferenceFile] = Field(init=False)
    fit: Fit | None = None


class Transforms(Strict):
    normalizer: dict[str, Normalizer] | None = None
    element_references: ElementReferences | None = None
