"""The keys that a config may hold, and messages for those it may not."""

import inspect
from typing import Any, Literal, TypeVar, get_args, get_type_hints

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    create_model,
    model_validator,
)

from ..errors import UserError, nearest
from .schedule import Schedule
from .strict import Strict

Metric = Literal[
    "mae",
    "mse",
    "rmse",
    "per_atom_mae",
    "per_atom_mse",
    "forcesx_mae",
    "forcesy_mae",
    "forcesz_mae",
    "cosine_similarity",
    "magnitude_error",
    "energy_within_threshold",
    "energy_forces_within_threshold",
]
Model = TypeVar("Model", bound=BaseModel)


class Optim(Strict):
    batch_size: PositiveInt
    max_epochs: PositiveInt
    lr_initial: PositiveFloat
    eval_batch_size: PositiveInt | None = None
    num_workers: NonNegativeInt = 0
    optimizer: str = "AdamW"
    optimizer_params: dict[str, Any] = Field(default_factory=dict)
    schedule: Schedule | None = None
    clip_grad_norm: PositiveFloat | None = None
    ema_decay: float | None = Field(None, gt=0, lt=1)
    eval_every: PositiveInt | None = None
    eval_every_epochs: PositiveInt = 1
    early_stopping: PositiveInt | None = None
    checkpoint_every: PositiveInt | Literal[-1] | None = None
    relaxed_position_weight: list[NonNegativeFloat] | None = Field(None, min_length=2, max_length=2)
    freeze_layers: NonNegativeInt | None = None
    eval_amp: bool | None = None
    # always on, where sizes are known without reading
    load_balancing: Literal["atoms"] | None = None
    # fairchem's default schedule, in steps
    lr_milestones: list[NonNegativeInt] | None = None
    lr_gamma: PositiveFloat | None = None
    warmup_steps: PositiveInt | Literal[-1] | None = None
    warmup_factor: NonNegativeFloat | None = None

    @model_validator(mode="after")
    def _one_schedule(self) -> "Optim":
        given = [
            v is not None
            for v in (self.lr_milestones, self.lr_gamma, self.warmup_steps, self.warmup_factor)
        ]
        if any(given) and (self.schedule or not all(given)):
            raise ValueError(
                "give either schedule, or all of lr_milestones, lr_gamma, warmup_steps and "
                "warmup_factor"
            )
        if any(step < 100 for step in self.lr_milestones or []):
            raise ValueError(
                "fairchem's lr_milestones count steps and must be 100 or more; or use schedule"
            )
        return self


class Output(Strict):
    level: Literal["system", "atom"] = "system"
    shape: PositiveInt | None = None
    property: str | None = None  # fairchem's name for the head's output; ours has the target's own
    train_on_free_atoms: bool = False
    eval_on_free_atoms: bool = False
    prediction_dtype: Literal["float32"] = "float32"


class Loss(Strict):
    fn: Literal["mae", "mse", "l2mae", "l2norm", "per_atom_mae"]
    coefficient: PositiveFloat = 1.0
    reduction: Literal["mean", "sum"] = "mean"
    optional: bool | None = None


class Evaluation(Strict):
    metrics: dict[str, list[Metric]] = Field(min_length=1)
    primary_metric: str | None = None


class Logger(Strict):
    name: Literal["tensorboard", "wandb"]
    project: str | None = None
    entity: str | None = None
    group: str | None = None

    @model_validator(mode="after")
    def _only_for_wandb(self) -> "Logger":
        if self.name != "wandb" and (self.project or self.entity or self.group):
            raise ValueError("project, entity and group are for wandb")
        return self


class RelaxData(Strict):
    src: str | list[str]
    format: Literal["lmdb", "is2re"] = "is2re"
    first_n: PositiveInt | None = None


class Datasets(Strict):
    train: dict[str, Any]
    val: dict[str, Any] | None = None
    test: dict[str, Any] | None = None
    relax: RelaxData | None = None


