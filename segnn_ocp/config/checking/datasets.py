"""The section `dataset`: each split's options, paths and data."""

from pathlib import Path
from typing import Any

from ...data import oc20
from ...data.files import find_files
from ...data.references import read_references
from ...errors import UserError
from ...storage.locations import data_path
from ..files import Config
from ..schema import validated
from ..splits import split_settings
from ..transforms import Transforms
from .catalogue import Catalogue

SPLITS_NEEDED = {"train": ("train", "val", "test"), "validate": ("val",), "predict": ("test",)}
_PATH_KEYS = ("src", "labels", "oc20_ref", "slab")


def checked_datasets(
    sections: Config, mode: str, folder: Path, config: Config, catalogue: Catalogue
) -> Config:
    """The splits that this mode needs."""
    for split, section in sections.items():
        if section and "src" not in section and split != "train":
            # or a misspelt src would drop the split silently
            raise UserError(
                f"dataset.{split} has {', '.join(section)}, but no src; did you mean "
                f"dataset.{split}.src?"
            )
    _check_folds(sections, config, catalogue)
    needed = SPLITS_NEEDED[mode]
    checked = {}
    training_transforms = Transforms()
    for split, settings in split_settings(sections).items():
        dataset = catalogue.registered("dataset", str(settings["format"]))
        if not hasattr(dataset, "Options"):  # one of fairchem's, which checks its own keys
            checked[split] = settings
            continue
        if "targets" in (sections.get("train") or {}):
            settings["targets"] = sections["train"]["targets"]
        if dataset.takes_model_target:
            _set_target(settings, config["model"].get("target"))
        options: Any = validated(dataset.Options, settings, f"dataset.{split}")
        if split == "train":
            training_transforms = options.transforms.model_copy(deep=True)
        elif options.transforms not in (Transforms(), training_transforms):
            raise UserError(
                f"dataset.{split}.transforms: labels are scaled as in dataset.train; set it there."
            )
        _resolve_paths(options, folder, reads_references=mode == "train")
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


def _check_folds(sections: Config, config: Config, catalogue: Catalogue) -> None:
    for split in ("val", "test"):
        if (sections.get(split) or {}).keys() & {"fold", "folds"}:
            raise UserError(f"dataset.{split} has no folds; they are cut from dataset.train.")
    train = split_settings(sections).get("train", {})
    if not train.get("fold"):
        return
    options = getattr(catalogue.registered("dataset", str(train["format"])), "Options", None)
    if "fold" not in getattr(options, "model_fields", ()) or config["trainer"] != "segnn":
        raise UserError("--folds needs `trainer: segnn`, and the format is2re, s2ef or structures.")
    if sections.get("test"):
        raise UserError(
            "with --folds, each fold is the test split in turn; set --dataset.test=null."
        )


def _set_target(settings: Config, of_model: str | None) -> None:
    if of_model is None or (of_model == "energy" and not settings.get("target")):
        return
    if (settings.get("target") or of_model) != of_model:
        raise UserError(
            f"dataset.{settings['split']}.target is {settings['target']}, but model.target is "
            f"{of_model}."
        )
    settings["target"] = of_model


def _resolve_paths(options: Any, folder: Path, reads_references: bool) -> None:
    for key in _PATH_KEYS:
        given = vars(options).get(key)
        if isinstance(given, list):
            setattr(options, key, [str(data_path(name, folder)) for name in given])
        elif given:
            setattr(options, key, str(data_path(given, folder)))
    references = options.transforms.element_references
    if references:
        for entry in references.model_extra.values():
            entry.file = str(data_path(entry.file, folder))
            if reads_references:
                read_references(Path(entry.file))


def check_transforms(config: Config) -> None:
    transforms = config["dataset"].get("train", {}).get("transforms", {})
    references = dict(transforms.get("element_references", {}))
    names = [
        *transforms.get("normalizer", {}),
        *references.pop("fit", {}).get("targets", []),
        *references,
    ]
    if unknown := set(names) - {"fit", "file", *config["outputs"]}:
        raise UserError(
            f"dataset.train.transforms names {min(unknown)!r}, which is not in outputs."
        )


def checked_relaxation(config: Config, folder: Path) -> Config:
    section = config["dataset"].get("relax")
    if section is None:
        raise UserError("--mode run-relaxations needs structures: set --dataset.relax.src=PATH.")
    names = [section["src"]] if isinstance(section["src"], str) else section["src"]
    sources = [str(data_path(name, folder)) for name in names]
    find_files(sources)
    return {**section, "src": sources}
