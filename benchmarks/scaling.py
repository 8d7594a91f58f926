"""Time and memory against the atoms in one structure, and opening an LMDB of OC20's length.

Data: none, since the structures are built here.
"""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import lmdb
import torch
from ase.build import bulk

from segnn_ocp.data.formats.lmdb_file import LmdbFile
from segnn_ocp.data.formats.records import encode
from segnn_ocp.models.atoms import AtomsSEGNN
from segnn_ocp.structures.batch import collate
from segnn_ocp.structures.structure import Structure

from .measure import peak_bytes, process_bytes, seconds

REPEATS = ((2, 5, 5), (5, 10, 10), (10, 20, 25))
RECORDS = 460_000


def inference(repeats: tuple[int, int, int], device: torch.device) -> str:
    """The paper's OC20 model on bulk platinum, graph building included."""
    model = AtomsSEGNN().to(device).eval()

    @torch.no_grad()
    def predict(cells: tuple[int, int, int]) -> None:
        structure = Structure.from_atoms(bulk("Pt", cubic=True) * cells)
        model(
            {
                name: tensor.to(device)
                for name, tensor in collate([structure], model.input_rule).items()
            }
        )

    predict((1, 1, 1))
    times = []
    memory = peak_bytes(lambda: times.append(seconds(lambda: predict(repeats), device)), device)
    atoms = 4 * repeats[0] * repeats[1] * repeats[2]
    return (
        f"{atoms:>6,} atoms: {times[0]:.2f} s ({1e3 * times[0] / atoms:.2f} ms per atom), "
        f"{memory / 1e6:,.0f} MB above idle, {process_bytes('VmHWM') / 1e6:,.0f} MB for the whole "
        "process"
    )


def opening() -> str:
    record = encode(Structure.from_atoms(bulk("Pt"), id="0", label=0.0))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.lmdb")
        with lmdb.open(str(path), subdir=False, map_size=2**33, sync=False) as environment:
            for start in range(0, RECORDS, 10_000):
                with environment.begin(write=True) as transaction:
                    transaction.cursor().putmulti(
                        (str(i).encode(), record) for i in range(start, start + 10_000)
                    )
        started = time.perf_counter()
        memory = peak_bytes(lambda: LmdbFile(path)[RECORDS - 1], torch.device("cpu"))
        elapsed = time.perf_counter() - started
    return (
        f"opening {RECORDS:,} records and reading the last: {elapsed:.2f} s, {memory / 1e6:.1f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", type=torch.device)
    device = parser.parse_args().device
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for repeats in REPEATS:
            print(pool.apply(inference, (repeats, device)), flush=True)
        print(pool.apply(opening))


if __name__ == "__main__":
    main()
