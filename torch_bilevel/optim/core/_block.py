"""The vector that a method updates: one tensor, or several that are taken together.

A method is written once, for one tensor. Geometry that spans a group gets the group's tensors
joined into one. Elementwise geometry gets them side by side, as ``Tensors``, so that one
``torch._foreach_*`` call serves them all.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer, subgradient
from torch_bilevel.optim.core import _kernels
from torch_bilevel.optim.core._closures import Gradients
from torch_bilevel.optim.core._distributed import is_plain, local
from torch_bilevel.optim.core._kernels import run_kernel
from torch_bilevel.optim.core._layout import (
    STARTED,
    Group,
    Layout,
    State,
    is_large_on_cpu,
    master_of,
    working_dtype,
)

# A running mean that gives a point less than this share begins to lose it to rounding.
_SMALL_SHARE = 2**-8
# Telling these by their type is several times quicker than asking whether they are tensors.
_NUMBERS = (float, int, bool)


class Block:
    """Some parameters and their state as one vector, for the length of one step.

    It is one tensor under elementwise geometry, and otherwise the group's tensors joined.
    ``block[name]`` reads a buffer or a scalar of the method's :class:`Layout`. A buffer may be a
    copy, so after changing it in place, assign it back; that costs nothing when it is not.

    Attributes:
        group: The parameter group, with the method's options and its count ``step``.
        params: The parameters.
        step_size: ``γ_k``.
        outer_weight: ``λ_k``.
        states: Each parameter's entry in the optimizer's ``state``.
    """

    def __init__(self, group: Group, params: list[Tensor], states: list[State]) -> None:
        self.group, self.params, self.states = group, params, states
        self.mirror: MirrorMap = group["mirror"]
        self.adaptive = self.mirror.adaptive
        self.step_size = self.outer_weight = 0.0
        self.inner: Gradients = {}
        self.outer: Gradients = {}

    # The vector.

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(p.numel() for p in self.params)

    def _vector(self, tensors: list[Tensor]) -> Tensor:
        return local(tensors[0]) if len(tensors) == 1 else join(list(map(local, tensors)))

    def _write(self, targets: list[Tensor], vector: Tensor) -> None:
        if len(targets) > 1:
            for target, part in zip(targets, self.split(vector), strict=True):
                local(target).copy_(part)
        elif (target := targets[0]) is not vector:
            (target if is_plain(target) else local(target)).copy_(vector)

    def split(self, vector: Tensor) -> list[Tensor]:
        """Cut a vector into the shapes of the parameters."""
        return split_like(vector, self.params)

    def singles(self) -> "list[Block]":
        """The same parameters as blocks whose vectors are plain tensors, and never lists."""
        return [self]

    def __getitem__(self, name: str) -> Any:
        try:
            value = self.states[0][name]
        except KeyError:
            raise KeyError(f"the method's Layout has no buffer or scalar {name!r}") from None
        if type(value) in _NUMBERS or not isinstance(value, Tensor):
            return value
        if len(self.states) == 1:
            return local(value)
        return self._vector([state[name] for state in self.states])

    def __setitem__(self, name: str, value: Tensor | float) -> None:
        if type(value) in _NUMBERS or not isinstance(value, Tensor | Tensors):
            for state in self.states:
                state[name] = value
        elif value is not self.states[0][name]:
            self._write([state[name] for state in self.states], value)

    @property
    def x(self) -> Tensor:
        """The working iterate. It may share the parameter's memory: clone it to keep it."""
        if len(self.params) == 1:
            return local(master_of(self.params[0], self.states[0]))
        return self._vector(list(map(master_of, self.params, self.states)))

    def move_to(self, x: Tensor) -> None:
        """Make ``x`` the working iterate. Call this even after changing :attr:`x` in place."""
        if "iterate" in self.states[0]:
            self["iterate"] = x
        self._write(self.params, x)

    def move_between(self, start: Tensor, end: Tensor, share: float) -> None:
        """``move_to(start.lerp(end, share))``, in place where that can be done."""
        x = self.x
        self.move_to(
            torch.lerp(start, end, share, out=x) if type(x) is Tensor else start.lerp(end, share)
        )

    # Gradients.

    def gather(self, gradients: Gradients) -> Tensor:
        """Join one tensor for each parameter in the working dtype. A missing one counts as zero."""
        if len(self.params) == 1:
            return local(self._dense(gradients.get(self.params[0]), self.params[0]))
        return self._vector([self._dense(gradients.get(p), p) for p in self.params])

    def _dense(self, gradient: Tensor | None, param: Tensor) -> Tensor:
        dtype = working_dtype(param, self.group)
        if gradient is None:
            return torch.zeros_like(param, dtype=dtype)
        gradient = gradient if gradient.dtype == dtype else gradient.to(dtype)
        return gradient.to_dense() if gradient.is_sparse else gradient

    def inner_gradient(self) -> Tensor:
        """``g_f``, after ``maximize`` and ``weight_decay``. It may be ``.grad``: do not edit it."""
        return self.gather(self.inner)

    def outer_gradient(self) -> Tensor | None:
        """``g_h``, the outer closure's gradient, or None if it has none here."""
        reaches = self.outer and not self.outer.keys().isdisjoint(self.params)
        return self.gather(self.outer) if reaches else None

    def gradient(self) -> Tensor:
        """``g = g_f + λ_k g_h``. It may be ``.grad`` itself: do not change it."""
        inner, outer = self.inner_gradient(), self.outer_gradient()
        return inner if outer is None else inner.add(outer, alpha=self.outer_weight)

    # Geometry.

    def to_dual(self, x: Tensor) -> Tensor:
        """``∇ω(x)``. It may be ``x`` itself."""
        return self.metric * x if self.adaptive else self.mirror.to_dual(x)

    def prox(self, dual: Tensor, weight: float) -> Tensor:
        """The point of the set with the least ``ω(x) − <dual, x> + weight · regularizer(x)``."""
        regularizer, constraint = self.group["regularizer"], self.group["constraint"]
        if self.adaptive:
            return self.mirror.prox(dual, weight, regularizer, constraint, metric=self.metric)
        return self.mirror.prox(dual, weight, regularizer, constraint)

    def dual_of(self, x: Tensor, weight: float) -> Tensor:
        """A dual whose ``prox`` at this weight is ``x``, for a convex separable regularizer."""
        regularizer: Regularizer | None = self.group["regularizer"]
        if regularizer is None:
            return self.to_dual(x)
        if (coefficients := regularizer.elastic_coefficients()) is not None:
            l1, l2 = coefficients
            return self.to_dual(x).add(x.sign(), alpha=weight * l1).add_(x, alpha=weight * l2)
        slopes = [subgradient(regularizer, part) for part in self.split(x)]
        return self.to_dual(x).add(self._vector(slopes), alpha=weight)

    def mirror_step(
        self, gradient: Tensor, step_size: float, start: Tensor | None = None
    ) -> Tensor:
        """``prox(∇ω(x) − γ g, γ λ)``, from the working iterate unless given another start.

        An adaptive mirror map first takes in ``g``.
        """
        x, weight = self.x if start is None else start, step_size * self.outer_weight
        self.adapt(gradient)
        if is_large_on_cpu(x):
            stepped = _kernels.prox_step(x, gradient, step_size, weight, self.group)
            if stepped is not None:
                return stepped
        return self.prox(self.to_dual(x).sub(gradient, alpha=step_size), weight)

    def adapt(self, gradient: Tensor) -> None:
        """Let the mirror map take in a gradient, if it is one that changes with ``k``."""
        if self.adaptive:
            self["root"] = self._grown(self["root"], gradient)

    def follow_map(self, dual: Tensor, gradient: Tensor) -> Tensor:
        """``adapt``, and add ``(∇ω_{k+1} − ∇ω_k)(x)`` to a dual in place."""
        if not self.adaptive:
            return dual
        x, old = self.x, self["root"]
        new = self._grown(old, gradient)
        # Where the metric is the root plus a constant, the roots' difference is all that counts.
        is_sum = self.mirror.root_sum_eps() is not None
        dual.addcmul_(new - old if is_sum else self._metric(new) - self._metric(old), x)
        self["root"] = new
        return dual

    def _grown(self, root: Tensor, gradient: Tensor) -> Tensor:
        return self.mirror.grow(root, gradient)

    def _metric(self, root: Tensor) -> Tensor:
        return self.mirror.metric(root)

    @property
    def metric(self) -> Tensor:
        """The diagonal of an adaptive mirror map: AdaGrad's ``√G + eps``."""
        return self._metric(self["root"])

    def feasible_start(self) -> Tensor:
        """``x_0`` for an average: outside the set, it would keep the answer outside for ever."""
        constraint: Constraint | None = self.group["constraint"]
        return self.x if constraint is None else constraint.project(self.x)

    # Running means.

    def average_in(self, x: Tensor, weight: float) -> None:
        """Add a point to the mean in the buffer ``average``, of total weight ``weight_sum``."""
        self["weight_sum"] += weight
        self.blend("average", x, weight / self["weight_sum"])

    def blend(self, answer: str, x: Tensor, share: float) -> Tensor:
        """Move the answer's buffer this share of the way to ``x``, and return it.

        In single precision a small share would round away, so what is lost is carried over.
        """
        mean: Tensor = self[answer]
        if share >= _SMALL_SHARE or self.states[0][answer].dtype == torch.float64:
            mean.lerp_(x, share)
        else:
            for state in self.states:
                if "carry" not in state:
                    state["carry"] = torch.zeros_like(state[answer])
            carry = self["carry"]
            if not (is_large_on_cpu(x) and run_kernel(_kernels.blend, [mean, carry, x], share)):
                rounded = carry.lerp_(x - mean, share) + mean
                carry.add_(mean.sub_(rounded))
                mean.copy_(rounded)
            self["carry"] = carry
        self[answer] = mean
        return mean

    def backup(self, buffers: Iterable[str]) -> Callable[[], object]:
        """Copy the parameters and the named buffers, and return what puts them back."""
        owned = [state[name] for name in buffers for state in self.states if name in state]
        copies = [(tensor, tensor.clone()) for tensor in map(local, [*self.params, *owned])]
        return lambda: [tensor.copy_(value) for tensor, value in copies]


