"""The sets of channels that a trace shows, and a model without some of them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_bilevel._networks._costs import Cost, Costs
from torch_bilevel._networks._narrowing import Model, light_copy, replace_tensors, scale_heads
from torch_bilevel._networks._tracing import FAILURES, Axis, Product, Trace, call, tensors_in

Item = TypeVar("Item")

# A relative difference above this, or above a few roundings, is a change in what a model computes.
_TOLERANCE, _ROUNDINGS = 1e-3, 4
# Reading or writing an activation takes a CPU about as long as this many multiply-adds.
_MOVE = 16


@dataclass(eq=False)
class Coupled:
    """Channels that the same tensors share. A channel may be an attention head."""

    width: int
    # For each slice along an axis, the channel that it belongs to, or -1.
    indices: dict[Axis, Tensor]
    # The parameters that are zero where a channel is dead. The first is a layer's weight.
    writers: list[Axis]
    layers: list[str]

    @property
    def is_heads(self) -> bool:
        index = self.indices[self.writers[0]]
        return bool(((index[1:] == index[:-1]) & (index[1:] >= 0)).any())


class Graph:
    """A model's sets of channels, and for each other layer the ``reasons`` that it is in none."""

    def __init__(self, model: nn.Module, inputs: Any) -> None:
        from scipy.sparse import coo_array  # slow to import, and only tracing needs it
        from scipy.sparse.csgraph import connected_components

        try:
            self._trace = trace = Trace(light_copy(model), inputs)
        except FAILURES as error:
            raise RuntimeError(
                f"{type(model).__name__} could not be traced on example_inputs: {error}"
            ) from error
        self._sizes = {name: p.numel() for name, p in model.named_parameters()}
        pairs = torch.cat(
            [torch.zeros(2, 1, dtype=torch.long, device="cpu"), *trace.joined], 1
        ).numpy()
        edges = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(trace.size,) * 2)
        count, classes = connected_components(edges, directed=False)
        self._classes = classes

        why = np.full(count, -1)
        for place, (numbers, _) in reversed(list(enumerate(trace.fixed))):
            why[classes[numbers.numpy()]] = place
        axes = [
            (name, dim) for name in self._sizes for dim in (0, 1) if (name, dim) in trace.outputs
        ]
        self.reasons = {
            axis[0]: trace.fixed[place][1]
            for axis in axes
            if (place := why[classes[trace.axes[axis].numpy()]].min()) >= 0
        }
        self._members: dict[Coupled, list[int]] = {}
        for channels, touched in self._alike(why < 0, axes):
            if len(channels) > 1:
                self._add(channels, touched, axes)
        covered = {name for each in self._members for name in each.layers}
        for name, _ in axes:
            if name not in covered:
                self.reasons.setdefault(name, "it has one channel, or they can only go together")

    @property
    def sets(self) -> list[Coupled]:
        return list(self._members)

    def _alike(self, free: Any, layers: list[Axis]) -> list[tuple[list[int], list[Axis]]]:
        """The layers' free channels, grouped by the axes that they touch and by how often."""
        touches: dict[int, list[tuple[Axis, int]]] = defaultdict(list)
        for axis, numbers in self._trace.axes.items():
            found = self._classes[numbers.numpy()]
            channels, counts = np.unique(found[free[found]], return_counts=True)
            for channel, count in zip(channels.tolist(), counts.tolist(), strict=True):
                touches[channel].append((axis, count))
        groups: dict[Any, list[int]] = defaultdict(list)
        written = (self._classes[self._trace.axes[axis].numpy()].tolist() for axis in layers)
        for channel in dict.fromkeys(each for found in written for each in found if free[each]):
            groups[tuple(touches[channel])].append(channel)
        return [(channels, [axis for axis, _ in key]) for key, channels in groups.items()]

    def _add(self, channels: list[int], touched: list[Axis], layers: list[Axis]) -> None:
        places = np.full(self._trace.size, -1)
        places[channels] = range(len(channels))
        indices = {
            axis: torch.from_numpy(places[self._classes[self._trace.axes[axis].numpy()]])
            for axis in touched
        }
        own = [axis for axis in layers if axis in indices]
        others = [a for a in touched if a[0] in self._sizes and a not in self._trace.readers]
        writers = list(dict.fromkeys([*own, *others]))
        each = Coupled(len(channels), indices, writers, [name for name, _ in own])
        self._members[each] = channels

    def costs(self, sets: Sequence[Coupled]) -> Costs:
        """The model's multiply-adds and its parameters, as these sets lose channels."""
        owners = np.full(self._trace.size, len(sets))
        for place, each in enumerate(sets):
            owners[self._members[each]] = place
        widths = np.array([each.width for each in sets])

        def cost(products: list[Product]) -> Cost:
            shares = np.zeros((2, len(products), len(sets)))
            for row, product in enumerate(products):
                for side, numbers in enumerate(product.factors[:2]):
                    found = owners[self._classes[numbers.numpy()]]
                    counts = np.bincount(found, minlength=len(sets))[: len(sets)]
                    shares[side, row] = counts / widths / len(numbers)
            return Cost(np.array([float(each.total) for each in products]), *shares)

        axes = defaultdict(list)
        for (name, _), numbers in self._trace.axes.items():
            axes[name].append(numbers)
        parameters = [Product(size, axes[name]) for name, size in self._sizes.items()]
        work = self._trace.multiply_adds
        moves = [Product(_MOVE * total, factors) for total, factors in self._trace.activations]
        return Costs(cost(work), cost(parameters), cost([*work, *moves]))


