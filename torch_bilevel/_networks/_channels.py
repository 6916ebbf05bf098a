"""Which parameters make up a channel, and removing the channels that training has zeroed."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torch_bilevel._networks._configs import describable, find_settings, update_configs
from torch_bilevel._networks._costs import Costs
from torch_bilevel._networks._layers import a_few, by_reason
from torch_bilevel._networks._narrowing import Model, light_copy, replace_tensors
from torch_bilevel._networks._sets import Coupled, Graph, passing, same_function, without_channels

Member: TypeAlias = tuple[nn.Module, str, int, Tensor]

# A new model's zero biases, zero means and zero gates would hide what a channel does.
_PROBE_NOISE = 0.1
_FAILED = (
    "without them the model fails or gives other outputs, as when forward() fixes their number or "
    "an activation is not zero at zero"
)


class Members(list[Member]):
    """One set as ``coupled_channels`` returns it, with what an optimizer needs to know of it."""

    is_heads = False
    # The numbers of channels that it can lose and still be described by a transformers config, or
    # None if nothing limits that.
    describable: tuple[int, ...] | None = None
    # The whole model's, and this set's column in them.
    costs: Costs
    column: int


@torch.inference_mode(False)
def find_removable(model: nn.Module, inputs: Any) -> tuple[list[Members], str]:
    """The sets that can lose channels, and a message on why no other layer can."""
    graph = Graph(model, inputs)
    sets = _confirmed(model, inputs, graph.sets)
    failed = {name: _FAILED for each in graph.sets if each not in sets for name in each.layers}
    found, costs = [_members(model, each) for each in sets], graph.costs(sets)
    settings = find_settings(model)
    for column, (each, members) in enumerate(zip(sets, found, strict=True)):
        members.costs, members.column = costs, column
        members.describable = describable(settings, each.writers[0], each.width, each.is_heads)
    return found, _nothing_removable(model, graph.reasons | failed)


def _confirmed(model: nn.Module, inputs: Any, sets: list[Coupled]) -> list[Coupled]:
    """The sets of which some channels, once zero, can be cut out with no change to the outputs."""
    generator = torch.Generator().manual_seed(0)
    probe = light_copy(model)
    noisy = {
        p: p.detach() + _PROBE_NOISE * torch.rand(p.shape, generator=generator, device="cpu").to(p)
        for p in (*probe.parameters(), *probe.buffers())
        if p.is_floating_point() and (p.dim() == 1 or not p.any())
    }
    replace_tensors(probe, noisy)
    # An odd number, from anywhere, so that no reshape fits the rest by luck.
    doomed = {
        each: torch.randperm(each.width, generator=generator, device="cpu")[: each.width // 3 | 1]
        for each in sets
    }

    def removable(chosen: Sequence[Coupled]) -> bool:
        zeroed, new = light_copy(probe), dict[Tensor, Tensor]()
        for each in chosen:
            for name, dim in each.writers:
                p = zeroed.get_parameter(name)
                dead = torch.isin(each.indices[name, dim], doomed[each]).nonzero().flatten()
                new[p] = new.get(p, p).detach().index_fill(dim, dead.to(p.device), 0)
        replace_tensors(zeroed, new)
        smaller = without_channels(zeroed, {each: doomed[each] for each in chosen})
        return same_function(zeroed, smaller, inputs)

    return passing(sets, removable)


def coupled_channels(model: nn.Module, example_inputs: Any) -> list[list[Member]]:
    """Find the channels and attention heads that can be removed.

    ``IRAdamW(model, pattern="channels", example_inputs=…)`` does this itself. Call it to see the
    sets, or to pass only some of them as ``channels=``.

    A channel can go once everything that writes to it is zero: its filter, its bias, its
    BatchNorm's scale and shift, and the same of each layer that is added to it. One forward pass
    shows that, and a trial on a copy of the model confirms it. Left out are the model's outputs,
    and channels that matter even at zero: those in LayerNorm, GroupNorm or a grouped convolution,
    or before an activation that is not zero at zero. If that leaves none, a warning says why.

    Args:
        model: It is not changed. Trace it before DDP wraps it or FSDP2 shards it.
        example_inputs: A small batch: a tensor, a tuple of arguments, or a dict of keywords.

    Returns:
        A list for each set of layers that share their channels. It holds tuples
        ``(module, name, dim, index)``: slice ``i`` along ``dim`` of the module's parameter of that
        name belongs to the set's channel ``index[i]``, or to none of them if that is -1. A head is
        one channel with many slices.
    """
    sets, why_none = find_removable(model, example_inputs)
    if not sets:
        warnings.warn(why_none, stacklevel=2)
    return list(sets)


def _nothing_removable(model: nn.Module, reasons: dict[str, str]) -> str:
    lines = [f"those of {names}, since {reason}" for reason, names in by_reason(reasons).items()]
    why = f"Not {'; nor '.join(lines)}" if lines else "It calls no linear or convolutional layer"
    return f"no channel of {type(model).__name__} can be removed. {why}"


@torch.inference_mode(False)
def remove_dead_channels(model: Model, example_inputs: Any) -> Model:
    """Return a smaller copy of the model, without the channels and heads that are always zero.

    The copy gives the same outputs, to rounding, and that is checked on the example. A filter of
    zeros that cannot go, say because its bias is not zero, stays and is named in a warning.
    No layer loses its last channel. A transformers model gets a config with the new widths, as far
    as a config can describe them.

    Args:
        model: It is not changed.
        example_inputs: A small batch: a tensor, a tuple of arguments, or a dict of keywords.
    """
    graph, reference = Graph(model, example_inputs), light_copy(model)
    dead = {each: channels for each in graph.sets if len(channels := _dead(model, each))}

    def shrink(sets: Iterable[Coupled]) -> Model:
        return without_channels(model, {each: dead[each] for each in sets})

    cut = passing(list(dead), lambda sets: same_function(reference, shrink(sets), example_inputs))
    smaller = shrink(cut)
    replace_tensors(smaller, {p: p.detach().clone() for p in smaller.parameters()})
    update_configs(smaller)
    for name, p in smaller.named_parameters():
        p.requires_grad_(model.get_parameter(name).requires_grad)
    for name, module in smaller.named_modules():
        module.training = model.get_submodule(name).training
    advice = 'IRAdamW(model, example_inputs=…) and flops= or pattern="channels"'
    if kept := [name for name, module in smaller.named_modules() if _has_zero_filter(module)]:
        warnings.warn(
            f"filters of zeros were kept in {a_few(kept)}, since the outputs would change without "
            f"them. {advice} also zeroes a channel's bias, its norm and the layers added to it",
            stacklevel=3,
        )
    elif not graph.sets:
        warnings.warn(_nothing_removable(model, graph.reasons), stacklevel=3)
    elif not cut:
        why = f"some are all zeros, but {_FAILED}" if dead else "none is all zeros"
        warnings.warn(
            f"no channel was removed: {why}. Train with {advice} until opt.at_target", stacklevel=3
        )
    return smaller


def _members(model: nn.Module, coupled: Coupled) -> Members:
    members = Members()
    members.is_heads = coupled.is_heads
    for name, dim in coupled.writers:
        # By its module, since sharding replaces the parameter itself.
        owner, _, attribute = name.rpartition(".")
        members.append((model.get_submodule(owner), attribute, dim, coupled.indices[name, dim]))
    return members


def _dead(model: nn.Module, coupled: Coupled) -> Tensor:
    used = torch.zeros(coupled.width + 1, dtype=torch.bool, device="cpu")  # the last is for -1
    for name, dim in coupled.writers:
        used[coupled.indices[name, dim][_is_used(model.get_parameter(name), dim).cpu()]] = True
    return (~used[:-1]).nonzero().flatten()[: coupled.width - 1]


def _is_used(p: Tensor, dim: int) -> Tensor:
    return p.detach().movedim(dim, 0).reshape(p.shape[dim], -1).any(1)


def _has_zero_filter(module: nn.Module) -> bool:
    if not isinstance(module, nn.Linear | nn.modules.conv._ConvNd):
        return False
    used = _is_used(module.weight, int(getattr(module, "transposed", False)))
    return len(used) > 1 and not used.all()
