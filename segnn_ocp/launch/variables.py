"""The variables `SBATCH_*`. sbatch lets them beat a script's lines, and so what the user typed.

Here they are only defaults: those that we take go into the script, and sbatch sees none that
could change a line of it.
"""

import logging
import os
from collections.abc import Collection
from typing import Any

from .gpus import GPU_KEYS

log = logging.getLogger(__name__)
_OTHER_NAMES = {
    "timelimit": "time",
    "mem_per_node": "mem",
    "array_inx": "array",
    "burst_buffer": "bb",
    "cpu_freq_req": "cpu_freq",
    "req_switch": "switches",
}
# Our other defaults follow from these.
_TAKEN = {"partition", "account", "qos", "time", "job_name", "wckey", "cpus_per_gpu"}
_TAKEN |= {"mem", "mem_per_cpu", "mem_per_gpu", *GPU_KEYS}
# A job needs these as we set them, to save in time, to requeue, and to keep its log.
_OURS = {"signal", "requeue", "no_requeue", "output", "error", "open_mode", "array"}


def from_variables(decided: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The options that they give, beside those that are `decided`, and the variables to hide."""
    options = {}
    taken, ignored = [], []
    for name, value in sorted(os.environ.items()):
        key = name.removeprefix("SBATCH_").lower()
        key = _OTHER_NAMES.get(key, key)
        if not name.startswith("SBATCH_"):
            continue
        if key in decided or key in _OURS or (key in _TAKEN and not value):
            ignored.append(name)
        elif key in _TAKEN:
            options[key] = value
            taken.append(name)
    if taken:
        log.info("From the environment: %s.", ", ".join(f"{n}={os.environ[n]}" for n in taken))
    if ignored:
        log.warning("the job's own settings go before %s in the environment.", ", ".join(ignored))
    return options, taken + ignored
