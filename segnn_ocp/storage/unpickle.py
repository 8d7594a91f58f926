"""Pickles read as data. No name in a file is imported: each known one maps to a
harmless stand-in.
"""

import io
import pickle
from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import IO, Any

import numpy as np


class ForbiddenObjectError(pickle.UnpicklingError):
    """The pickle asks for something other than plain data."""


class Shell:
    """Stands in for a torch-geometric object and keeps its attributes."""

    state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class Inert(Shell):
    """Stands in for any class or function in a fairchem 2 checkpoint, and does nothing."""

    def __init__(self, *_: object) -> None:
        pass

    def __setitem__(self, *_: object) -> None:
        pass


class _DType(Shell):
    def __init__(self, code: str, *_: object) -> None:
        self.code = code

    def resolve(self) -> np.dtype:
        dtype = np.dtype(str(self.code))
        if dtype.kind not in "biufSU":
            raise ForbiddenObjectError(f"a NumPy array of {dtype}")
        return dtype.newbyteorder(self.state[1]) if self.state else dtype


class _Array(Shell):
    def __init__(self, *_: object) -> None:
        pass

    def resolve(self) -> np.ndarray:
        *_, shape, dtype, fortran, content = self.state
        return _array_from_buffer(content, dtype, shape, "F" if fortran else "C")


def _array_from_buffer(
    content: bytes, dtype: _DType, shape: tuple[int, ...], order: Any
) -> np.ndarray:
    return np.frombuffer(content, dtype.resolve()).reshape(shape, order=order)


def _tensor(
    storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: object
) -> Any:
    if 0 in shape:
        return np.empty(shape, storage.dtype)
    # Unlike as_strided, this constructor checks that the view stays inside the buffer.
    size = storage.itemsize
    return np.ndarray(
        shape, storage.dtype, storage, offset * size, [stride * size for stride in strides]
    )


def _legacy_storage(content: bytes) -> np.ndarray:
    """A storage in torch's pre-zip format: five pickles, an 8-byte count, then the numbers."""
    stream = io.BytesIO(content)
    has_usual_start = content.startswith(_USUAL_START)
    stream.seek(len(_USUAL_START) if has_usual_start else 0)
    *_, dtype, _ = [
        load(stream, storage=lambda dtype, _: dtype) for _ in range(2 if has_usual_start else 5)
    ]
    return np.frombuffer(content, dtype, offset=stream.tell() + 8)


# torch's magic number, the format's version and the machine. Each of a record's tensors repeats
# these three pickles.
_MACHINE = {
    "protocol_version": 1001,
    "little_endian": True,
    "type_sizes": {"short": 2, "int": 4, "long": 4},
}
_USUAL_START = b"".join(pickle.dumps(part, 2) for part in (0x1950A86A20F9469CFC6C, 1001, _MACHINE))

_STORAGES = {
    "Float": "<f4",
    "Double": "<f8",
    "Half": "<f2",
    "Long": "<i8",
    "Int": "<i4",
    "Short": "<i2",
}
_STORAGES |= {"Char": "i1", "Byte": "u1", "Bool": "?"}
_STAND_INS: dict[str, Any] = {
    "collections.OrderedDict": OrderedDict,
    "collections.Counter": Counter,
    "_codecs.encode": lambda text, _: text.encode("latin1"),
    "torch._utils._rebuild_tensor_v2": _tensor,
    "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
    "torch.storage._load_from_bytes": _legacy_storage,
    "torch_geometric.data.data.Data": Shell,
    "torch_geometric.data.data.DataEdgeAttr": Shell,
    "torch_geometric.data.data.DataTensorAttr": Shell,
    "torch_geometric.data.storage.GlobalStorage": Shell,
    "numpy.dtype": _DType,
    "numpy.ndarray": _Array,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.multiarray.scalar": lambda dtype, content: np.frombuffer(content, dtype.resolve())[
        0
    ].item(),
    "numpy.core.numeric._frombuffer": _array_from_buffer,
    **{f"torch.{name}Storage": code for name, code in _STORAGES.items()},
}


_BUILTINS = [
    f"{module}.{name}"
    for module in ("builtins", "__builtin__")
    for name in ("dict", "list", "int", "long", "str", "unicode", "float", "bool")
]
_OF_CONFIGS = (
    "omegaconf.",
    "fairchem.core.",
    "typing.",
    "pathlib.",
    "collections.defaultdict",
    "_operator.getitem",
    *_BUILTINS,
)


class _Unpickler(pickle.Unpickler):
    read_storage: Callable[[str, str], Any] | None = None
    inert = False

    def find_class(self, module: str, name: str) -> Any:
        key = f"{module.replace('numpy._core', 'numpy.core')}.{name}"
        if key not in _STAND_INS:
            if self.inert and key.startswith(_OF_CONFIGS):
                return Inert
            raise ForbiddenObjectError(key)
        return _STAND_INS[key]

    def persistent_load(self, identifier: Any) -> Any:
        if self.read_storage is None:
            raise ForbiddenObjectError("a reference to outside storage")
        return self.read_storage(identifier[1], identifier[2])


def load(
    stream: IO[bytes], storage: Callable[[str, str], Any] | None = None, inert: bool = False
) -> Any:
    """Tensors come back as NumPy arrays; `storage(dtype, key)` reads those kept outside
    the pickle.
    """
    unpickler = _Unpickler(stream)
    unpickler.read_storage = storage
    unpickler.inert = inert
    return unpickler.load()


def plain(value: Any) -> Any:
    """Replace the stand-in for a NumPy array by the array."""
    return value.resolve() if isinstance(value, _Array) else value
