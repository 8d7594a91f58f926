"""From checkpoints to a model, without fairchem and without importing anything that they name."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import torch

from ..errors import UserError, one_line
from ..storage.checkpoint import load_inference_weights, read_checkpoint
from .atoms import AtomsSEGNN
from .parts import load_installed_parts
from .scaling import Scaling
from .trained import Ensemble, Model, TrainedModule

ModelSource: TypeAlias = str | Path | TrainedModule | Sequence[str | Path | TrainedModule]

# Models by name. A host adds its registry, in which a user may have put a subclass of ours.
MODEL_TABLES: list[Mapping[str, Any]] = [{"segnn": AtomsSEGNN}]


@torch.inference_mode(False)
def load(
    sources: ModelSource, device: str | torch.device | None = None, dtype: Any = None
) -> TrainedModule:
    """A model of its own, in evaluation mode.

    A given module is copied, and keeps its device and dtype unless told.
    """
    listed = [sources] if isinstance(sources, str | os.PathLike | TrainedModule) else sources
    if not isinstance(listed, Iterable):
        raise _no_model(sources)
    members: list[Model] = []
    given_weight = None
    for source in listed:
        if isinstance(source, TrainedModule):
            members += [copy.deepcopy(member) for member in source.members]
            given_weight = next(source.parameters())
        elif isinstance(source, str | os.PathLike):
            members.append(read_model(Path(source)))
        else:
            raise _no_model(source)
    if not members:
        raise UserError("give at least one checkpoint.")
    if given_weight is not None:
        device = device or given_weight.device
        dtype = dtype or given_weight.dtype
    model = members[0] if len(members) == 1 else Ensemble(members)
    return model.to(_usable_device(device), _usable_dtype(dtype)).eval()


def _no_model(source: object) -> UserError:
    kind = type(source).__name__
    return UserError(f"expected a checkpoint's path or what load_model returns, not {kind}.")


def read_model(path: str | Path, **changes: Any) -> Model:
    """On the CPU and in float32. `changes` replace settings that do not touch the weights."""
    checkpoint = read_checkpoint(path)
    settings = dict(checkpoint["config"]["model"])
    constructor = _model_class(settings.pop("name", None), path)
    if settings.get("compile"):  # which would only give a warning
        settings["compile"] = False
    try:
        with torch.random.fork_rng(devices=[]):
            # loading must not shift the caller's random numbers
            network = constructor(**{**settings, **changes}).to("cpu", torch.float32)
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    except (TypeError, ValueError) as error:
        raise UserError(
            f"{path} has model settings that this version cannot use: {one_line(error)}"
        ) from error
    load_inference_weights(network, checkpoint)
    network.drop_idle_refinements()
    scaling = Scaling.of_checkpoint(
        checkpoint, list(network.predicts), network.forces == "gradient"
    )
    training_data = dict(checkpoint.get("segnn_ocp", {}))
    if "elements" not in training_data:  # fairchem's own trainer records none
        references = torch.stack([scaling[name].references for name in network.predicts])
        training_data["elements"] = references.any(0).nonzero().flatten().tolist()
    return Model(network, scaling, training_data).eval()


def _model_class(name: Any, path: str | Path) -> type[AtomsSEGNN]:
    if not any(name in table for table in MODEL_TABLES):
        load_installed_parts()
    registered = next((table[name] for table in MODEL_TABLES if name in table), None)
    if isinstance(registered, type) and issubclass(registered, AtomsSEGNN):
        return registered
    problem = (
        f"{path} holds a {name!r} model, not a 'segnn' for atoms; use --mode predict with its "
        "config."
    )
    if registered is None:
        problem += (
            "\nIf it derives from that, supply the file that registers it with --import FILE."
        )
    raise UserError(problem)


def _usable_device(name: str | torch.device | None) -> torch.device:
    best = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=name or best).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise UserError(f"cannot use device {name!r}: {one_line(error)}") from error


def _usable_dtype(dtype: Any) -> torch.dtype:
    name = str(dtype or "float32").removeprefix("torch.")
    if name not in ("float32", "float64"):
        raise UserError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
    return getattr(torch, name)
