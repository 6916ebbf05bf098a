"""Which widths of a transformers model its config can describe, so that it loads back narrowed.

That is found by experiment: the model is built again, without memory, with one setting doubled.
"""

import copy
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_bilevel._networks._tracing import Axis

_HEADS = ("num_attention_heads", "num_key_value_heads")
_FEED_FORWARD = ("intermediate_size", "hidden_dim", "n_inner", "d_ff", "ffn_dim")
_FIELDS = [_HEADS, *((name,) for name in (*_FEED_FORWARD, "encoder_ffn_dim", "decoder_ffn_dim"))]


class Setting(NamedTuple):
    """Fields of a model's config, and the sizes of the dimensions that are proportional to them."""

    owner: Any
    prefix: str  # of the owner's parameters
    values: dict[str, int]
    sizes: dict[Axis, int]

    def scaled(self, ratio: Fraction) -> Any:
        """A config with so much of the present width, or None if transformers would refuse it."""
        if any((ratio * value).denominator > 1 for value in self.values.values()):
            return None
        try:
            config = _scaled(self.owner.config, self.values, ratio)
            getattr(config, "validate", lambda: None)()
        except Exception:  # its validators raise classes of their own
            return None
        return config


def find_settings(model: nn.Module) -> list[Setting]:
    settings = []
    for prefix, owner in _pretrained(model, ""):
        built = _shapes(owner, owner.config)
        for fields in _FIELDS if built else ():
            if values := _values(owner.config, fields):
                doubled = _shapes(owner, _scaled(owner.config, values, Fraction(2)))
                sizes = {
                    (prefix + name, dim): size
                    for name, shape in doubled.items()
                    for dim, size in enumerate(built.get(name, ()))
                    if shape[dim] == 2 * size
                }
                settings += [Setting(owner, prefix, values, sizes)] if sizes else []
    return settings


def describable(
    settings: list[Setting], axis: Axis, width: int, is_heads: bool
) -> tuple[int, ...] | None:
    """How many of a layer's channels can go with the config still true, or None if any number."""
    for setting in settings:
        if axis in setting.sizes:
            fitting = (n for n in range(1, width) if setting.scaled(1 - Fraction(n, width)))
            return (0, *fitting) if is_heads else None
    return (0,) if any(axis[0].startswith(each.prefix) for each in settings) else None


def update_configs(model: nn.Module) -> None:
    """Give the model a config with its present widths, wherever its layers are still alike."""
    shapes = {name: p.shape for name, p in model.named_parameters()}
    for setting in find_settings(model):
        ratios = {
            Fraction(shapes[name][dim], size)
            for (name, dim), size in setting.sizes.items()
            if name in shapes
        }
        if len(ratios) == 1 and ratios != {1} and (config := setting.scaled(ratios.pop())):
            old = setting.owner.config  # it is left as it is, since other models may share it
            for module in model.modules():
                if vars(module).get("config") is old:
                    module.config = config


def _pretrained(module: nn.Module, prefix: str) -> Iterator[tuple[str, Any]]:
    if any(kind.__name__ == "PreTrainedModel" for kind in type(module).__mro__):
        yield prefix, module
    else:
        for name, child in module.named_children():
            yield from _pretrained(child, f"{prefix}{name}.")


def _values(config: Any, fields: tuple[str, ...]) -> dict[str, int]:
    values = {name: getattr(config, name, None) for name in fields}
    if fields == ("n_inner",) and getattr(config, "n_inner", 0) is None:  # GPT-2's default
        return {"n_inner": 4 * config.hidden_size}
    return {name: value for name, value in values.items() if type(value) is int}


def _scaled(config: Any, values: dict[str, int], ratio: Fraction) -> Any:
    config = copy.deepcopy(config)
    if _HEADS[0] in values and not getattr(config, "head_dim", None):
        config.head_dim = getattr(config, "hidden_size", 0) // values[_HEADS[0]]
    for name, value in values.items():
        setattr(config, name, int(ratio * value))
    return config


def _shapes(model: Any, config: Any) -> dict[str, torch.Size]:
    try:
        with torch.device("meta"):
            built = type(model)(copy.deepcopy(config))
    except Exception:  # then the config does not describe it
        return {}
    return {name: p.shape for name, p in built.named_parameters()}
