"""A model's weights in a safetensors file that leaves the zeros out.

Format 1. The metadata has one key, whose value is JSON:

- ``format``: 1.
- ``shapes``: the shape of each tensor, by its name in the ``state_dict``.
- ``tied``: for each further name of a tensor, the name that it is stored under.
- ``narrowed``: for each module that lost channels, ``built``, the shapes that its tensors were
  built with, and ``heads``, its attributes that count attention heads.
- ``sha256``: of the rest of the JSON, and of the arrays.

A tensor is stored whole under its name, or as two arrays if that is smaller. ``NAME:values`` has
the non-zeros in row-major order. ``NAME:mask`` has a bit for each entry, the first in a byte's
highest, compressed by zlib. At 90% zeros that is half a bit an entry.
"""

import hashlib
import json
import math
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_bilevel._atomic import write_atomically
from torch_bilevel._networks import (
    a_few,
    head_sizes,
    mark,
    narrowed,
    replace_tensors,
    update_configs,
)

Model = TypeVar("Model", bound=nn.Module)

FORMAT = 1
_KEY = "torch_bilevel.network"
# What two arrays add to the header, in bytes, against one.
_OVERHEAD = 128
_DAMAGE = (
    safetensors.SafetensorError,
    zlib.error,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model's weights and buffers to a safetensors file that leaves the zeros out.

    Values and dtypes are kept exactly, a tied weight is stored once, and layers that
    :func:`remove_dead_channels` narrowed are noted. The file is replaced whole or not at all.

    Args:
        model: The model. The wrappers of ``torch.compile`` and DDP are looked through.
        path: The file.
    """
    model = _unwrapped(model)
    if Path(path).exists() and not Path(path).is_file():
        raise ValueError(f"{os.fspath(path)} is a folder or a device, and a model is one file")
    state, arrays, tied = _state(model), dict[str, Tensor](), {}
    first_names: dict[tuple[Any, ...], str] = {}
    for name, tensor in state.items():
        if tensor.is_meta:
            raise ValueError(f"{name} is on the meta device, and has no values to save")
        memory = tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()
        if (first := first_names.setdefault(memory, name)) == name:
            arrays |= _pack(name, tensor.detach().cpu())
        else:
            tied[name] = first
    description = {
        "format": FORMAT,
        "shapes": {name: list(tensor.shape) for name, tensor in state.items()},
        "tied": tied,
        "narrowed": {
            name: {"built": built, "heads": head_sizes(model.get_submodule(name))}
            for name, built in narrowed(model).items()
        },
    }
    signed = json.dumps({**description, "sha256": _checksum(description, arrays)})
    write_atomically(path, safetensors.torch.save(arrays, {_KEY: signed}))


def load(model: Model, path: str | os.PathLike[str]) -> Model:
    """Read a file that :func:`save` wrote into a model, and return that model.

    Layers that were narrowed are narrowed in this model too, so build any optimizer afterwards.
    As with ``load_state_dict``, the model keeps its own device and dtype. Nothing is unpickled.

    Args:
        model: One that was built as usual, or has the file's shapes already.
        path: The file.

    Raises:
        ValueError: If the file is damaged or is of another model. Nothing has changed.
    """
    inner = _unwrapped(model)
    description, saved = _read(path)
    state = _state(inner)
    if problem := _misfit(inner, state, description, saved):
        raise ValueError(f"{os.fspath(path)} is of another model: {problem}")
    resized = {
        tensor: tensor.new_zeros(saved[name].shape)
        for name, tensor in state.items()
        if tensor.shape != saved[name].shape
    }
    replace_tensors(inner, resized)
    for name, record in description["narrowed"].items():
        module = inner.get_submodule(name)
        mark(module).update(record["built"])
        for attribute in head_sizes(module).keys() & record["heads"].keys():
            setattr(module, attribute, record["heads"][attribute])
    if resized:
        update_configs(inner)
    # Without the versions that it carries, modules would take the state for an old one.
    current = inner.state_dict()
    current.update(saved)
    inner.load_state_dict(current)
    return model


def _unwrapped(model: Any) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(f"the first argument is the model, got {type(model).__name__}")
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(model.module)
    return _unwrapped(model._orig_mod) if "_orig_mod" in model._modules else model


def _state(model: nn.Module) -> dict[str, Tensor]:
    state = model.state_dict(keep_vars=True)
    for name, value in state.items():
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_quantized:
            raise TypeError(f"the model's {name} is no dense tensor, so the file cannot hold it")
        if hasattr(value, "device_mesh"):
            raise TypeError(f"{name} is sharded. Save or load a model that has whole tensors")
        if nn.parameter.is_lazy(value):
            raise ValueError(f"{name} has no shape yet. Call the model once first")
    return state


def _pack(name: str, tensor: Tensor) -> dict[str, Tensor]:
    if tensor.is_floating_point() and tensor.element_size() > 1 and not tensor.all():
        used, packer = tensor != 0, zlib.compressobj(strategy=zlib.Z_RLE)
        mask = packer.compress(np.packbits(used.numpy()).tobytes()) + packer.flush()
        values = tensor[used]
        if values.nbytes + len(mask) + _OVERHEAD < tensor.nbytes:
            coded = torch.frombuffer(bytearray(mask), dtype=torch.uint8)
            return {f"{name}:values": values, f"{name}:mask": coded}
    return {name: tensor.clone(memory_format=torch.contiguous_format)}


def _unpack(name: str, shape: list[int], arrays: Mapping[str, Tensor]) -> Tensor:
    if name in arrays:
        return arrays[name].view(shape)
    bits = np.frombuffer(zlib.decompress(arrays[f"{name}:mask"].numpy().tobytes()), np.uint8)
    used = torch.from_numpy(np.unpackbits(bits)[: math.prod(shape)]).view(shape).bool()
    values = arrays[f"{name}:values"]
    return values.new_zeros(shape).masked_scatter_(used, values)


def _checksum(description: Mapping[str, Any], arrays: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {list(array.shape)}".encode())
        if array.numel():
            digest.update(array.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description, and each tensor with its zeros."""
    name = os.fspath(path)
    if not Path(path).is_file():
        raise FileNotFoundError(f"{name}: no such model file")
    try:
        with safetensors.safe_open(name, framework="pt") as file:
            description = json.loads((file.metadata() or {}).get(_KEY, "null"))
            names = file.keys()
            arrays = {key: file.get_tensor(key) for key in names}
        if description is None:
            problem = "is a safetensors file, but not one that tb.nn.save wrote"
        elif description["format"] > FORMAT:
            problem = f"has the newer format {description['format']}; upgrade torch_bilevel"
        elif description.pop("sha256") != _checksum(description, arrays):
            problem = "is damaged: its checksum does not match"
        else:
            shapes, tied = description["shapes"], description["tied"]
            saved = {key: _unpack(key, shapes[key], arrays) for key in shapes if key not in tied}
            return description, saved | {key: saved[first] for key, first in tied.items()}
    except _DAMAGE as error:
        raise ValueError(f"{name} is not a model file, or is a damaged one ({error})") from error
    raise ValueError(f"{name} {problem}")


def _misfit(
    model: nn.Module,
    state: Mapping[str, Tensor],
    description: Mapping[str, Any],
    saved: Mapping[str, Tensor],
) -> str | None:
    """Why the saved tensors cannot be this model's."""
    if missing := [name for name in state if name not in saved]:
        return f"it lacks {a_few(missing)}"
    modules = dict(model.named_modules(remove_duplicate=False))
    extra = [name for name in saved if name not in state]
    if extra := extra or [name for name in description["narrowed"] if name not in modules]:
        return f"this one has no {a_few(extra)}"
    records, first_names = narrowed(model), dict[Tensor, str]()
    for name, tensor in state.items():
        owner, _, attribute = name.rpartition(".")
        shape = list(saved[name].shape)
        built = description["narrowed"].get(owner, {}).get("built", {}).get(attribute, shape)
        if list(tensor.shape) not in (shape, built):
            if attribute in records.get(owner, ()):
                return f"{name} was narrowed otherwise. Load the file into a newly built model"
            return f"its {name} was built with the shape {built}, not {list(tensor.shape)}"
        if tensor.is_meta:
            return f"here {name} is on the meta device. Call to_empty first"
        first = saved[first_names.setdefault(tensor, name)]
        if first is not saved[name] and not torch.equal(first, saved[name].to(first.dtype)):
            return f"here {name} is tied to {first_names[tensor]}, and there they differ"
    return None
