"""From a config as written to one that is checked and complete, before any work starts."""

import importlib
import inspect
import logging
import sys
from pathlib import Path
from typing import Any

import torch
from e3nn.o3 import Irreps

from ..config.files import Config
from ..config.schema import Sections, metric_name, schema_of, validated
from ..config.splits import split_settings
from ..config.stock_keys import translated
from ..config.transforms import Transforms
from ..data import oc20
from ..data.files import find_files
from ..errors import UserError, nearest, one_line
from ..storage.checkpoint import Checkpoint
from ..storage.locations import data_path
from ..tasks.dataset import TaskDataset
from ..tasks.soap import SOAP
from ..tasks.statistics import read_references
from .host import load_host

log = logging.getLogger(__name__)
SPLITS_NEEDED = {"train": ("train", "val", "test"), "validate": ("val",), "predict": ("test",)}
_SPEED_ONLY_KEYS = ("edge_frames", "compile", "kernels", "otf_graph")


def checked_config(written: Config, mode: str, folder: Path, checkpoint: Checkpoint | None = None) -> Config:
    """`folder` is the config file's; data paths and imports are also looked for there."""
    written = translated(written)
    config = validated(Sections, written).model_dump(exclude_none=True)
    config["model"], config["config_folder"] = dict(written["model"]), str(folder.absolute())
    import_adapters(config)
    if config["model"].get("name") == "segnn":
        saved = {"roles": "geometry"} if checkpoint is None else checkpoint["config"]["model"]
        config["model"].setdefault("roles", saved.get("roles", "legacy"))
    config["model"] = _checked_model(config["model"])
    if checkpoint is not None:
        config["model"] = _model_of_checkpoint(config["model"], checkpoint)
    _check_targets(config)
    _check_optimizer(config["optim"])
    if mode == "run-relaxations":
        config["dataset"] = {"relax": _checked_relaxation(config, folder, checkpoint)}
        return config
    config["dataset"] = _checked_datasets(written["dataset"], mode, folder, config)
    _check_transforms(config)
    _warn_of_idle_keys(written, config)
    return config


def _check_transforms(config: Config) -> None:
    transforms = config["dataset"].get("train", {}).get("transforms", {})
    references = dict(transforms.get("element_references", {}))
    names = [*transforms.get("normalizer", {}), *references.pop("fit", {}).get("targets", []), *references]
    for name in set(names) - {"fit", "file", *config["outputs"]}:
        raise UserError(f"dataset.train.transforms names {name!r}, which is not in outputs.")


def _warn_of_idle_keys(written: Config, config: Config) -> None:
    """Keys that an included config may have set, and that another key overrules."""
    model, schedule = written["model"], config["optim"].get("schedule", {})
    if schedule.get("milestones") and schedule["kind"] != "step":
        log.warning("optim.schedule.milestones has no effect with kind: %s; set it to [].", schedule["kind"])
    if model.get("name") == "segnn" and model.get("otf_graph") is False:
        log.warning("model.otf_graph=false has no effect: graphs are always built by the model's cutoff.")
    hidden = model.get("name") == "segnn" and model.get("irreps_hidden")
    if hidden and model.get("l_features", Irreps(hidden).lmax) != Irreps(hidden).lmax:
        log.warning("model.l_features has no effect beside model.irreps_hidden; set that to null.")


def import_adapters(config: Config) -> None:
    for name in config["imports"]:
        sys.path += [folder for folder in [config["config_folder"]] if folder not in sys.path]
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise UserError(f"imports: cannot import {name}: {one_line(error)}") from error


def _is_fairchems(constructor: type) -> bool:
    return constructor.__module__.startswith("fairchem")


def _checked_model(section: Config) -> Config:
    """With every default filled in, so that a checkpoint never depends on a later version's defaults."""
    settings = dict(section)
    if "name" not in settings:
        raise UserError("the key model.name is missing.")
    name = str(settings.pop("name"))
    constructor = load_host().registered("model", name)
    ours = not _is_fairchems(constructor)
    settings = validated(schema_of(constructor, typed=ours), settings, "model").model_dump(exclude_unset=not ours)
    try:
        constructor(**settings)
    except ValueError as error:
        raise UserError(f"model: {one_line(error)}.") from error
    return {"name": name, **settings}


def _model_of_checkpoint(configured: Config, checkpoint: Checkpoint) -> Config:
    """Weights mean something only under the settings that they were trained with."""
    saved = checkpoint["config"]["model"]
    if saved.get("name") != configured["name"]:
        raise UserError(f"the checkpoint holds a {saved.get('name')!r} model, but the config a {configured['name']!r}.")
    if _is_fairchems(load_host().registered("model", configured["name"])):
        return configured  # some of their settings name files that fairchem would unpickle
    saved = _checked_model({**saved, **{key: configured[key] for key in _SPEED_ONLY_KEYS if key in configured}})
    if differences := [f"{key}={value}" for key, value in saved.items() if configured.get(key) != value]:
        log.warning("using the checkpoint's model settings, not the config's: %s", ", ".join(differences))
    return saved


