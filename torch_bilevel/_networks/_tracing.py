"""Following channels through one forward pass, operation by operation.

Each slice of a weight gets a number, and each activation carries the numbers of its channels.
Where two channels meet, as in a residual sum, their numbers are joined: they can only go together.
Where an operation needs them all, as LayerNorm does, they are fixed. That is the idea of DepGraph
(Fang et al., 2023), applied to torch's operations, so that no class of layer has to be known.

What is found here is a proposal. A trial on the model has the last word.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

# A parameter's or buffer's name, and one of its dimensions.
Axis: TypeAlias = tuple[str, int]

OUTPUTS = "they are the model's outputs"
FAILURES = (RuntimeError, ValueError, TypeError, LookupError, ArithmeticError, AssertionError)

_FIXED_SIZE = "they meet a tensor that no layer can narrow, such as the input or an embedding"
_RESHAPES = {"view", "_unsafe_view", "expand", "permute", "transpose", "t", "squeeze", "unsqueeze"}
_PARTS = {"slice", "select", "split", "split_with_sizes", "unsafe_split", "unbind"}
_COPIES = {"detach", "alias", "clone", "_to_copy"}


class Channels(NamedTuple):
    """The dimension along which a tensor's channels lie, and the number of each."""

    dim: int
    numbers: Tensor


class Product(NamedTuple):
    """A count, such as of multiply-adds, that is proportional to what is left of each factor."""

    total: int
    factors: list[Tensor]


