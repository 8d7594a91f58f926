"""One row of an `.aselmdb`: ASE's JSON, compressed. Rows count from 1, and some may have been
deleted.

ase-db-backends is not used, since it would allocate whatever a row declares before we could check
it.
"""

import json
import zlib
from typing import Any

import numpy as np

from ...errors import UserError, one_line
from ...structures.structure import check_declared_count

_MAX_BYTES = 2**28


def unpack(content: bytes, where: str) -> Any:
    def arrays(entry: dict[str, Any]) -> Any:
        if "__ndarray__" in entry:
            shape, _, values = entry["__ndarray__"]
            check_declared_count(max(shape, default=0), where)
            return np.array(values).reshape(shape)
        return entry["array"] if entry.get("__ase_objtype__") == "cell" else entry

    return json.loads(zlib.decompressobj().decompress(content, _MAX_BYTES), object_hook=arrays)


def decode_row(content: bytes, row_id: int, where: str) -> Any:
    from ase.db.row import AtomsRow

    try:
        fields = unpack(content, where)
        for name in ("numbers", "positions", "cell", "pbc", "forces", "stress"):
            # fairchem 1 writes plain lists
            if fields.get(name) is not None:
                fields[name] = np.asarray(fields[name])
        check_declared_count(len(fields["numbers"]), where)
        return AtomsRow({"unique_id": "", "data": {}, **fields, "id": row_id})
    except UserError:
        raise
    except (zlib.error, ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(
            f"{where}: it is damaged or no row of an ASE database ({one_line(error)})."
        ) from error
