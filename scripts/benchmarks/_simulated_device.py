"""An accelerator for a machine that has none, which keeps a tally of what it is asked to do.

Every tensor stays in the CPU's memory and has real values. Some are said to be on the device, and
so is whatever a call makes from them. What a real device would refuse is refused: a host tensor
among its own, ``numpy()``, a CPU generator, and float64 on MPS.
"""

import weakref
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

# Calls that may be given tensors from both sides.
CROSSING = {"copy_", "__getitem__", "__setitem__", "__set__", "_has_compatible_shallow_copy_type"}
# Operations whose result the host needs at once, if only for its shape.
BLOCKING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "bincount"}


@dataclass
class Tally:
    """A foreach or fused call is one operation. Views and allocations are none."""

    operations: int = 0
    waits: int = 0  # reads of the device, and blocking copies to it
    collectives: int = 0
    traffic: int = 0  # the bytes of each operation's arguments and results
    resident: int = 0  # bytes on the device at the start
    temporaries: int = 0  # the most that there were above that


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        yield getattr(value, "_local_tensor", value)
    elif isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(each)


def storage_of(tensor):
    with torch._C.DisableTorchFunction():
        if tensor.layout != torch.strided:
            tensor = tensor._values() if tensor.is_sparse else tensor.values()
        return tensor.untyped_storage()


class SimulatedDevice(ExitStack):
    """Inside it, ``.to(kind)`` and ``device=kind`` work, and ``set_default_device`` may name it."""

    def __init__(self, kind="cuda"):
        super().__init__()
        self.device, self.tally = torch.device(kind, 0), Tally()
        self._storages, self._bytes = weakref.WeakSet(), 0
        self.is_working = False  # whether the operations that come now are the device's

    def __enter__(self):
        module = f"torch.{self.device.type}"
        self.enter_context(mock.patch(f"{module}.get_rng_state", lambda _: torch.get_rng_state()))
        self.enter_context(mock.patch(f"{module}.set_rng_state", lambda state, _: None))
        self.enter_context(Operations(self))
        self.enter_context(Calls(self))
        return self

    @contextmanager
    def counting(self):
        self.tally = tally = Tally(resident=self._bytes)
        yield tally
        self.tally = Tally()

    def holds(self, tensor):
        return storage_of(tensor) in self._storages

    def place(self, value):
        for tensor in tensors_in(value):
            if (storage := storage_of(tensor)) not in self._storages:
                self._storages.add(storage)
                self._take(storage.nbytes())
                weakref.finalize(storage, self._take, -storage.nbytes())
        return value

    def _take(self, size):
        self._bytes += size
        self.tally.temporaries = max(self.tally.temporaries, self._bytes - self.tally.resident)


class Calls(TorchFunctionMode):
    """Decides for each call from Python which side it runs on."""

    def __init__(self, simulated):
        super().__init__()
        self.simulated = simulated

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name, simulated = kwargs or {}, getattr(func, "__name__", ""), self.simulated
        sides = [(each, simulated.holds(each)) for each in tensors_in((args, kwargs))]
        is_there = bool(sides) and sides[0][1]
        if name == "__get__" and is_there:
            asked = getattr(func.__self__, "__name__", "")
            if asked == "device":
                return simulated.device
            if asked in ("is_cpu", "is_cuda", "is_mps"):
                return asked == f"is_{simulated.device.type}"
        if name in ("numpy", "__array__") and is_there:
            raise TypeError("a tensor on the device cannot become a NumPy array")
        if (goal := self.goal(func, name, args, kwargs)) is not None:
            return self.move(func, name, args, kwargs, is_there, goal)

        is_working = any(there for _, there in sides)
        if is_working and name not in CROSSING and any(t.dim() and not there for t, there in sides):
            raise RuntimeError(f"{name} was given tensors on the device and on the host")
        if name == "copy_" and is_there != sides[1][1]:
            simulated.tally.waits += not (is_there and kwargs.get("non_blocking"))
        simulated.tally.waits += name == "tolist" and is_there
        return self.run(func, args, kwargs, is_there if name in CROSSING else is_working)

    def goal(self, func, name, args, kwargs):
        """Whether a call that names a device, or makes a tensor, puts its result on this one."""
        device = "cpu" if name == "cpu" else kwargs.get("device")
        if name in ("to", "type_as") and len(args) > 1:
            if isinstance(args[1], torch.Tensor):
                return self.simulated.holds(args[1])
            device = device if isinstance(args[1], torch.dtype) else args[1]
        if device is None and func in _device_constructors():
            device = torch.utils._device.CURRENT_DEVICE
        if device is None or name == "_parse_to":
            return None
        return torch.device(device).type == self.simulated.device.type

    def move(self, func, name, args, kwargs, is_there, goes_there):
        if name == "to" and len(args) > 1 and isinstance(args[1], str | torch.device):
            args = args[0], "cpu", *args[2:]
        elif "device" in kwargs or func in _device_constructors():
            kwargs = {**kwargs, "device": "cpu"}
        if goes_there and kwargs.get("generator") is not None:
            raise RuntimeError("a generator on the CPU cannot draw a tensor on the device")
        carries = name in ("to", "type_as", "cpu", "tensor", "as_tensor")
        if not carries or is_there == goes_there:
            return self.run(func, args, kwargs, goes_there)
        self.simulated.tally.waits += not (goes_there and kwargs.get("non_blocking"))
        return self.run(torch.clone, [func(*args, **kwargs)], {}, goes_there)

    def run(self, func, args, kwargs, is_working):
        simulated = self.simulated
        before, simulated.is_working = simulated.is_working, is_working
        try:
            result = func(*args, **kwargs)
        finally:
            simulated.is_working = before
        lacks_double = is_working and simulated.device.type == "mps"
        if lacks_double and any(each.dtype == torch.float64 for each in tensors_in(result)):
            raise TypeError("MPS has no float64")
        return simulated.place(result) if is_working else result


class Operations(TorchDispatchMode):
    """Counts the operations that the calls come to."""

    def __init__(self, simulated):
        super().__init__()
        self.simulated = simulated

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if any(kind.__name__ == "DTensor" for kind in types):
            return NotImplemented  # it comes back as operations on the shards
        with torch._C.DisableTorchFunction():
            result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
            tally = self.simulated.tally
            if "c10d" in op.namespace:
                tally.collectives += "wait" not in name and "wrap" not in name
            elif self.simulated.is_working:
                by_mask = name.startswith("index") and name != "index_select" and len(args) > 1
                by_mask = by_mask and any(i.dtype == torch.bool for i in tensors_in(args[1]))
                tally.waits += name in BLOCKING or by_mask
                if not (op.is_view or "empty" in name or name == "_local_scalar_dense"):
                    tally.operations += 1
                    tally.traffic += traffic(name, args, kwargs, result)
            return result


def traffic(name, args, kwargs, result):
    """An upper bound: an operation that picks out a few entries is charged for them all."""
    if result is None:  # it works on lists, in place
        result = [args[0], *args[2:4]] if "adam" in name else args[0]
    if name == "copy_" or name.startswith("new_") or name.endswith("_like"):
        args = args[1:]  # which is not read
    dense = (each for each in tensors_in((args, kwargs, result)) if each.layout == torch.strided)
    return sum(each.nbytes for each in dense)