class ListBlock(Block):
    """Tensors of one dtype and device under elementwise geometry, whose vectors are lists."""

    def _vector(self, tensors: list[Tensor]) -> Tensor:
        return _as_vector([each if is_plain(each) else local(each) for each in tensors])

    def _write(self, targets: list[Tensor], vector: Tensor) -> None:
        own = self._vector(targets)
        if own[0] is not vector[0]:
            own.copy_(vector)

    def split(self, vector: Tensor) -> list[Tensor]:
        return list(vector)

    def singles(self) -> list[Block]:
        blocks = [
            Block(self.group, [p], [s]) for p, s in zip(self.params, self.states, strict=True)
        ]
        for block in blocks:
            block.step_size, block.outer_weight = self.step_size, self.outer_weight
            block.inner, block.outer = self.inner, self.outer
        return blocks

    def gather(self, gradients: Gradients) -> Tensor:
        found = [gradients.get(p) for p in self.params]
        kinds = {None if g is None or g.is_sparse else g.dtype for g in found}
        if None in kinds or len(kinds) > 1:
            return super().gather(gradients)
        return self._vector(cast(list[Tensor], found)).type_as(self.x)

    def to_dual(self, x: Tensor) -> Tensor:
        return self.metric * x if self.adaptive else _as_vector(self.mirror.to_dual_each(list(x)))

    def prox(self, dual: Tensor, weight: float) -> Tensor:
        parts = self.group["regularizer"], self.group["constraint"]
        metrics = list(self.metric) if self.adaptive else None
        return _as_vector(self.mirror.prox_each(list(dual), weight, *parts, metrics=metrics))

    def _grown(self, root: Tensor, gradient: Tensor) -> Tensor:
        return _as_vector(self.mirror.grow_each(list(root), list(gradient)))

    def _metric(self, root: Tensor) -> Tensor:
        return _as_vector(self.mirror.metric_each(list(root)))

    def feasible_start(self) -> Tensor:
        constraint: Constraint | None = self.group["constraint"]
        return self.x if constraint is None else _as_vector(map(constraint.project, self.x))