def _check_targets(config: Config) -> None:
    evaluation, outputs = config["evaluation_metrics"], config["outputs"]
    for name in [*(target for loss in config["loss_functions"] for target in loss), *evaluation["metrics"]]:
        if name not in outputs and name != "misc":
            raise UserError(f"a loss or metric is set for {name!r}, which is not in outputs; {nearest(name, outputs)}")
    if (target := config["model"].get("target")) is not None and target not in outputs:
        raise UserError(f"the model predicts {target!r}, but outputs lists {', '.join(outputs)}.")
    for name in (name for name, output in outputs.items() if output["level"] == "system"):
        if outputs[name]["train_on_free_atoms"] or outputs[name]["eval_on_free_atoms"]:
            raise UserError(f"outputs.{name} is one value per system, so it cannot be limited to free atoms.")
    for target, fns in evaluation["metrics"].items():
        joint = "energy_forces_within_threshold" in fns
        if (joint and not {"energy", "forces"} <= outputs.keys()) or (target == "misc" and (len(fns) > 1 or not joint)):
            raise UserError("energy_forces_within_threshold needs both in outputs, and is the only metric of misc.")
    names = [metric_name(target, fn) for target, fns in evaluation["metrics"].items() for fn in fns]
    primary = evaluation.setdefault("primary_metric", next(iter(names), ""))
    if primary not in names:
        raise UserError(f"evaluation_metrics.primary_metric {primary!r} is not computed; {nearest(primary, names)}")


def _check_optimizer(optim: Config) -> None:
    classes = {name: cls for name, cls in vars(torch.optim).items() if inspect.isclass(cls) and name != "Optimizer"}
    classes["SOAP"] = SOAP
    if optim["optimizer"] not in classes:
        raise UserError(f"unknown optim.optimizer {optim['optimizer']!r}; {nearest(optim['optimizer'], classes)}")
    constructor: Any = classes[optim["optimizer"]]
    valid = set(inspect.signature(constructor).parameters) - {"params", "lr", "shapes"}
    for key in optim["optimizer_params"].keys() - valid:
        raise UserError(f"unknown key optim.optimizer_params.{key}; {nearest(key, valid)}")
    try:
        constructor([torch.zeros(1, requires_grad=True)], lr=optim["lr_initial"], **optim["optimizer_params"])
    except (TypeError, ValueError) as error:
        raise UserError(f"optim.optimizer_params: {one_line(error)}.") from error


def _checked_relaxation(config: Config, folder: Path, checkpoint: Checkpoint | None) -> Config:
    if checkpoint is not None and not config["model"].get("forces"):
        raise UserError("--mode run-relaxations needs a checkpoint with forces; train one with configs/s2ef.")
    if (section := config["dataset"].get("relax")) is None:
        raise UserError("--mode run-relaxations needs structures: set --dataset.relax.src=PATH.")
    names = [section["src"]] if isinstance(section["src"], str) else section["src"]
    find_files(sources := [str(data_path(name, folder)) for name in names])
    return {**section, "src": sources}


def _checked_datasets(sections: Config, mode: str, folder: Path, config: Config) -> Config:
    for split, section in sections.items():
        if section and "src" not in section and split != "train":  # or a misspelt src would drop the split silently
            raise UserError(f"dataset.{split} has {', '.join(section)}, but no src; did you mean dataset.{split}.src?")
    splits, needed = split_settings(sections), SPLITS_NEEDED[mode]
    checked: Config = {}
    transforms = Transforms()
    for split, settings in splits.items():
        dataset = load_host().registered("dataset", str(settings["format"]))
        if not issubclass(dataset, TaskDataset):  # one of fairchem's, which checks its own keys
            checked[split] = settings
            continue
        options: Any = validated(dataset.Options, settings, f"dataset.{split}")
        for key in ("src", "labels", "oc20_ref"):
            if isinstance(given := vars(options).get(key), list):
                setattr(options, key, [str(data_path(name, folder)) for name in given])
            elif given:
                setattr(options, key, str(data_path(given, folder)))
        if split != "train" and options.transforms not in (Transforms(), transforms):
            raise UserError(f"dataset.{split}.transforms: labels are scaled as in dataset.train; set it there.")
        transforms = options.transforms.model_copy(deep=True) if split == "train" else transforms
        for entry in (
            (references.model_extra or {}).values() if (references := options.transforms.element_references) else ()
        ):
            entry.file = str(data_path(entry.file, folder))
            if mode == "train":
                read_references(Path(entry.file))
        source = Path(options.sources[0])
        if mode == "train" and split == "test" and oc20.split_of(source) and not source.exists():
            continue  # the shipped configs name a test set, but training does without
        if split in needed:
            dataset.check_config(options, config)
            dataset.check_source(options)
        checked[split] = options.model_dump(exclude_none=True)
    if needed[0] not in checked:
        raise UserError(f"--mode {mode} needs data: set --dataset.{needed[0]}.src=PATH.")
    return {split: settings for split, settings in checked.items() if split in needed}