class RelaxOptimizer(Strict):
    """The defaults are fairchem's."""

    name: Literal["lbfgs"] = "lbfgs"
    maxstep: PositiveFloat = 0.02
    memory: PositiveInt = 100
    damping: PositiveFloat = 1.2
    alpha: PositiveFloat = 100.0
    traj_dir: str | None = None


class Task(Strict):
    relaxation_steps: PositiveInt | None = None
    relaxation_fmax: PositiveFloat | None = None
    relax_opt: RelaxOptimizer | None = None
    relax_cell: bool | None = None
    write_pos: bool | None = None
    save_full_traj: bool | None = None
    num_relaxation_batches: PositiveInt | None = None
    description: str | None = None
    prediction_dtype: Literal["float32"] | None = None


class Sections(Strict):
    trainer: Literal["segnn", "ocp"] = "segnn"
    imports: list[str] = Field(default_factory=list)
    logger: Logger = Logger(name="tensorboard")
    seed: int = Field(0, ge=0, lt=2**32)
    task: Task = Task()
    dataset: Datasets
    model: dict[str, Any]
    outputs: dict[str, Output] = Field(min_length=1)
    loss_functions: list[dict[str, Loss]] = Field(min_length=1)
    evaluation_metrics: Evaluation
    optim: Optim
    slurm: dict[str, str | int | bool | list[str] | None] = Field(default_factory=dict)


def metric_name(target: str, metric: str) -> str:
    """By fairchem's rule."""
    return metric if target in metric or target == "misc" else f"{target}_{metric}"


def schema_of(constructor: type, typed: bool) -> type[BaseModel]:
    """A section whose keys are a class's keyword arguments.

    With `**kwargs` it has those of its base classes too, and any others if no base class says what
    they are.
    """
    fields: dict[str, Any] = {}
    takes_more = True
    for depth, initializer in enumerate(_initializers(constructor)):
        hints = get_type_hints(initializer) if typed else {}
        _self, *parameters = inspect.signature(initializer).parameters.values()
        for parameter in parameters:
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                # the subclass may supply what its base class requires
                missing = None if depth else ...
                default = missing if parameter.default is parameter.empty else parameter.default
                fields.setdefault(parameter.name, (hints.get(parameter.name, Any), default))
        takes_more = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        if not takes_more:
            break
    return create_model(constructor.__name__, __base__=_Open if takes_more else Strict, **fields)


class _Open(Strict):
    model_config = ConfigDict(extra="allow")


def _initializers(constructor: type) -> list[Any]:
    bases = [
        base
        for base in constructor.__mro__
        if base.__module__ not in ("builtins", "torch.nn.modules.module")
    ]
    return [vars(base)["__init__"] for base in bases if "__init__" in vars(base)]


def validated(schema: type[Model], section: Any, prefix: str = "") -> Model:
    try:
        return schema.model_validate(section)
    except ValidationError as failure:
        # A misspelt key also makes the right one missing; the misspelling says more.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    path = [str(part) for part in error["loc"]]
    key = ".".join(filter(None, [prefix, *path]))
    if error["type"] == "extra_forbidden":
        parent = key.removesuffix(path[-1])
        raise UserError(
            f"unknown key {key}; {nearest(path[-1], _keys_at(schema, path[:-1]), parent)}"
        )
    if error["type"] == "missing":
        raise UserError(f"the key {key} is missing.")
    problem = error["msg"].removeprefix("Value error, ")
    value = "" if isinstance(error["input"], dict) else f", not {error['input']!r}"
    raise UserError(f"{key}: {problem[0].lower()}{problem[1:]}{value}.")


def _keys_at(schema: type[BaseModel], path: list[str]) -> list[str]:
    for part in path:
        if part in schema.model_fields:
            schema = _model_inside(schema.model_fields[part].annotation) or schema
    return list(schema.model_fields)


def _model_inside(annotation: Any) -> type[BaseModel] | None:
    if (
        not get_args(annotation)
        and isinstance(annotation, type)
        and issubclass(annotation, BaseModel)
    ):
        return annotation
    return next(filter(None, map(_model_inside, get_args(annotation))), None)
