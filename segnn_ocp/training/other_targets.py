"""Fine-tuning a model on other targets than those that its checkpoint has learned."""

import logging
from dataclasses import replace

from torch import Tensor, nn

from ..data.formats.units import IN_EV
from ..errors import some
from ..models.atoms import AtomsSEGNN
from ..models.atoms.further import CHARGES, heads_for, rows_of
from ..models.targets import Target, checked_targets
from ..storage.checkpoint import Checkpoint

log = logging.getLogger(__name__)


def with_targets_of(model: nn.Module, checkpoint: Checkpoint) -> Checkpoint:
    """The checkpoint as if it had the model's targets.

    A target of the same name and kind keeps its head, and any other has the model's new one.
    """
    saved = checked_targets(checkpoint["config"]["model"].get("targets"))
    if not isinstance(model, AtomsSEGNN) or saved == model.targets:
        return checkpoint
    kept = [
        name
        for name, target in model.targets.items()
        if name in saved and replace(saved[name], unit=target.unit) == target
    ]
    if new := [name for name in model.targets if name not in kept]:
        log.info("The checkpoint has not learned %s in this form.", some(new, 12))
    factors = {name: _unit_factor(saved[name], model.targets[name]) for name in kept}

    def converted(by_target: dict, keys: tuple[str, ...] = ()) -> dict:
        """Without the targets whose numbers are of no use, and with `keys` in the new units."""
        usable = {n: entry for n, entry in by_target.items() if n not in saved or factors.get(n)}
        for name in usable.keys() & factors.keys() if keys else ():
            usable[name] = {key: usable[name][key] * factors[name] for key in keys}
        return usable

    known = checkpoint.get("segnn_ocp", {})
    medians = converted(known.get("medians", {}))
    return {
        **checkpoint,
        "state_dict": _weights(model, checkpoint["state_dict"], saved, kept),
        "normalizers": converted(checkpoint["normalizers"], ("mean", "rmsd")),
        "elementrefs": converted(checkpoint.get("elementrefs") or {}, ("element_references",)),
        "segnn_ocp": {
            **known,
            "compositions": converted(known.get("compositions", {})),
            "medians": {name: value * (factors.get(name) or 1) for name, value in medians.items()},
        },
    }


def _unit_factor(before: Target, now: Target) -> float | None:
    """None if there is no telling; the scale is then fitted to the new labels."""
    if before.unit == now.unit:
        return 1.0
    sizes = {unit.lower(): size for unit, size in IN_EV.items()}
    if sizes.keys() >= {before.unit.lower(), now.unit.lower()}:
        return sizes[before.unit.lower()] / sizes[now.unit.lower()]
    return None


def _weights(
    model: AtomsSEGNN, stored: dict[str, Tensor], saved: dict[str, Target], kept: list[str]
) -> dict[str, Tensor]:
    rows_before = rows_of(heads_for(saved))
    rows_now = rows_of(heads_for(model.targets))
    heads = {CHARGES, *(f"of_{name}" for name in kept)} & rows_before.keys() & rows_now.keys()
    weights = {name: values.cpu().clone() for name, values in model.state_dict().items()}
    for name in weights.keys() & stored.keys():
        module, part, *_ = *name.split("."), ""
        if module == "shared_head" and part != "hidden":
            for head in (head for head in heads if part in rows_now[head]):
                weights[name][rows_now[head][part]] = stored[name][rows_before[head][part]]
        elif module != "heads" or part in heads:
            weights[name] = stored[name]
    return weights
