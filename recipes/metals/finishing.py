"""From the trained networks to the file that ships: their committee, its domain and its card."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

from ase.data import atomic_numbers
from torch import Tensor

from segnn_ocp.models.loading import read_model
from segnn_ocp.storage.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from segnn_ocp.trust.card import Adsorbate
from segnn_ocp.trust.domain import describe_domain

from ..shipping import without_paths
from .dataset import constants_of, samples_of
from .interval import fitted_interval, held_out_cases
from .model import ModelOfSources
from .refitting import refit
from .samples import Sample, adsorbates_by_kind
from .sources import AUXILIARY, WITH_FEW_DATA
from .surfaces import MAIN_GROUP_METALS

NAME = "metals-2"
CREDIT = (
    "Trained on MamunHighT2019, HoffmannFramework2016, PengRole2020 and TangRevised2018 of "
    "Catalysis-Hub (CC BY 4.0), and on data under the MIT licence by Andersen et al. 2019, Deimel "
    "et al. 2020, the authors of WWL-GPR, Esterhuizen et al. 2020 and 2021, Lym et al. 2019, Xu "
    "and Kitchin 2014, Clausen et al. 2022 and Kavalsky et al. 2023. docs/metals.md has the "
    "references."
)
_WITH_COVERAGES = ("H", "C", "N", "O", "S", "CH", "CO", "NO")
_FEWEST_SURFACES = 5


def finish(networks: list[Path], data: Path, out: Path) -> None:
    checkpoint = committee_of([on_scale(read_checkpoint(path), data) for path in networks])
    write_checkpoint(out, checkpoint)
    known = checkpoint["segnn_ocp"]
    samples = samples_of(data, "train", read_model(out).model.input_rule)
    known["domain"] = _domain(samples)
    # With this card, the uncertainty of a prediction is the networks' disagreement.
    known["card"] = _card(samples, {}, widening=1.0, widest=math.inf)
    write_checkpoint(out, checkpoint)
    known["card"] = _card(samples, *fitted_interval(held_out_cases(out, data)))
    write_checkpoint(out, checkpoint)


def on_scale(checkpoint: Checkpoint, data: Path) -> Checkpoint:
    settings = {key: value for key, value in checkpoint["config"]["model"].items() if key != "name"}
    model = ModelOfSources(**settings)
    model.load_state_dict(checkpoint["state_dict"])
    refit(model, data)
    model.move_onto_scale(constants_of(data, model.input_rule))
    return {**checkpoint, "state_dict": model.state_dict()}


def committee_of(checkpoints: list[Checkpoint]) -> Checkpoint:
    """Without the sources' constants, and with nothing of the machine that it was trained on."""
    weights: dict[str, Tensor] = {}
    for number, checkpoint in enumerate(checkpoints):
        network = f"committee.further_networks.{number - 1}." if number else "network."
        for name, values in checkpoint["state_dict"].items():
            if name.startswith("network."):
                weights[network + name.removeprefix("network.")] = values
            elif name != "constants":
                weights[name.replace("members.0.", f"members.{number}.")] = values
    first = checkpoints[0]
    config = without_paths(first["config"], "is2re")
    config["model"] = {**config["model"], "committee": len(checkpoints)}
    known = {"elements": first["segnn_ocp"]["elements"], "medians": first["segnn_ocp"]["medians"]}
    return {**first, "state_dict": weights, "config": config, "segnn_ocp": known}


def _domain(samples: list[Sample]) -> dict[str, Any]:
    """Its spacing is that of the alloys, which sets the size of the cells that `screen` cuts."""
    examples = [s.example for s in samples if s.systems[0].adsorbates[0] not in AUXILIARY]
    alloys = [sample.example for sample in samples if sample.groups]
    spacing = describe_domain(alloys[:: 1 + len(alloys) // 200], None)["spacing"]
    return describe_domain(examples, None) | {"spacing": spacing}


def _rare_on(adsorbate: str, samples: list[Sample]) -> list[int]:
    """On a transition metal, a molecule follows the trends of the others. On these it does not."""
    surfaces: Counter[int] = Counter()
    for sample in samples:
        if any(adsorbate in system.adsorbates for system in sample.systems):
            surfaces.update(set(sample.example.numbers.tolist()))
    metals = [atomic_numbers[name] for name in MAIN_GROUP_METALS]
    return [metal for metal in metals if surfaces[metal] < _FEWEST_SURFACES]


def _card(
    samples: list[Sample], narrowest: dict[str, float], widening: float, widest: float
) -> dict[str, Any]:
    adsorbates = {
        kind: Adsorbate(
            name,
            narrowest.get(name, 0.0),
            has_few_data=name in WITH_FEW_DATA,
            has_coverages=name in _WITH_COVERAGES,
            rare_on=_rare_on(name, samples),
        )._asdict()
        for kind, name in adsorbates_by_kind().items()
        if name not in AUXILIARY
    }
    interval = {"widening": widening, "widest": widest}
    return {"name": NAME, "credit": CREDIT, "adsorbates": adsorbates, **interval}