def cut_into_blocks(
    group: Group,
    layout: Layout,
    params: list[Tensor],
    states: Mapping[Tensor, State],
    foreach: bool,
    apart: Container[Tensor],
) -> list[Block]:
    """Cut some of a group's parameters into blocks. Those ``apart`` get one each."""
    if len(params) <= 1 or layout.joined:
        return [Block(group, params, [states[p] for p in params])] if params else []
    kinds: dict[object, list[Tensor]] = {}
    for p in params:
        state = states[p]
        # On a CPU, a large tensor is quicker by itself, while it is in the cache.
        alone = not foreach or is_large_on_cpu(p) or p in apart
        scalars = (state[name] for name in layout.scalars)
        kind = id(p) if alone else (p.device, p.dtype, state[STARTED], *scalars)
        kinds.setdefault(kind, []).append(p)
    return [
        (ListBlock if len(alike) > 1 else Block)(group, alike, [states[p] for p in alike])
        for alike in kinds.values()
    ]


def singles_of(blocks: Iterable[Block]) -> list[Block]:
    return [single for block in blocks for single in block.singles()]


def _as_vector(tensors: Iterable[Tensor]) -> Tensor:
    """Methods are written for a tensor, and those with ``foreach`` cannot tell this from one."""
    return cast(Tensor, Tensors(tensors))


