"""How `dataset.val` and `dataset.test` inherit from `dataset.train`."""

from typing import Any

_NOT_INHERITED = ("src", "first_n", "holdout", "noisy_nodes", "folds", "fold")
# fairchem's readers for these unpickle without restriction, so ours stands in for them.
_LMDB_FORMATS = (None, "lmdb", "single_point_lmdb", "oc22_lmdb")


def split_settings(sections: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Complete settings for each split that has data.

    Without a `val`, `train.holdout` makes one. `train.fold` makes the `test`.
    """
    train = sections.get("train") or {}
    inherited = {key: value for key, value in train.items() if key not in _NOT_INHERITED}
    splits = {}
    for split in ("train", "val", "test"):
        section = sections.get(split) or {}
        if section.get("src") is None:
            continue
        settings = {**(inherited if section.get("use_train_settings", True) else {}), **section}
        settings.update(split=split, use_train_settings=False)
        if settings.get("format") == "oc22_lmdb":
            settings["total_energies"] = True
        if settings.get("format") in _LMDB_FORMATS:
            settings["format"] = (
                "s2ef" if "forces" in (settings.get("key_mapping") or {}).values() else "is2re"
            )
        splits[split] = settings
    if "train" in splits and train.get("fold") and "test" not in splits:
        of_fold = {key: value for key, value in splits["train"].items() if key != "noisy_nodes"}
        splits["test"] = {**of_fold, "split": "test", "holdout": 0.0}
    if "train" in splits and splits["train"].get("holdout"):
        if "val" not in splits:
            splits["val"] = {**splits["train"], "split": "val"}
        elif not splits["val"].get("holdout"):
            splits["train"]["holdout"] = 0.0
    return splits
