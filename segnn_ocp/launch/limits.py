"""How long a job may run, by SLURM's tables and the rules of its page "Resource Limits".

SLURM cannot be asked this: `sbatch --test-only` accepts a time with which the job never starts.
"""

import getpass
import math
from typing import NamedTuple

from ..errors import UserError
from . import cluster
from .cluster import Partition, minutes_of


class Limit(NamedTuple):
    minutes: float
    whose: str
    # The partition's limit, if it surely holds. A site may keep the others without enforcing them.
    certain_minutes: float = math.inf


def time_limit(partition: Partition, qos: object, account: object) -> Limit:
    """The first that is set counts, not the shortest: of the partition's QOS, the job's QOS, and
    the account. The partition's own limit caps it, unless the job's QOS lifts that.
    """
    own = Limit(partition.minutes, f"the partition {partition.name}")
    try:
        qualities = {row["Name"]: row for row in _table("Name,MaxWall,Flags", "qos")}
        association = _association(partition.name, account)
    except (UserError, LookupError):  # many clusters keep no accounts
        return own if qos else own._replace(certain_minutes=own.minutes)
    allowed = association.get("QOS", "")
    default = association.get("DefaultQOS") or ("normal" if "," in allowed else allowed)
    of_job = qualities.get(str(qos or default).lower(), {})
    of_partition = qualities.get(cluster.described("partition", partition.name).get("QoS", ""), {})
    flags = of_job.get("Flags", "")
    in_order = [of_job, of_partition] if "OverPartQOS" in flags else [of_partition, of_job]
    stated = [(row.get("MaxWall"), f"the QOS {row.get('Name')}") for row in in_order]
    stated.append((association.get("MaxWall"), f"the account {association.get('Account')}"))
    limits = (Limit(minutes_of(time), whose) for time, whose in stated if time)
    first = next(limits, Limit(math.inf, ""))
    if "PartitionTimeLimit" in flags:
        return first
    return min(first, own)._replace(certain_minutes=own.minutes)


def _association(partition: str, account: object) -> dict[str, str]:
    """The user's for this partition, or else for all."""
    user = getpass.getuser()
    account = account or _table("DefaultAccount", "user", user)[0]["DefaultAccount"]
    columns = "Account,Partition,DefaultQOS,QOS,MaxWall"
    rows = _table(columns, "association", "where", f"user={user}")
    by_partition = {row["Partition"]: row for row in rows if row["Account"] == str(account).lower()}
    return by_partition.get(partition) or by_partition.get("", {})


def _table(columns: str, *words: str) -> list[dict[str, str]]:
    text = cluster.ask("sacctmgr", "--noheader", "--parsable2", "show", *words, f"format={columns}")
    titles = columns.split(",")
    return [dict(zip(titles, line.split("|"), strict=False)) for line in text.splitlines()]