@contextmanager
def undone_on_error(blocks: list[Block], buffers: set[str]) -> Iterator[None]:
    """Put parameters and state back if the body raises.

    Only the named buffers are copied. Any other state must be replaced, not changed in place.
    """
    states = [state for block in blocks for state in block.states]
    restorers = [block.backup(buffers) for block in blocks]
    tables = [(table, dict(table)) for table in [*states, *(block.group for block in blocks)]]
    try:
        yield
    except BaseException:
        for restore in restorers:
            restore()
        for table, entries in tables:
            table.clear()
            table.update(entries)
        raise


# Several tensors as one vector.


def join(tensors: list[Tensor]) -> Tensor:
    """One vector of several tensors. A single tensor is returned as it is."""
    return tensors[0] if len(tensors) == 1 else torch.cat([each.flatten() for each in tensors])


def split_like(vector: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """The inverse of ``join``."""
    if len(tensors) == 1:
        return [vector]
    parts = vector.split([each.numel() for each in tensors])
    return [part.reshape(each.shape) for each, part in zip(tensors, parts, strict=True)]


def _operator(name: str) -> Callable[..., Any]:
    return lambda self, *others: _apply(getattr(torch, f"_foreach_{name}"), self, *others)


class Tensors(list[Tensor]):
    """A list that does arithmetic like a tensor, in one dispatch for all its members.

    ``a.lerp_(b, 0.5)`` is ``torch._foreach_lerp_(a, b, 0.5)``, and so on for every such function.
    """

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(torch, f"_foreach_{name}"):
            raise AttributeError(f"a method with foreach=True cannot use {name}: torch has none")
        return partial(_apply, getattr(torch, f"_foreach_{name}"), self)

    def clone(self) -> "Tensors":
        return Tensors(torch._foreach_mul(self, 1.0))

    def type_as(self, other: "Tensors") -> "Tensors":
        if self[0].dtype == other[0].dtype:
            return self
        cast = other.clone()
        torch._foreach_copy_(cast, self)
        return cast

    __add__, __sub__, __mul__ = _operator("add"), _operator("sub"), _operator("mul")
    __iadd__, __isub__, __imul__ = _operator("add_"), _operator("sub_"), _operator("mul_")
    __truediv__, __itruediv__, __neg__ = _operator("div"), _operator("div_"), _operator("neg")
    __radd__, __rmul__ = __add__, __mul__


def _apply(function: Callable[..., Any], first: Tensors, *others: Any, **options: Any) -> Tensors:
    result = function(first, *others, **options)
    return first if function.__name__.endswith("_") else Tensors(result)
