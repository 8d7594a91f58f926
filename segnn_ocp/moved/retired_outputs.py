"""Released helpers for writing. Commands use `storage.outputs.Outputs`."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import UserError
from ..library.arguments import TextOutput, require_text_outputs
from ..storage.outputs import Outputs


def refuse_overwriting(outputs: Iterable[Any], inputs: Iterable[Any]) -> None:
    def resolved(values: Iterable[Any]) -> list[Path]:
        return [Path(v).expanduser().resolve() for v in values if isinstance(v, str | os.PathLike)]

    taken = set(resolved(inputs))
    for output in resolved(outputs):
        if output in taken:
            raise UserError(f"{output} is also an input or another output; choose another name.")
        taken.add(output)


@contextmanager
def writing(output: TextOutput) -> Iterator[IO[str] | None]:
    require_text_outputs(output=output)
    with Outputs() as outputs:
        outputs.claim(output)
        with outputs.stream(output) as stream:
            yield stream