class Trace(TorchDispatchMode):
    """What one call of a model shows. The number 0 stands for a channel of no layer."""

    def __init__(self, model: nn.Module, inputs: Any) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.axes: dict[Axis, Tensor] = {}
        self.size = 1
        self.joined: list[Tensor] = []  # pairs of numbers, as two rows
        self.fixed: list[tuple[Tensor, str]] = [
            (torch.zeros(1, dtype=torch.long, device="cpu"), _FIXED_SIZE)
        ]
        self.outputs: set[Axis] = set()  # of the layers' weights
        self.readers: set[Axis] = set()  # these need not be zero for a channel to be
        self.multiply_adds: list[Product] = []
        self.activations: list[Product] = []  # the numbers that layers read and write
        self._tensors = dict([*model.named_parameters(), *model.named_buffers()])
        # The model's own tensors and their transposes, with the order of the dimensions.
        self._stored = {
            p: (name, tuple(range(p.dim())))
            for name, p in self._tensors.items()
            if p.is_floating_point()
        }
        self._carried: dict[Tensor, Channels] = {}
        # With gradients, torch's attention layers do not take their one fused operation.
        with torch.enable_grad(), self:
            results = tensors_in(call(model, inputs))
        if not results:
            raise TypeError("it returns no tensor")
        for result in results:
            self._fix(self._channels(result), OUTPUTS)
        self._carried.clear()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name, outputs = func.overloadpacket.__name__, tensors_in(result)
        if outputs:
            with torch.device("cpu"):
                found = self._follow(func, name, args, kwargs or {}, outputs)
            for output, channels in zip(outputs, found, strict=False):
                if channels is not None:
                    self._carried[output] = channels
        return result

    def _follow(
        self, func: Any, name: str, args: Any, kwargs: Any, outputs: list[Tensor]
    ) -> Sequence[Channels | None]:
        """The channels of an operation's results."""
        operands, output = tensors_in([args, kwargs]), outputs[0]
        if not operands:
            return []
        first = operands[0]
        if first in self._stored and (name in _COPIES or name == "t"):
            stored, dims = self._stored[first]
            self._stored[output] = stored, dims[::-1] if name == "t" else dims
            return []
        if name == "convolution":
            return [self._convolution(output, *args)]
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            product = self._product(*operands[-2:])
            if len(operands) == 2:
                return [product]
            return [self._meet(output, [(output, product), (first, self._channels(first))])]
        if "scaled_dot_product" in name:
            return [self._attention(*operands)]
        if "batch_norm" in name:
            channels = self._channels(first)
            for vector in operands[1:]:
                self._join(self._along(channels, 1), self._along(self._channels(vector), 0))
            return [channels]
        if "rnn" in name:
            weights = sum(each.numel() for each in operands[1:3] if each.dim() == 2)
            self.multiply_adds.append(Product(first.numel() // first.shape[-1] * weights, []))
        found = [(each, self._channels(each)) for each in operands]
        if not any(channels for _, channels in found):
            return []
        if name == "_prelu_kernel" and (slopes := found[1][1]):
            self.readers |= {axis for axis, n in self.axes.items() if n[0] == slopes.numbers[0]}
        if torch.Tag.pointwise in func.tags or name in (*_COPIES, "_prelu_kernel", "copy_"):
            met = self._meet(output, found)
            if output is first and found[0][1] is None:  # its other views would not know
                return [self._fix(met, _FIXED_SIZE)]
            return [met]
        if name == "cat":
            return [self._concatenate(output, found, _argument(func, args, kwargs, "dim"))]
        channels = found[0][1]
        if channels and not any(other for _, other in found[1:]):
            if name in _RESHAPES or name in _PARTS:
                return self._rearrange(func, args, kwargs, channels)
            if "norm" not in name and (kept := _beside(func, args, kwargs, output, channels)):
                return [kept if each.shape == output.shape else None for each in outputs]
        for _, channels in found:
            self._fix(channels, f"{name.strip('_').removeprefix('native_')} needs all of them")
        return []

    # Layers.

    def _convolution(
        self, output: Tensor, x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any
    ) -> Channels | None:
        transposed, groups = options[3], options[5]
        sites = x if transposed else output
        total = sites.numel() // sites.shape[1] * weight.numel()
        inputs = self._along(self._channels(x), 1)
        if 1 < groups == x.shape[1] == output.shape[1]:  # depthwise
            numbers = self._layer(weight, None, 0, inputs, total)
        elif groups == 1:
            numbers = self._layer(weight, int(not transposed), int(transposed), inputs, total)
        else:
            numbers = self._layer(weight, None, 0, inputs[:1], total)[:1].expand(output.shape[1])
            self.fixed.append((inputs, "they are in a grouped convolution"))
        self.activations += [Product(x.numel(), [inputs]), Product(output.numel(), [numbers])]
        if bias is not None:
            self._join(numbers, self._along(self._channels(bias), 0))
        return Channels(1, numbers)

    def _product(self, left: Tensor, right: Tensor) -> Channels | None:
        total = left.numel() * right.shape[-1]
        if left.dim() == 2 and right in self._stored:
            inputs = self._along(self._channels(left), 1)
            numbers = self._layer(right, 0, 1, inputs, total)
            written = Product(len(left) * right.shape[1], [numbers])
            self.activations += [Product(left.numel(), [inputs]), written]
            return Channels(1, numbers)
        both = [self._channels(left), self._channels(right)]
        if left.dim() == 2 or not any(each and each.dim == 0 for each in both):
            for each in both:
                self._fix(each, "they are multiplied by a matrix that is computed")
            self.multiply_adds.append(Product(total, []))
            return None
        heads, others = (self._along(each, 0) for each in both)
        self._join(heads, others)
        self.multiply_adds.append(Product(total, [heads]))
        return Channels(0, heads.expand(len(left)))

    def _attention(self, query: Tensor, key: Tensor, value: Tensor, *masks: Tensor) -> Channels:
        heads = self._along(self._channels(query), 1).expand(query.shape[1])
        for each in (key, value, *(m for m in masks if _varies(m, m.dim() - 3))):
            shared = self._along(self._channels(each), each.dim() - 3)
            self._join(heads, shared.repeat_interleave(len(heads) // len(shared)))
        pairs = query.numel() // query.shape[-1] * key.shape[-2]
        self.multiply_adds.append(Product(pairs * (query.shape[-1] + value.shape[-1]), [heads]))
        return Channels(1, heads)

    def _layer(
        self, weight: Tensor, reads: int | None, writes: int, inputs: Tensor, total: int
    ) -> Tensor:
        """The numbers of a layer's outputs. If ``reads`` is None, its inputs pass through."""
        if weight not in self._stored:
            self.fixed.append((inputs, "a layer with a computed weight reads them"))
            self.multiply_adds.append(Product(total, []))
            return inputs.new_zeros(weight.shape[writes])
        name, dims = self._stored[weight]
        factors = [self._numbers(name, dims[writes])]
        self.outputs.add((name, dims[writes]))
        if reads is not None:
            factors.append(self._numbers(name, dims[reads]))
            self.readers.add((name, dims[reads]))
        self._join(inputs, factors[-1])
        self.multiply_adds.append(Product(total, factors))
        return factors[0]

    # Operations between layers.

    def _meet(self, output: Tensor, found: list[tuple[Tensor, Channels | None]]) -> Channels | None:
        """Entry by entry: the largest operand's channels are joined with those that they face."""
        carriers = [(each, channels) for each, channels in found if channels]
        if not carriers:
            return None
        largest, own = max(carriers, key=lambda pair: pair[0].numel())
        from_end = own.dim - largest.dim()
        for each, channels in found:
            numbers = self._along(channels, each.dim() + from_end)
            if _varies(each, each.dim() + from_end):
                self._join(own.numbers, numbers)
        dim = output.dim() + from_end
        return Channels(dim, own.numbers.expand(output.shape[dim]))

    def _concatenate(
        self, output: Tensor, found: list[tuple[Tensor, Channels | None]], dim: int
    ) -> Channels | None:
        dim, found = dim % output.dim(), [pair for pair in found if pair[0].numel()]
        if not any(channels and channels.dim == dim for _, channels in found):
            return self._meet(output, found)
        parts = [self._along(channels, dim).expand(each.shape[dim]) for each, channels in found]
        return Channels(dim, torch.cat(parts))

    def _rearrange(
        self, func: Any, args: Any, kwargs: Any, channels: Channels
    ) -> list[Channels | None]:
        """Do to a tensor of the numbers what was done to the activation."""
        shape = [-1 if dim == channels.dim else 1 for dim in range(args[0].dim())]
        numbers = channels.numbers.int().view(shape).expand(args[0].shape)
        result = func(numbers.contiguous() if "view" in str(func) else numbers, *args[1:], **kwargs)
        parts = [_shortest(each).long() for each in tensors_in(result)]
        is_even = len({each.shape for each in parts}) == 1
        if not is_even or not torch.isin(channels.numbers, torch.stack(parts)).all():
            return [self._fix(channels, "they are sliced at fixed positions")]
        for part in parts[1:]:  # equal parts have to stay equal
            self._join(parts[0], part)
        long = [dim for dim, size in enumerate(parts[0].shape) if size > 1]
        if not long:
            return [self._fix(channels, "they are taken one by one")]
        # Channels that are laid out as (heads, size), or (3, heads, size), go head by head.
        dim = long[-2:][0]
        rows = [each.movedim(dim, 0).reshape(each.shape[dim], -1) for each in parts]
        self._join(rows[0], rows[0][:, :1])
        return [Channels(dim, each[:, 0]) for each in rows]

    # Numbers.

    def _numbers(self, name: str, dim: int) -> Tensor:
        if (name, dim) not in self.axes:
            start, self.size = self.size, self.size + self._tensors[name].shape[dim]
            self.axes[name, dim] = torch.arange(start, self.size, device="cpu")
        return self.axes[name, dim]

    def _channels(self, tensor: Tensor) -> Channels | None:
        """An activation's, or a stored vector's own. A matrix that is asked for is in no layer."""
        if tensor not in self._stored:
            return self._carried.get(tensor)
        name, dims = self._stored[tensor]
        long = [dim for dim, size in enumerate(tensor.shape) if size > 1]
        if len(long) == 1:
            return Channels(long[0], self._numbers(name, dims[long[0]]))
        for dim in long[:2]:
            self.fixed.append((self._numbers(name, dims[dim]), "the weight has another use"))
        return None

    def _along(self, channels: Channels | None, dim: int) -> Tensor:
        """The numbers along a dimension, or a single 0. Channels that lie otherwise are fixed."""
        if channels and channels.dim == dim:
            return channels.numbers
        self._fix(channels, "they lie along another dimension than an operation takes them")
        return torch.zeros(1, dtype=torch.long, device="cpu")

    def _join(self, first: Tensor, second: Tensor) -> None:
        self.joined.append(torch.stack(torch.broadcast_tensors(first, second)).flatten(1))

    def _fix(self, channels: Channels | None, reason: str) -> Channels | None:
        if channels:
            self.fixed.append((channels.numbers, reason))
        return None


def _beside(func: Any, args: Any, kwargs: Any, output: Tensor, own: Channels) -> Channels | None:
    """The channels after an operation that seems to work along other dimensions, like pooling."""
    ndim, dim = args[0].dim() if isinstance(args[0], Tensor) else -1, own.dim
    along = _argument(func, args, kwargs, "dim", "dims")
    dims = [each % ndim for each in ([along] if isinstance(along, int) else along or [])]
    if ndim < 0 or dim in dims or output.dim() not in (ndim, ndim - len(dims)):
        return None
    dim -= sum(each < dim for each in dims) if output.dim() < ndim else 0
    return Channels(dim, own.numbers) if output.shape[dim] == len(own.numbers) else None


def _argument(func: Any, args: Any, kwargs: Any, *names: str) -> Any:
    for place, argument in enumerate(func._schema.arguments):
        if argument.name in names:
            default = kwargs.get(argument.name, argument.default_value)
            return args[place] if place < len(args) else default
    return None


def _varies(tensor: Tensor, dim: int) -> bool:
    return dim >= 0 and tensor.shape[dim] > 1 and tensor.stride(dim) != 0


def _shortest(numbers: Tensor) -> Tensor:
    """The same, with a size of 1 in each dimension along which nothing changes."""
    for dim in range(numbers.dim() if numbers.numel() else 0):
        first = numbers.narrow(dim, 0, 1)
        if numbers.stride(dim) == 0 or (numbers == first).all():
            numbers = first
    return numbers


def call(model: nn.Module, inputs: Any) -> Any:
    """Call a model on a tensor, a tuple of arguments, or a dict of keywords."""

    def fresh(value: Any) -> Any:  # it may be an inference tensor, or be changed in place
        return value.detach().clone() if isinstance(value, Tensor) else value

    if isinstance(inputs, Mapping):
        return model(**{name: fresh(value) for name, value in inputs.items()})
    return model(*map(fresh, inputs if isinstance(inputs, tuple) else [inputs]))


def tensors_in(value: Any) -> list[Tensor]:
    def walk(value: Any) -> Iterator[Tensor]:
        if isinstance(value, Mapping):
            value = list(value.values())
        elif dataclasses.is_dataclass(value):
            value = [getattr(value, field.name) for field in dataclasses.fields(value)]
        if isinstance(value, list | tuple):
            for each in value:
                yield from walk(each)
        elif isinstance(value, Tensor):
            yield value

    return list(walk(value))
