"""Facts about OC20 (Chanussot et al. 2021)."""

from pathlib import Path

from ..storage.locations import data_root

URL = "https://dl.fbaipublicfiles.com/opencatalystproject/data/is2res_train_val_test_lmdbs.tar.gz"
MD5 = "cfc04dd2f87b4102ab2f607240d25fb1"
ARCHIVE_BYTES = 8_100_000_000
UNPACKED_BYTES = 97_000_000_000

MEAN_ENERGY = -1.525914  # eV, of the training labels

DOMAINS = ("id", "ood_ads", "ood_cat", "ood_both")
SYSTEMS = {
    "10k": 10_000,
    "100k": 100_000,
    "all": 460_328,
    **{
        f"val_{domain}": n
        for domain, n in zip(DOMAINS, (24_943, 24_961, 24_963, 24_987), strict=True)
    },
    **{
        f"test_{domain}": n
        for domain, n in zip(DOMAINS, (24_948, 24_930, 24_965, 24_985), strict=True)
    },
}


S2EF_URL = "https://dl.fbaipublicfiles.com/opencatalystproject/data/{}"
S2EF = {  # the archive's name, its MD5, and its frames
    "200k": ("s2ef_train_200K.tar", "f8d0909c2623a393148435dede7d3a46", 200_000),
    "2M": ("s2ef_train_2M.tar", "953474cb93f0b08cdc523399f03f7c36", 2_000_000),
    "20M": ("s2ef_train_20M.tar", "863bc983245ffc0285305a1850e19cf7", 20_000_000),
    "all": ("s2ef_train_all.tar", "12a7087bfd189a06ccbec9bc7add2bcd", 133_934_018),
    "val_id": ("s2ef_val_id.tar", "f57f7f5c1302637940f2cc858e789410", 999_866),
    "val_ood_ads": ("s2ef_val_ood_ads.tar", "431ab0d7557a4639605ba8b67793f053", 999_838),
    "val_ood_cat": ("s2ef_val_ood_cat.tar", "532d6cd1fe541a0ddb0aa0f99962b7db", 999_809),
    "val_ood_both": ("s2ef_val_ood_both.tar", "5731862978d80502bbf7017d68c2c729", 999_944),
}


def s2ef_folder(split: str) -> Path:
    """Under the data root."""
    return Path("s2ef", f"all/{split}" if split.startswith("val") else f"{split}/train")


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
