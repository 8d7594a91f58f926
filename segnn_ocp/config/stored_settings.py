"""The rule for a resume: a run keeps its stored settings, apart from those that the user has typed
or edited.
"""

import copy
import glob
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..storage.checkpoint import Checkpoint
from ..storage.locations import data_path
from .files import Config, with_overrides
from .origin import leaves
from .schema import Optim
from .splits import split_settings
from .stock_keys import our_key, translated

_OF_THE_LOSS = ("outputs", "loss_functions", "evaluation_metrics")
_STORED_SECTIONS = (*_OF_THE_LOSS, "optim", "dataset", "seed")
_STEP_SCHEDULE = {
    f"optim.{key}" for key in ("lr_milestones", "lr_gamma", "warmup_steps", "warmup_factor")
}
_OF_TRAINING = ("noisy_nodes", "transforms", "holdout", "group_by", "folds", "fold")
_MISSING = object()


def with_stored_settings(
    written: Config, checkpoint: Checkpoint, chosen: Iterable[str], folder: Path
) -> Config:
    """`chosen` has the dotted keys that count as they are written now.

    The model's are always the checkpoint's.
    """
    current = translated(written)
    saved = checkpoint["config"]
    keys = _with_dependent_keys({our_key(key) for key in chosen}, current, saved)
    config = copy.deepcopy(
        {**current, **{name: saved[name] for name in _OF_THE_LOSS if name in saved}}
    )
    config["optim"] = _stored_optim(checkpoint)
    config["seed"] = saved.get("cmd", {}).get("seed") or 0
    if "segnn_ocp" in checkpoint and isinstance(current.get("dataset"), dict):
        config["dataset"] = _stored_datasets(saved, current["dataset"], keys, folder)
    for key in sorted(keys):
        if key.split(".")[0] in _STORED_SECTIONS:
            config = _with_value(config, key, _value_at(current, key))
    return config


def kept_settings(written: Config, resumed: Config) -> list[str]:
    """For a message: where the resumed run differs from the config as it reads now."""
    current = translated(written)
    kept = []
    for section in (
        "optim",
        "loss_functions",
        "dataset.train.noisy_nodes",
        "dataset.train.holdout",
        "seed",
    ):
        for key, value in leaves(_value_at(current, section), section).items():
            stored = _value_at(resumed, key)
            if value not in (_MISSING, None) and not _covers(stored, value) and stored != 0:
                kept.append(
                    f"{key}={None if stored is _MISSING else stored} (the config has {value})"
                )
    return kept


def _covers(stored: Any, written: Any) -> bool:
    """Whether they are equal, but for defaults that were filled in."""
    if isinstance(stored, dict) and isinstance(written, dict):
        return all(_covers(stored.get(key), value) for key, value in written.items())
    if isinstance(stored, list) and isinstance(written, list):
        return (
            len(stored) >= len(written) > 0 and all(map(_covers, stored, written))
        ) or stored == written
    return bool(stored == written)


def _with_dependent_keys(keys: set[str], current: Config, saved: Config) -> set[str]:
    """Some settings make sense only together."""
    if "optim.optimizer" in keys and _value_at(current, "optim.optimizer") != saved["optim"].get(
        "optimizer"
    ):
        keys.add("optim.optimizer_params")
    has_step_schedule = "lr_milestones" in saved["optim"]
    changes_schedule = any(key.startswith("optim.schedule") for key in keys)
    if changes_schedule if has_step_schedule else keys & _STEP_SCHEDULE:
        keys |= {"optim.schedule", *_STEP_SCHEDULE}
    if any(key.split(".")[0] == "targets" and key.endswith(".weight") for key in keys):
        keys.add("loss_functions")
    return keys


def _stored_optim(checkpoint: Checkpoint) -> Config:
    """Without what the trainer had filled in."""
    optim = copy.deepcopy(
        {
            key: value
            for key, value in checkpoint["config"]["optim"].items()
            if key in Optim.model_fields
        }
    )
    steps_per_epoch = checkpoint.get("segnn_ocp", {}).get("steps_per_epoch")
    if (
        not steps_per_epoch
        or optim.get("eval_every") == optim.get("eval_every_epochs", 1) * steps_per_epoch
    ):
        optim.pop("eval_every", None)
    if optim.get("optimizer_params", {}).get("fused"):
        del optim["optimizer_params"]["fused"]
    return optim


def _stored_datasets(saved: Config, current: Config, chosen: set[str], folder: Path) -> Config:
    """The format is never the checkpoint's to choose: some of fairchem's readers run code from
    their files.
    """
    stored = _without_bookkeeping(saved["dataset"])
    now = split_settings(current).get("train", {})
    if stored.get("format") != now.get("format", stored.get("format")) or not isinstance(
        current.get("train"), dict
    ):
        return current
    names_source = bool(chosen & {"dataset", "dataset.train", "dataset.train.src"})
    is_elsewhere = names_source and _paths(now.get("src"), folder) != _paths(stored["src"], folder)
    stored.pop("format")
    if "file" in str(stored.get("transforms")):
        # which may have moved, and the checkpoint holds its values
        stored["transforms"] = current["train"].get("transforms", {})
    if is_elsewhere or not _exists(stored["src"]):
        # how to read the files is then the config's business
        train = {key: value for key, value in current["train"].items() if key != "noisy_nodes"}
        of_training = {key: stored[key] for key in _OF_TRAINING if stored.get(key)}
        return {**current, "train": train | of_training}
    sections = {
        **current,
        "train": {**stored, **{key: now[key] for key in ["format"] if key in now}},
    }
    for split in ("val", "test"):
        section = _without_bookkeeping(saved.get(f"{split}_dataset") or {})
        is_cut_from_train = section.get("holdout") or section.get("fold")
        if not section or (is_cut_from_train and section["src"] == stored["src"]):
            sections.pop(split, None)
        elif _exists(section["src"]):
            differing = {
                key: value
                for key, value in section.items()
                if key in ("src", "first_n") or stored.get(key) != value
            }
            sections[split] = {
                key: value
                for key, value in differing.items()
                if key not in ("format", "transforms")
            }
    return sections


def _without_bookkeeping(section: Config) -> Config:
    return copy.deepcopy(
        {key: value for key, value in section.items() if key not in ("split", "use_train_settings")}
    )


def _paths(source: Any, folder: Path) -> list[Path]:
    return [
        data_path(str(name), folder).resolve()
        for name in (source if isinstance(source, list) else [source])
    ]


def _exists(source: str | list[str]) -> bool:
    return all(
        path.exists() or glob.glob(str(path), recursive=True) for path in _paths(source, Path())
    )


def _value_at(config: Any, key: str) -> Any:
    for part in key.split("."):
        if isinstance(config, list) and part.isdecimal() and int(part) < len(config):
            config = config[int(part)]
        elif isinstance(config, dict) and part in config:
            config = config[part]
        else:
            return _MISSING
    return config


def _with_value(config: Config, key: str, value: Any) -> Config:
    if value is not _MISSING:
        return with_overrides(config, {key: value})
    parent, _, last = key.rpartition(".")
    section = _value_at(config, parent) if parent else config
    if isinstance(section, dict):
        section.pop(last, None)
    return config
