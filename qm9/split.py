"""The split of Anderson et al. 2019. It depends on molecule indices alone, never on which files
could be read.
"""

from importlib.resources import files

import numpy as np

MOLECULES = 133_885
TRAIN = 100_000
VALIDATION = 17_748


def characterised() -> np.ndarray:
    """The indices, from 1, of the 130,831 molecules that passed the data set's
    consistency check.
    """
    lines = files("qm9").joinpath("uncharacterised.txt").read_text(encoding="utf-8").splitlines()
    failed = [int(word) for line in lines if not line.startswith("#") for word in line.split()]
    return np.setdiff1d(np.arange(1, MOLECULES + 1), failed)


def split_indices() -> dict[str, np.ndarray]:
    shuffled = np.random.RandomState(0).permutation(characterised())
    return dict(
        zip(("train", "val", "test"), np.split(shuffled, [TRAIN, TRAIN + VALIDATION]), strict=True)
    )
