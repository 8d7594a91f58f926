"""The section `model`, checked by building the model."""

import inspect
import logging
from contextlib import suppress
from typing import Any

from e3nn.o3 import Irreps
from torch import nn

from ...errors import UserError, one_line
from ...models.atoms import AtomsSEGNN
from ..files import Config
from ..schema import schema_of, validated
from .catalogue import Catalogue

log = logging.getLogger(__name__)

_SPEED_ONLY_KEYS = ("edge_frames", "compile", "kernels", "otf_graph")
_TWO_WAY_KEYS = ("one_way", "adsorbate_reach", "adsorbate_weight", "relaxed_position_head")


def checked_model(
    section: Config, saved: Config | None, catalogue: Catalogue
) -> tuple[Config, nn.Module]:
    """The complete section, and a model built from it.

    `saved` is that of the checkpoint, if there is one.
    """
    if "name" not in section:
        raise UserError("the key model.name is missing.")
    name = str(section["name"])
    constructor = catalogue.registered("model", name)
    settings = _complete(constructor, _without_unwanted_reach(section))
    if saved is not None and saved.get("name") != name:
        raise UserError(
            f"the checkpoint holds a {saved.get('name')!r} model, but the config a {name!r}."
        )
    if saved is None or _is_fairchems(constructor):
        # some of their settings name files that fairchem would unpickle
        model = _built(constructor, settings)
        if "roles" not in section:
            settings, model = _with_present_roles(constructor, settings, model)
    else:
        settings = _of_checkpoint(constructor, settings, saved, states_roles="roles" in section)
        model = _built(constructor, settings)
    return {"name": name, **settings}, model


def with_two_way_messages(saved: Config, section: Config) -> Config:
    """The settings under which a one-way model is fine-tuned, if the config says `one_way: false`.

    A support that hears its adsorbate can learn how it relaxes, which teaches much more from a few
    structures.
    """
    if not (saved.get("one_way") and section.get("one_way") is False):
        return saved
    return saved | {key: section[key] for key in _TWO_WAY_KEYS if key in section}


def with_configured_targets(saved: Config, section: Config) -> Config:
    """A fine-tuning may learn other targets than its checkpoint has."""
    return {**saved, "targets": section["targets"]} if section.get("targets") else saved


def _without_unwanted_reach(section: Config) -> Config:
    """A config that turns a recipe's roles off with these three keys is meant for structures with
    no adsorbate.
    """
    no_roles = {"tag_embedding": False, "adsorbate_weight": 1, "skip_subsurface": False}
    if not (
        section.get("adsorbate_reach")
        and all(section.get(key) == value for key, value in no_roles.items())
    ):
        return section
    log.warning(
        "model: %s turn the roles off, so the model averages over all atoms and has no "
        "adsorbate_reach.",
        ", ".join(no_roles),
    )
    return {**section, "adsorbate_reach": None, "pooling": "mean", "readout": "pooled"}


def _is_fairchems(constructor: type) -> bool:
    return constructor.__module__.startswith("fairchem")


def _complete(constructor: type, section: Config) -> Config:
    """With the defaults filled in, so that a checkpoint never depends on those of a later version.

    Those of a base class are left to the subclass, which may pass its own.
    """
    ours = not _is_fairchems(constructor)
    given = {key: value for key, value in section.items() if key != "name"}
    settings = validated(schema_of(constructor, typed=ours), given, "model").model_dump()
    own_keys = inspect.signature(constructor).parameters if ours else ()
    return {key: value for key, value in settings.items() if key in given or key in own_keys}


def _built(constructor: Any, settings: Config) -> nn.Module:
    try:
        return constructor(**settings)
    except UserError as error:
        raise UserError(f"model: {error}") from error
    except (TypeError, ValueError) as error:
        raise UserError(f"model: {one_line(error)}.") from error


def _with_present_roles(
    constructor: type, settings: Config, model: nn.Module
) -> tuple[Config, nn.Module]:
    """`AtomsSEGNN` defaults to the roles of checkpoints that lack the key, under whatever name it
    is registered.
    """
    if not _with_legacy_roles(model):
        return settings, model
    present = {**settings, "roles": "geometry"}
    if constructor is AtomsSEGNN:  # no need to build it again
        return present, model
    with suppress(UserError):
        rebuilt = _built(constructor, present)
        if not _with_legacy_roles(rebuilt):
            return present, rebuilt
    if any(part.input_rule.needs_tags for part in _with_legacy_roles(model)):
        log.warning(
            '%s uses the legacy roles; pass roles="geometry" to its AtomsSEGNN.',
            constructor.__name__,
        )
    return settings, model


def _with_legacy_roles(model: nn.Module) -> list[AtomsSEGNN]:
    return [
        part
        for part in model.modules()
        if isinstance(part, AtomsSEGNN) and part.input_rule.roles == "legacy"
    ]


def _of_checkpoint(
    constructor: type, configured: Config, saved: Config, states_roles: bool
) -> Config:
    """Weights mean something only under the settings that they were trained with."""
    speed = {key: configured[key] for key in _SPEED_ONLY_KEYS if key in configured}
    settings = _complete(constructor, {**saved, **speed})
    if "targets" in configured and (configured["targets"] or {}) != (settings.get("targets") or {}):
        raise UserError(
            "targets differs from what the checkpoint has learned, which is "
            f"{settings.get('targets')}. Only a fine-tuning of a best_checkpoint.pt can change it."
        )
    unstated = {"fitted"} if states_roles else {"fitted", "roles"}
    differing = [
        key for key in settings if configured.get(key) != settings[key] and key not in unstated
    ]
    if differing:
        taken = ", ".join(f"{key}={settings[key]}" for key in differing)
        log.warning("using the checkpoint's model settings, not the config's: %s", taken)
    return settings


def warn_of_idle_keys(section: Config, model: nn.Module) -> None:
    """Keys that an included config may have set, and that another key overrules."""
    if not isinstance(model, AtomsSEGNN):
        return
    if section.get("otf_graph") is False:
        log.warning(
            "model.otf_graph=false has no effect: graphs are always built by the model's cutoff."
        )
    if section.get("refinements") and model.position_head is None:
        log.warning("model.refinements has no effect without a relaxed_position_head; set it to 0.")
    hidden = section.get("irreps_hidden")
    if hidden and section.get("l_features", Irreps(hidden).lmax) != Irreps(hidden).lmax:
        log.warning("model.l_features has no effect beside model.irreps_hidden; set that to null.")
