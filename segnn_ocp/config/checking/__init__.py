"""From a config as written to one that is checked and complete, before any work starts."""

from pathlib import Path

from ...errors import UserError
from ...models.imports import import_users_code, located
from ...storage.checkpoint import Checkpoint
from ..files import Config
from ..schema import Sections, validated
from ..stock_keys import translated
from ..targets import rename_energy, with_targets_spread
from .catalogue import Catalogue
from .datasets import SPLITS_NEEDED, check_transforms, checked_datasets, checked_relaxation
from .model import checked_model, warn_of_idle_keys, with_configured_targets, with_two_way_messages
from .training import check_optimizer, check_outputs

__all__ = ["SPLITS_NEEDED", "checked_config", "import_adapters"]


def checked_config(
    written: Config, mode: str, folder: Path, checkpoint: Checkpoint | None, catalogue: Catalogue
) -> Config:
    """`folder` is the config file's; data paths and imports are also looked for there."""
    saved_model = None if checkpoint is None else checkpoint["config"]["model"]
    written = with_targets_spread(translated(written), saved_model)
    if isinstance(written.get("imports"), str):
        written["imports"] = [written["imports"]]
    config = validated(Sections, written).model_dump(exclude_none=True)
    config["config_folder"] = str(folder.absolute())
    config["imports"] = [located(name, folder) for name in config["imports"]]
    import_adapters(config)
    starts_anew = mode == "train" and "optimizer" not in (checkpoint or ())
    if saved_model and starts_anew:
        saved_model = with_two_way_messages(saved_model, written["model"])
        saved_model = with_configured_targets(saved_model, written["model"])
    config["model"], model = checked_model(written["model"], saved_model, catalogue)
    target = config["model"].get("target")
    if target and target not in config["outputs"] and "energy" in config["outputs"]:
        rename_energy(config, target)
    check_outputs(config, model)
    check_optimizer(config["optim"], catalogue)
    if mode == "run-relaxations":
        if checkpoint is not None and not getattr(model, "forces", None):
            raise UserError(
                "--mode run-relaxations needs a checkpoint with forces; train one with "
                "configs/s2ef."
            )
        config["dataset"] = {"relax": checked_relaxation(config, folder)}
        return config
    config["dataset"] = checked_datasets(written["dataset"], mode, folder, config, catalogue)
    check_transforms(config)
    warn_of_idle_keys(written["model"], model)
    return config


def import_adapters(config: Config) -> None:
    import_users_code(config["imports"], Path(config["config_folder"]))
