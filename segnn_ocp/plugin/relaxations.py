"""`--mode run-relaxations`, with the keys, files and metrics of fairchem 1.10."""

from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import torch
from fairchem.core.modules.evaluator import Evaluator

from ..config.schema import RelaxOptimizer
from ..data.collection import Collection
from ..data.labels import Labeller
from ..inference.predictor import Predictor
from ..inference.relaxation import Relaxed, Settings, relax
from ..launch.jobs import Job, safe_name
from ..launch.stopping import Stopped, StopRequest
from ..storage.atomic import atomic_path, write_arrays, write_json
from ..structures.neighbors import wrap_offsets
from ..structures.structure import Structure
from ..training.collective import from_all_ranks, largest, rank, world_size
from ..training.progress import Progress
from .parts.outcomes import plain_metrics

_TYPICAL_ATOMS = 80


def run_relaxations(job: Job, local_rank: int) -> None:
    """With `traj_dir`, a system whose trajectory is there is not relaxed again, so a stopped job
    goes on.
    """
    task = job.config["task"]
    optim = job.config["optim"]
    section = job.config["dataset"]["relax"]
    optimizer = RelaxOptimizer(**task.get("relax_opt", {}))
    size = optim.get("eval_batch_size", optim["batch_size"])
    on_gpu = torch.cuda.is_available() and not job.options.cpu
    device = f"cuda:{local_rank}" if on_gpu else "cpu"
    predictor = Predictor([str(job.options.checkpoint)], device, native=True)
    systems = Collection(section["src"], Labeller())
    count = min(section.get("first_n", len(systems)), len(systems))
    count = min(count, task.get("num_relaxation_batches", count) * size * world_size())
    settings = Settings(
        fmax=task.get("relaxation_fmax", 0.02),
        steps=task.get("relaxation_steps", 300),
        cell=task.get("relax_cell", False),
        optimizer=optimizer.model_dump(exclude={"name", "traj_dir"}),
        keeps_frames=bool(optimizer.traj_dir) and task.get("save_full_traj", True),
    )
    folder = Path(optimizer.traj_dir) if optimizer.traj_dir and not job.options.debug else None
    pairs = _relax_share(predictor, systems, count, settings, size * _TYPICAL_ATOMS, folder)
    everyone = {index: pair for of_rank in from_all_ranks(pairs) for index, pair in of_rank.items()}
    if rank() == 0:
        _conclude(job, [everyone[index] for index in range(count)])


def _relax_share(
    predictor: Predictor,
    systems: Collection,
    count: int,
    settings: Settings,
    batch_atoms: int,
    folder: Path | None,
) -> dict[int, tuple[Structure, Structure]]:
    """This rank's systems by their index: as given, and relaxed."""
    starts = {index: systems[index] for index in range(rank(), count, world_size())}
    files = {
        index: folder / f"{safe_name(start.id)}.traj" for index, start in starts.items() if folder
    }
    ends = {index: _end_of(starts[index], path) for index, path in files.items() if path.exists()}
    pending = [index for index in starts if ends.get(index) is None]
    progress = Progress("relax", len(starts) - len(pending), len(starts), rank() == 0)
    request = StopRequest()
    with request.listening():
        for done, result in enumerate(
            relax(predictor, map(starts.__getitem__, pending), settings, batch_atoms), 1
        ):
            index = pending[result.number]
            result.report_failure()
            ends[index] = Structure.from_atoms(result.atoms, label=result.energy)
            if folder:
                _write_trajectory(files[index], result)
            progress.update(progress.first + done)
            if request.signal_number:
                break
    progress.close()
    if number := largest([request.signal_number], predictor.device)[0]:
        raise Stopped(number)
    return {index: (starts[index], end) for index, end in ends.items() if end is not None}


def _write_trajectory(path: Path, result: Relaxed) -> None:
    with atomic_path(path) as scratch:
        ase.io.write(scratch, result.frames, format="traj")


def _end_of(start: Structure, path: Path) -> Structure | None:
    """Unless the file is another system's."""
    frames = ase.io.Trajectory(path)
    with frames:
        first = frames[0]
        last = frames[-1]
    is_same = np.array_equal(first.numbers, start.numbers) and np.allclose(
        first.positions, start.positions
    )
    return Structure.from_atoms(last, label=last.get_potential_energy()) if is_same else None


def _conclude(job: Job, pairs: list[tuple[Structure, Structure]]) -> None:
    folder = job.options.run_dir / "results" / job.run_id
    scores = _scores(pairs)
    print(
        *(f"{name:<46}{score:.4g}" for name, score in scores.items()),
        f"Relaxed {len(pairs):,} systems.",
        sep="\n",
    )
    if job.options.debug:
        return
    ids = np.array([start.id for start, _ in pairs])
    ends = [end for _, end in pairs]
    write_arrays(
        folder / "relaxed_energies.npz",
        {"ids": ids, "energy": np.array([end.label for end in ends])},
    )
    if job.config["task"].get("write_pos"):
        cuts = np.cumsum([len(end.numbers) for end in ends])[:-1]
        positions = np.concatenate([end.positions for end in ends])
        write_arrays(
            folder / "relaxed_positions.npz", {"ids": ids, "pos": positions, "chunk_idx": cuts}
        )
    write_json(folder / "relaxation_metrics.json", scores)
    print(f"Results: {folder}")


def _scores(pairs: list[tuple[Structure, Structure]]) -> dict[str, float]:
    scores: dict[str, Any] = {}
    if all(start.label is not None for start, _ in pairs):
        true, predicted = (
            torch.tensor([s.label for s in side]).double()[:, None]
            for side in zip(*pairs, strict=True)
        )
        metrics = Evaluator(task="is2re").eval({"energy": predicted}, {"energy": true}, {})
        scores |= {f"is2re_{name}": score for name, score in plain_metrics(metrics).items()}
    if all(start.relaxed_positions is not None for start, _ in pairs):
        # Differences to the nearest image, so that the metrics need no cell.
        errors = [
            wrap_offsets(s, end.positions - s.relaxed_positions)[~s.fixed] for s, end in pairs
        ]
        predicted = torch.from_numpy(np.concatenate(errors))
        shared = {"natoms": torch.tensor(list(map(len, errors)))}
        shared |= {
            "cell": 1e6 * torch.eye(3).expand(len(pairs), 3, 3),
            "pbc": torch.zeros(3, dtype=torch.bool),
        }
        metrics = Evaluator(task="is2rs").eval(
            {"positions": predicted, **shared}, {"positions": 0 * predicted, **shared}, {}
        )
        scores |= {f"is2rs_{name}": score for name, score in plain_metrics(metrics).items()}
    return scores
