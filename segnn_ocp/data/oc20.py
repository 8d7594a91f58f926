"""Facts about OC20 IS2RE (Chanussot et al. 2021)."""

from pathlib import Path

from ..storage.locations import data_root

URL = "https://dl.fbaipublicfiles.com/opencatalystproject/data/is2res_train_val_test_lmdbs.tar.gz"
MD5 = "cfc04dd2f87b4102ab2f607240d25fb1"
ARCHIVE_BYTES = 8_100_000_000
UNPACKED_BYTES = 97_000_000_000

DOMAINS = ("id", "ood_ads", "ood_cat", "ood_both")
SYSTEMS = {
    "10k": 10_000,
    "100k": 100_000,
    "all": 460_328,
    **{f"val_{domain}": n for domain, n in zip(DOMAINS, (24_943, 24_961, 24_963, 24_987), strict=True)},
    **{f"test_{domain}": n for domain, n in zip(DOMAINS, (24_948, 24_930, 24_965, 24_985), strict=True)},
}


def relative_path(split: str) -> Path:
    folder = f"all/{split}" if split.startswith(("val", "test")) else f"{split}/train"
    return Path("is2re", folder, "data.lmdb")


def split_path(split: str) -> Path:
    return data_root() / relative_path(split)


def split_of(path: Path) -> str | None:
    """Which official split belongs at this path, if any."""
    return next((split for split in SYSTEMS if path.parts[-4:] == relative_path(split).parts), None)


def download_hint(path: Path) -> str:
    split = split_of(path)
    return f"segnn-ocp download oc20{f' --splits {split}' if split else ''}"
