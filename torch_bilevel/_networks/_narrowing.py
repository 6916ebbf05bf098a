"""Giving a model's tensors other shapes, and keeping what its modules say of them true."""

import copy
from collections.abc import Mapping
from typing import TypeVar

from torch import Tensor, nn

Model = TypeVar("Model", bound=nn.Module)

# What attention modules call the numbers that are proportional to their heads.
_HEAD_SIZES = (
    *("num_heads", "n_heads", "n_head", "heads", "num_attention_heads", "num_key_value_heads"),
    *("all_head_size", "split_size", "inner_dim", "attn_dim"),
)
# On a narrowed module: the shapes that its tensors were built with. A file needs them to tell a
# model that should be narrowed from one that is simply another.
_BUILT = "_shapes_as_built"


def light_copy(model: Model) -> Model:
    """A copy in eval mode, with every parameter trainable, that shares the parameters' memory."""
    memo = {id(p): nn.Parameter(p.detach(), p.is_floating_point()) for p in model.parameters()} | {
        id(each): each for each in _computed(model)
    }
    return copy.deepcopy(model, memo).eval()


def _computed(model: nn.Module) -> list[Tensor]:
    """What a module has kept of a forward pass, which ``deepcopy`` refuses."""
    kept = [value for module in model.modules() for value in vars(module).values()]
    return [value for value in kept if isinstance(value, Tensor) and not value.is_leaf]


def replace_tensors(model: nn.Module, new: Mapping[Tensor, Tensor]) -> None:
    """Put each value where its key is a parameter or a buffer. Tied tensors stay tied."""
    new = {
        old: nn.Parameter(value, old.requires_grad) if isinstance(old, nn.Parameter) else value
        for old, value in new.items()
    }
    for module in model.modules():
        own = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        for name, old in own:
            if old in new:
                setattr(module, name, new[old])
                if new[old].shape != old.shape:
                    mark(module).setdefault(name, list(old.shape))
        if _BUILT in vars(module):
            _set_layer_sizes(module)


def _set_layer_sizes(module: nn.Module) -> None:
    if isinstance(module, nn.Linear):
        module.out_features, module.in_features = module.weight.shape
    elif isinstance(module, nn.modules.conv._ConvNd):
        outputs, inputs = module.weight.shape[:2]
        if 1 < module.groups == module.in_channels == module.out_channels:
            module.groups = module.in_channels = module.out_channels = outputs
        elif module.groups == 1:
            sizes = (inputs, outputs) if module.transposed else (outputs, inputs)
            module.out_channels, module.in_channels = sizes
    elif isinstance(module, nn.modules.batchnorm._NormBase):
        module.num_features = len(next(iter(module.state_dict().values())))
    elif isinstance(module, nn.PReLU):
        module.num_parameters = len(module.weight)
    elif type(module).__name__ == "Conv1D":
        inputs, outputs = module.get_parameter("weight").shape
        vars(module).update(nx=inputs, nf=outputs)


def scale_heads(attention: nn.Module, kept: int, width: int) -> None:
    for name, size in head_sizes(attention).items():
        if size % width == 0:
            setattr(attention, name, size // width * kept)
            mark(attention)


def head_sizes(module: nn.Module) -> dict[str, int]:
    """The attributes that count a module's heads."""
    return {name: size for name in _HEAD_SIZES if type(size := vars(module).get(name)) is int}


def mark(module: nn.Module) -> dict[str, list[int]]:
    """Note that a module is narrowed, and return its record of shapes as built."""
    record: dict[str, list[int]] = vars(module).setdefault(_BUILT, {})
    return record


def narrowed(model: nn.Module) -> dict[str, dict[str, list[int]]]:
    """Each narrowed module's name, and its record."""
    modules = model.named_modules(remove_duplicate=False)
    return {name: mark(module) for name, module in modules if _BUILT in vars(module)}
