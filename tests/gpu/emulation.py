"""CPU tensors that pose as CUDA ones, well enough to catch device faults and to count waits for the
device.

A flag on a tensor's storage says that it is "on the GPU". As on a real one, mixing it with a host
tensor fails, and so do NumPy views of it and operators that have no CUDA kernel. Nothing here says
anything about speed.
"""

import atexit
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from segnn_ocp.launch.host import load_host

ROOT = Path(__file__).parents[2]
Base = torch._C.TensorBase
CHECKED = (
    *(f"{ROOT}/{name}/" for name in ("segnn_ocp", "nbody", "qm9", "tests/gpu/test_")),
    "/fairchem/",
)
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "_unique2",
    "equal",
    "bincount",
    "masked_select",
    "repeat_interleave",
}
NO_WORK = {
    "empty",
    "empty_like",
    "new_empty",
    "empty_strided",
    "_unsafe_view",
    "lift_fresh",
    "_local_scalar_dense",
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
KERNEL_KEYS = ("CUDA", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional")


def storage(tensor):
    with torch._C.DisableTorchFunction():
        return Base.untyped_storage(tensor)


def on_gpu(tensor):
    return getattr(storage(tensor), "on_gpu", False)


def placed(tensor, gpu):
    storage(tensor).on_gpu = gpu
    return tensor


def tensors_in(*values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(*value)


def caller():
    """The line of checked code that is running. There is none in autograd's own steps."""
    frame = sys._getframe(1)
    while frame and frame.f_code.co_name != "run_backward":
        if any(part in frame.f_code.co_filename for part in CHECKED):
            return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
        frame = frame.f_back
    return None


@cache
def has_cuda_kernel(operator):
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    keys = (*KERNEL_KEYS, "CompositeImplicitAutograd")
    return any(has_kernel(operator.name(), key) for key in keys)


class Emulation:
    def __init__(self):
        self.waits, self.operators = Counter(), Counter()
        self.index, self.unwatched = 0, False
        self.new_on_gpu = False  # where tensors that have no inputs are made

    @contextmanager
    def having(self, **values):
        before = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        try:
            yield
        finally:
            vars(self).update(before)

    def wait(self, cause):
        self.waits[f"{cause} at {caller()}"] += 1

    def watch(self, operator, args, inputs):
        name = operator.overloadpacket.__name__
        if name in INDEXING and on_gpu(args[0]):  # host indices are uploaded, and masks counted
            if any(index.dtype == torch.bool or not on_gpu(index) for index in tensors_in(args[1])):
                self.wait(name)
            inputs = tensors_in(args[0], args[2:])
        mixed = any(tensor.ndim and not on_gpu(tensor) for tensor in inputs) and caller()
        if name in WAITING or (mixed and name == "copy_"):
            self.wait(name)
        elif mixed:
            raise RuntimeError(f"{operator} mixes CPU and CUDA tensors at {mixed}")
        if not has_cuda_kernel(operator):
            raise RuntimeError(f"{operator} has no CUDA kernel")
        self.operators[name] += not (operator.is_view or name in NO_WORK)


class Operators(TorchDispatchMode):
    def __init__(self, emulation):
        super().__init__()
        self.emulation = emulation

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            inputs = list(tensors_in(args, *(kwargs or {}).values()))
            gpu = any(map(on_gpu, inputs)) if inputs else self.emulation.new_on_gpu
            gpu = (
                gpu
                and not self.emulation.unwatched
                and operator.namespace not in ("c10d", "profiler")
            )
            if gpu:
                self.emulation.watch(operator, args, inputs)
            result = operator(*args, **kwargs or {})
            for tensor in (
                tensors_in(result) if gpu and operator is not torch.ops.aten.copy_.default else ()
            ):
                placed(tensor, True)
            return result


class Factories(TorchFunctionMode):
    def __init__(self, emulation):
        super().__init__()
        self.emulation = emulation

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if self.emulation.unwatched or name in ("__get__", "__set__", "device", "_parse_to"):
            return function(*args, **kwargs)
        device = kwargs.get("device")
        inputs = tensors_in(args, *kwargs.values())
        gpu = any(map(on_gpu, inputs)) if device is None else torch.device(device).type == "cuda"
        before, self.emulation.new_on_gpu = self.emulation.new_on_gpu, gpu
        try:
            result = function(
                *args, **({**kwargs, "device": "cpu"} if gpu and device is not None else kwargs)
            )
        finally:
            self.emulation.new_on_gpu = before
        if gpu and name in ("tensor", "as_tensor", "new_tensor"):
            self.emulation.wait("upload")
        return placed(result, gpu) if device is not None or name == "new_tensor" else result


def tensor_methods(emulation):
    class Move(torch.autograd.Function):
        @staticmethod
        def forward(ctx, tensor, gpu):
            ctx.gpu = gpu
            with emulation.having(unwatched=True):
                return placed(tensor.clone(), gpu)

        @staticmethod
        def backward(ctx, gradient):
            return Move.apply(gradient, not ctx.gpu), None

    def to(tensor, *args, copy=False, **kwargs):
        if args and isinstance(args[0], Tensor):
            args = args[0].device, args[0].dtype, *args[1:]
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        if device is not None and (gpu := device.type == "cuda") != on_gpu(tensor):
            if not non_blocking:
                emulation.wait("upload" if gpu else "download")
            tensor = Move.apply(tensor, gpu)
        return Base.to(tensor, dtype or tensor.dtype, copy=copy)

    def numpy(tensor, force=False):
        if on_gpu(tensor) and not force:
            raise TypeError(f"NumPy cannot view a CUDA tensor, at {caller()}")
        return Base.numpy(tensor.cpu(), force=force)

    def pickled(tensor, protocol, real=Tensor.__reduce_ex__):
        with emulation.having(unwatched=True), torch._C.DisableTorchFunction():
            return real(
                placed(tensor.detach().clone(), False) if on_gpu(tensor) else tensor, protocol
            )

    return {
        "device": property(
            lambda t: torch.device("cuda", emulation.index) if on_gpu(t) else Base.device.__get__(t)
        ),
        "is_cuda": property(on_gpu),
        "is_cpu": property(lambda tensor: not on_gpu(tensor)),
        "to": to,
        "cpu": lambda tensor: to(tensor, "cpu"),
        "cuda": lambda tensor, *_: to(tensor, "cuda"),
        "pin_memory": lambda tensor, *_: tensor,
        "numpy": numpy,
        "tolist": lambda tensor: Base.tolist(tensor.cpu()),
        "__reduce_ex__": pickled,
    }


def cuda_functions(emulation, count):
    def set_device(device):
        emulation.index = device if isinstance(device, int) else torch.device(device).index

    answers = {
        "is_available": True,
        "device_count": count,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "get_device_name": "Emulated GPU",
        "get_device_capability": (8, 0),
        "get_arch_list": ["sm_80"],
        "mem_get_info": (2**33, 2**34),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "get_rng_state": torch.zeros(16, dtype=torch.uint8),
        **dict.fromkeys(["set_rng_state", "manual_seed_all", "empty_cache", "synchronize"]),
    }
    functions = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
    return {**functions, "set_device": set_device, "current_device": lambda: emulation.index}


@contextmanager
def emulated_gpus(count=1):
    emulation = Emulation()
    engine, group = torch.autograd._engine_run_backward, torch._C._group_tensors_by_device_and_dtype
    connect, reduce = dist.init_process_group, dist.all_reduce

    def run_backward(outputs, *args, **kwargs):
        with (
            emulation.having(new_on_gpu=any(map(on_gpu, tensors_in(outputs)))),
            Factories(emulation),
        ):
            return engine(outputs, *args, **kwargs)

    def grouped(lists, *args):
        return {
            (lists[0][0].device, dtype): found for (_, dtype), found in group(lists, *args).items()
        }

    def all_reduce(tensor, *args):
        assert on_gpu(tensor), f"NCCL takes no CPU tensor, at {caller()}"
        return reduce(tensor, *args)

    with ExitStack() as stack:
        for context in (
            patch.multiple(Tensor, create=True, **tensor_methods(emulation)),
            patch.multiple(torch.cuda, **cuda_functions(emulation, count)),
            patch.multiple(
                dist, all_reduce=all_reduce, init_process_group=lambda _, **k: connect("gloo", **k)
            ),
            patch.object(torch.autograd, "_engine_run_backward", run_backward),
            patch.object(torch._C, "_group_tensors_by_device_and_dtype", grouped),
            Factories(emulation),
            Operators(emulation),
        ):
            stack.enter_context(context)
        if hasattr(torch, "accelerator"):  # newer optimisers ask it for the current stream
            stack.enter_context(
                patch.object(torch.accelerator, "current_accelerator", lambda **_: None)
            )
        yield emulation


_lasting = ExitStack()


def emulate_from_now_on(count=2):
    """For a rank's process."""
    load_host()
    _lasting.enter_context(emulated_gpus(count))
    atexit.register(_lasting.close)
