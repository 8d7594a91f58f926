"""OC20's four-split evaluation table, and the file that its leaderboard takes."""

import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..console import progress
from ..data import oc20
from ..data.collection import Collection
from ..data.labels import TOTAL_ENERGY_HINT, Labeller
from ..errors import DataWarning, UserError, some
from ..inference.predictor import Prediction, Predictor
from ..inference.relaxation import Settings, relax
from ..storage.atomic import write_arrays
from ..structures.structure import Structure

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_AT_ONCE = 512
_TOLERATED_SHARE = 0.01
THRESHOLD = 0.02  # eV
LEADERBOARD = "https://huggingface.co/spaces/facebook/fairchem_leaderboard"
TITLES = dict(
    zip((*oc20.DOMAINS, "mean"), ("ID", "OOD Ads", "OOD Cat", "OOD Both", "Mean"), strict=True)
)
Scores = dict[str, dict[str, float]]

# Brandstetter et al. 2022, Appendix C: SEGNN with l = 1/1 and 5 Å on the validation splits.
PUBLISHED = {
    "energy_mae": (0.5310, 0.6432, 0.5341, 0.5777),
    "energy_within_threshold": (0.0532, 0.0280, 0.0489, 0.0309),
}


def open_splits(kind: str, given: dict[str, str | None]) -> dict[str, Collection]:
    """The four `val` or `test` splits, from the given paths or else the official places."""
    splits = {}
    for domain in oc20.DOMAINS:
        official = oc20.split_path(f"{kind}_{domain}")
        if given.get(domain) is None and not official.exists():
            raise UserError(
                f"{official} does not exist. Run `segnn-ocp download oc20 --splits {kind}`, "
                f"or give --{domain.replace('_', '-')} PATH."
            )
        splits[domain] = Collection([given.get(domain) or str(official)], Labeller())
    return splits


def _predictions(predictor: Predictor, domain: str, split: Collection) -> Iterator[Prediction]:
    if predictor.target != "energy":
        raise UserError(f"the checkpoint predicts {some(predictor.targets)}, not an IS2RE energy.")
    predictions = _even_if_refused(predictor, split)
    refusals = []
    for prediction, refusal in progress(predictions, TITLES[domain], "systems", len(split)):
        refusals += [refusal] if refusal else []
        if len(refusals) > max(_TOLERATED_SHARE * len(split), 1):
            raise UserError(
                f"too many systems of the {domain} split cannot be predicted. The first is "
                f"{refusals[0]}"
            )
        yield prediction
    for refusal in refusals:
        log.warning(
            "the training data's median stands in for the energy of %s",
            " ".join(str(refusal).split()),
        )


def _even_if_refused(
    predictor: Predictor, split: Collection
) -> Iterator[tuple[Prediction, UserError | None]]:
    """The leaderboard needs an energy for every id.

    Only a record too damaged to have an id ends the work.
    """

    def predict(structures: list[Structure]) -> list[tuple[Prediction, UserError | None]]:
        try:
            predictions = (
                _after_relaxing(predictor, structures)
                if predictor.has_forces
                else predictor.predict(structures)
            )
            return [(prediction, None) for prediction in predictions]
        except UserError as error:
            if len(structures) > 1:
                return predict(structures[: len(structures) // 2]) + predict(
                    structures[len(structures) // 2 :]
                )
            median = (
                predictor.members[0]
                .training_data.get("medians", {})
                .get("energy", oc20.MEAN_ENERGY)
            )
            return [(Prediction(structures[0], median, 0.0, None), error)]

    for start in range(0, len(split), _AT_ONCE):
        yield from predict(
            [split[index] for index in range(start, min(start + _AT_ONCE, len(split)))]
        )


def _after_relaxing(predictor: Predictor, structures: list[Structure]) -> Iterator[Prediction]:
    """With fairchem's limits, and in the order in which they end."""
    for result in relax(predictor, structures, Settings(fmax=0.02, steps=300)):
        result.report_failure()
        if abs(result.energy) > TOTAL_ENERGY_HINT:
            message = (
                "some relaxed energies look like total ones, but OC20's labels are adsorption "
                "energies."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        yield result.prediction


def _with_mean(scores: Scores) -> Scores:
    return {
        **scores,
        "mean": {name: float(np.mean([s[name] for s in scores.values()])) for name in PUBLISHED},
    }


def published_scores() -> Scores:
    return _with_mean(
        {d: {name: row[i] for name, row in PUBLISHED.items()} for i, d in enumerate(oc20.DOMAINS)}
    )


def evaluate(predictor: Predictor, splits: dict[str, Collection]) -> Scores:
    for split in splits.values():  # fail before hours of work
        split.labeller.require(split[0])
    scores = {}
    for domain, split in splits.items():
        pairs = (
            (p.value, split.labeller.require(p.structure).label)
            for p in _predictions(predictor, domain, split)
        )
        errors = np.abs(np.subtract(*np.array(list(pairs)).T))
        scores[domain] = {
            "energy_mae": float(errors.mean()),
            "energy_within_threshold": float((errors < THRESHOLD).mean()),
            "systems": len(errors),
        }
    return _with_mean(scores)


def format_table(scores: Scores) -> str:
    rows = [["", *TITLES.values()]]
    for name, title, style in (
        ("energy_mae", "MAE in eV", ".4f"),
        ("energy_within_threshold", "Within 0.02 eV", ".2%"),
    ):
        for who, table in (("this checkpoint", scores), ("published SEGNN", published_scores())):
            rows.append(
                [f"{title}, {who}", *(format(table[domain][name], style) for domain in TITLES)]
            )
    rows.append(
        ["Systems evaluated", *(f"{scores[domain]['systems']:,}" for domain in oc20.DOMAINS)]
    )
    rows.append(
        ["Systems in OC20's validation", *(f"{oc20.SYSTEMS[f'val_{d}']:,}" for d in oc20.DOMAINS)]
    )
    return "\n".join(
        f"{title:<32}" + "".join(f"{cell:>10}" for cell in cells) for title, *cells in rows
    )


def write_submission(
    predictor: Predictor, splits: dict[str, Collection], out: Path, allow_partial: bool
) -> None:
    """Nothing is written unless every check passes."""
    if out.suffix != ".npz":
        raise UserError(f"--out must end in .npz, not {out.name}.")
    for domain, split in splits.items():
        if not allow_partial and len(split) != (official := oc20.SYSTEMS[f"test_{domain}"]):
            raise UserError(
                f"the {domain} split has {len(split):,} systems, but OC20's has {official:,}, so "
                "the leaderboard would reject the file. Check the path, or give --allow-partial."
            )
    arrays = {}
    for domain, split in splits.items():
        ids, energies = zip(
            *((p.structure.id, p.value) for p in _predictions(predictor, domain, split)),
            strict=True,
        )
        if repeated := [name for name, count in Counter(ids).items() if count > 1]:
            raise UserError(
                f"the {domain} split repeats the ids {some(repeated)}; no file was written."
            )
        arrays[f"{domain}_ids"] = np.array(ids)
        arrays[f"{domain}_energy"] = np.array(energies, dtype=np.float32)
    write_arrays(out, arrays)