def without_channels(model: Model, doomed: Mapping[Coupled, Tensor]) -> Model:
    """A light copy that lacks the given channels of each set."""
    model = light_copy(model)
    tensors = dict([*model.named_parameters(), *model.named_buffers()])
    gone: dict[Axis, Tensor] = {}
    for each, channels in doomed.items():
        for axis, index in each.indices.items():
            gone[axis] = torch.isin(index, channels) | gone.get(axis, False)
        if each.is_heads:  # the module that holds the projections counts the heads
            holders = {".".join(name.split(".")[:-2]) for name in each.layers}
            for name in holders:
                scale_heads(model.get_submodule(name), each.width - len(channels), each.width)
    new: dict[Tensor, Tensor] = {}
    for (name, dim), mask in gone.items():
        old = tensors[name]
        kept = (~mask).nonzero().flatten().to(old.device)
        new[old] = new.get(old, old).detach().index_select(dim, kept)
    replace_tensors(model, new)
    return model


def same_function(model: nn.Module, smaller: nn.Module, inputs: Any) -> bool:
    """Whether two models agree on the inputs: in their outputs, and in the norm of each layer's.

    The norms show a change that later layers happen to hide.
    """
    expected, actual = _signature(model, inputs), _signature(smaller, inputs)
    return len(expected) == len(actual) and all(map(_close, expected, actual))


def passing(items: Sequence[Item], works: Callable[[Sequence[Item]], bool]) -> list[Item]:
    """The items that work together, found by halving. An error counts as not working."""

    def extend(accepted: list[Item], candidates: Sequence[Item]) -> list[Item]:
        try:
            if not candidates or works([*accepted, *candidates]):
                return [*accepted, *candidates]
        except FAILURES:  # such as from a size that is fixed in `forward`
            pass
        half = len(candidates) // 2
        return extend(extend(accepted, candidates[:half]), candidates[half:]) if half else accepted

    return extend([], items)


@torch.no_grad()
def _signature(model: nn.Module, inputs: Any) -> list[Tensor]:
    norms: list[Tensor] = []  # to which dead channels add nothing
    hooks = [
        layer.register_forward_hook(lambda _, __, output: norms.append(output.norm()))
        for layer in model.modules()
        if isinstance(layer, nn.Linear | nn.modules.conv._ConvNd)
    ]
    try:
        return [*(t for t in tensors_in(call(model, inputs)) if t.is_floating_point()), *norms]
    finally:
        for hook in hooks:
            hook.remove()


def _close(expected: Tensor, actual: Tensor) -> bool:
    tolerance = max(_TOLERANCE, _ROUNDINGS * torch.finfo(expected.dtype).eps)
    if expected.shape != actual.shape:
        return False
    expected, actual = (each.nan_to_num(0, 0, 0).float() for each in (expected, actual))
    return bool((expected - actual).norm() <= tolerance * expected.norm())
