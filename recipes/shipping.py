"""What every shipped checkpoint needs."""

from typing import Any


def without_paths(config: dict[str, Any], data_format: str) -> dict[str, Any]:
    """With nothing of the machine that trained it, and a format that every installation knows."""
    command = {
        name: "" if name.endswith("_dir") else value for name, value in config["cmd"].items()
    }
    data = {"dataset": {"format": data_format, "src": ""}, "val_dataset": {}, "test_dataset": {}}
    return {**config, **data, "cmd": {**command, "commit": None}}
