"""Calling the user's closures, and collecting their gradients.

A torch-style closure runs ``backward`` itself. A value-style one only returns a loss with a graph.
A step gets its ``Closures``, and calling them gives an ``Evaluation``. A method that calls one
again does so under ``RandomState.replayed``, so that it sees the same dropout.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torch_bilevel.optim.core._distributed import (
    has_peers,
    is_plain,
    is_sharded,
    laid_out_like,
    local,
    mean_gradients,
    mean_over,
    sum_over_shards,
    whole,
)
from torch_bilevel.optim.core._layout import Group, is_large_on_cpu

Closure: TypeAlias = Callable[[], Any]
Gradients: TypeAlias = dict[Tensor, Tensor]

STYLES = ("auto", "backward", "value")
# Up to this many tensors, summing each is quicker than a `foreach`.
_FEW = 4


@dataclass
class Evaluation:
    """Both levels at the working iterate.

    Attributes:
        loss: What ``step`` returns.
        inner: The inner loss's gradient, by parameter.
        outer_value: What the outer closure returned.
        outer: Its gradient.
        extra: Anything else that ``evaluate_step`` has for ``update_all``.
    """

    loss: Any
    inner: Gradients
    outer_value: Any = None
    outer: Gradients = field(default_factory=dict)
    extra: Any = None


@dataclass
class Closures:
    """What a step was given, with the ways to call it.

    Attributes:
        inner: The inner closure, or None if ``.grad`` is to be used as it stands.
        outer: The outer closure, or None.
        params: The trainable parameters.
        moving: False if every ``lr`` is 0, when the step only returns the loss.
    """

    inner: Closure | None
    outer: Closure | None
    params: list[Tensor]
    moving: bool
    style: str
    groups: list[Group]
    replicas: Any

    def evaluate(self) -> Evaluation:
        """Call each closure once."""
        return self.with_outer(*inner_gradient(self.inner, self.params, self.style))

    def own_gradient(self, user: str) -> tuple[Any, Gradients]:
        """Call the inner closure for a ``user`` that needs the gradient of the loss it gets."""
        before = standing_gradients(self.params)
        with first_arrivals(self.params) as carried:
            loss, gradients = inner_gradient(self.inner, self.params, self.style)
        if loss is None:
            raise TypeError(f"{user} needs the closure to return the loss, and it returned None")
        if gradients and not carried and all(g is before.get(p) for p, g in gradients.items()):
            raise TypeError(f"{user} needs a closure that computes the loss; this one recalls it")
        if self.style != "value" and any(grad is not None for grad in carried.values()):
            raise RuntimeError(
                f"{user} needs the closure to cover the whole batch, but it added to a standing "
                "gradient: do not accumulate gradients, and call zero_grad() before backward()"
            )
        return loss, self.secure(gradients)

    def with_outer(self, loss: Any, inner: Gradients, extra: Any = None) -> Evaluation:
        """Complete an evaluation of the inner level by calling the outer closure."""
        if self.outer is None:
            return Evaluation(loss, inner, extra=extra)
        self.secure(inner)
        value, outer = separate_gradient(self.outer, self.params, self.style)
        if self.replicas is not None and self.params:
            outer = mean_gradients(self.replicas, self.params, outer)
        return Evaluation(loss, inner, value, outer, extra)

    def secure(self, gradients: Gradients) -> Gradients:
        """Keep gradients through another backward pass: under DDP they are views of its buckets."""
        for p in gradients if self.replicas is not None else ():
            p.grad = gradients[p] = gradients[p].clone()
        return gradients

    def mean_over_ranks(self, value: float) -> float:
        """Average a number over the ranks of DDP, as gradients are."""
        if self.replicas is None:
            return value
        own = torch.tensor(value, dtype=torch.float64, device=self.groups[0]["params"][0].device)
        return float(mean_over(self.replicas, own))

    def minimised(self, gradients: Gradients, decays: bool = True) -> Gradients:
        """The inner gradient after ``maximize`` and, unless told not to, ``weight_decay``."""
        for group in self.groups:
            decay = float(group.get("weight_decay", 0)) if decays else 0.0
            if not (decay or group.get("maximize")):
                continue
            params = [p for p in group["params"] if p in gradients]
            found = [gradients[p] for p in params]
            if found and group.get("maximize"):
                found = list(torch._foreach_neg(found))
            if found and decay:
                dense = [g.to_dense() if g.is_sparse else g for g in found]
                with torch.no_grad():
                    found = list(torch._foreach_add(dense, params, alpha=decay))
            gradients = gradients | dict(zip(params, found, strict=True))
        return gradients

    def sign(self) -> int:
        """What the closure's value is multiplied by to give the loss that is minimised."""
        sign, *others = {-1 if group["maximize"] else 1 for group in self.groups}
        if others:
            raise ValueError(
                "this method reads the loss's value, so maximize must be the same in every group"
            )
        return sign

    def minimised_value(self, loss: float, gradients: Gradients, decays: bool = True) -> float:
        """The value whose gradient ``minimised`` gives, at the parameters as they stand."""
        decay = sum(
            float(group["weight_decay"]) / 2 * float(p.detach().double().square().sum())
            for group in self.groups
            if decays and group["weight_decay"]
            for p in group["params"]
            if p in gradients
        )
        return self.sign() * loss + decay


class UserFunctions(dict[str, Any]):
    """The user's functions that an optimizer holds, by the name of its attribute for each.

    A copy or a pickle drops them, since they would still point at the original model. Then
    ``functions[name]`` raises and says what to set again, while ``get`` gives None.
    """

    def __init__(self, dropped: Iterable[str] = ()) -> None:
        self.dropped = set(dropped)

    def __reduce__(self) -> tuple[Any, ...]:
        held = {name for name, function in self.items() if function is not None}
        return UserFunctions, (self.dropped | held,)

    def __setitem__(self, name: str, function: Any) -> None:
        super().__setitem__(name, function)
        self.dropped.discard(name)

    def __missing__(self, name: str) -> None:
        if name in self.dropped:
            raise RuntimeError(
                f"this optimizer is a copy, and copying dropped its {name}: set opt.{name} again"
            )


class RandomState:
    """torch's generators as they are now, on the CPU and on the parameters' devices."""

    def __init__(self, params: list[Tensor]) -> None:
        self._params = params
        self.cpu = torch.get_rng_state()
        devices = {p.device for p in params if p.device.type not in ("cpu", "meta")}
        self.others = {each: torch.get_device_module(each).get_rng_state(each) for each in devices}

    def _restore(self) -> None:
        torch.set_rng_state(self.cpu)
        for device, state in self.others.items():
            torch.get_device_module(device).set_rng_state(state, device)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """Draw from this state again, and then go on as if nothing had been drawn."""
        now = RandomState(self._params)
        self._restore()
        try:
            yield
        finally:
            now._restore()
            torch.clear_autocast_cache()  # it may hold casts of trial weights


class GradientsSetAside:
    """A context that starts with no ``.grad``, and ends with the ones that were there."""

    def __init__(self, params: list[Tensor]) -> None:
        self._params = params

    def __enter__(self) -> None:
        self._before = _take_gradients(self._params)

    def __exit__(self, *_: object) -> None:
        _put_gradients(self._params, self._before)


@contextmanager
def left_as_found(params: list[Tensor]) -> Iterator[None]:
    """For a closure at trial points: set ``.grad`` aside, and put the weights back at the end."""
    weights = [p.detach().clone() for p in params]
    try:
        with GradientsSetAside(params):
            yield
    finally:
        for p, values in zip(params, weights, strict=True):
            p.data.copy_(values)


# Calling one closure.


def standing_gradients(params: Iterable[Tensor]) -> Gradients:
    return {p: p.grad for p in params if p.grad is not None}


def has_graph(loss: object) -> bool:
    return isinstance(loss, Tensor) and loss.requires_grad


def call(closure: Closure) -> Any:
    # Inside one autocast region, the casts of the weights would outlive our changes to them.
    torch.clear_autocast_cache()
    if torch.is_grad_enabled():
        return closure()
    with torch.enable_grad():
        return closure()


def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


uncompiled = torch.compiler.disable(_apply)


def call_watched(closure: Closure, params: list[Tensor]) -> tuple[Any, bool]:
    """Call a closure, and also say whether a gradient reached the parameters meanwhile."""
    before = [p.grad for p in params]
    arrivals: list[Tensor] = []
    # A gradient that is added into a standing one shows only through a hook.
    hooks = [
        p.register_post_accumulate_grad_hook(arrivals.append)
        for p, grad in zip(params, before, strict=True)
        if grad is not None
    ]
    try:
        result = call(closure)
    finally:
        for hook in hooks:
            hook.remove()
    return result, bool(arrivals) or any(map(_is_new, (p.grad for p in params), before))


def _is_new(grad: Tensor | None, before: Tensor | None) -> bool:
    if grad is None or grad is before:
        return False
    # DDP's forward pass moves a standing gradient to new memory when it rebuilds its buckets.
    return before is None or grad.is_sparse or before.is_sparse or not torch.equal(grad, before)


def inner_gradient(
    closure: Closure | None, params: list[Tensor], style: str
) -> tuple[Any, Gradients]:
    """Return the inner loss and its gradient, which is also left in ``.grad``."""
    if closure is None:
        return None, standing_gradients(params)
    loss, reached = call_watched(closure, params if style == "auto" else [])
    if style == "value" and params and not has_graph(loss):
        raise TypeError('with closure_style="value" the closure must return a loss with a graph')
    if style == "auto" and not reached:
        _refuse_collection(loss, "closure")
    if style != "backward" and not reached and has_graph(loss):
        _replace_gradients(_scalar(loss, "closure"), params)
    return loss, standing_gradients(params)


@contextmanager
def first_arrivals(params: Iterable[Tensor]) -> Iterator[dict[Tensor, Tensor | None]]:
    """For each parameter that a gradient reaches, note the non-zero one that it was added to."""
    carried: dict[Tensor, Tensor | None] = {}

    def note(p: Tensor, _: Tensor) -> None:
        if p not in carried:  # a closure may run several backward passes
            standing = p.grad is not None and entries(whole(p.grad)).any()
            carried[p] = p.grad if standing else None

    hooks = [p.register_hook(partial(note, p)) for p in params]
    try:
        yield carried
    finally:
        for hook in hooks:
            hook.remove()


def value_of(closure: Closure, params: list[Tensor]) -> float:
    """Call a closure of either style for its value, leaving ``.grad`` as it was."""
    with GradientsSetAside(params):
        return as_float(call(closure))


def as_float(value: Any) -> float:
    return float(value.detach() if isinstance(value, Tensor) else value)


def _replace_gradients(loss: Tensor, params: list[Tensor]) -> None:
    before = _take_gradients(params)
    try:
        loss.backward()
    except RuntimeError as error:
        _put_gradients(params, before)
        _explain_own_backward(error, "closure")
        if "a second time" not in str(error):
            raise
        if _leads_to(loss, params):
            raise RuntimeError(
                "the closure returned a loss whose backward pass has already run; "
                "to use .grad as it stands, return loss.detach()"
            ) from error
        # Otherwise it is a torch-style closure whose loss did not involve our parameters.


def _explain_own_backward(error: RuntimeError, name: str) -> None:
    if "fabric.backward" in str(error):
        raise RuntimeError(
            f"Fabric must run every backward pass itself at this precision, so the {name} cannot "
            f"only return its loss: call fabric.backward(loss) inside the {name}"
        ) from error


def _graph(loss: Tensor) -> set[Any]:
    seen, pending = set(), [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            for parent, _ in node.next_functions:
                pending.append(parent)
    return seen


def _leaves(graph: set[Any]) -> set[Tensor]:
    return {node.variable for node in graph if hasattr(node, "variable")}


def _leads_to(loss: Tensor, params: list[Tensor]) -> bool:
    return not _leaves(_graph(loss)).isdisjoint(params)


def is_reentrant(value: Tensor) -> bool:
    """Whether part of its graph is rebuilt by a backward pass, out of ``autograd.grad``'s sight."""
    kinds = set(map(type, _graph(value)))
    return any("Checkpoint" in k.__name__ and issubclass(k, BackwardCFunction) for k in kinds)


def separate_gradient(
    closure: Closure, params: list[Tensor], style: str, name: str = "outer closure"
) -> tuple[Any, Gradients]:
    """Return a closure's value and its own gradient, leaving ``.grad`` as it was."""
    with GradientsSetAside(params):
        value = call(closure)
        gradients = standing_gradients(params)
        if params and has_graph(value) and (style == "value" or not gradients):
            try:
                gradients = _differentiate(_scalar(value, name), params)
            except RuntimeError as error:
                _explain_own_backward(error, name)
                raise
        elif params and not gradients:
            _refuse_collection(value, name)
            if style == "value":
                raise TypeError(f'with closure_style="value" the {name} must return a graph')
    return value, gradients


def _differentiate(value: Tensor, params: list[Tensor]) -> Gradients:
    # FSDP2 and reentrant checkpoints deliver gradients only through `backward`.
    if any(map(is_sharded, params)) or is_reentrant(value):
        _take_gradients(params)
        with GradientsSetAside(list(_leaves(_graph(value)).difference(params))):
            value.backward()
        found = standing_gradients(params).items()
        return {p: laid_out_like(grad, p) if is_sharded(p) else grad for p, grad in found}
    grads = torch.autograd.grad(value, params, allow_unused=True)
    return {p: grad for p, grad in zip(params, grads, strict=True) if grad is not None}


def _refuse_collection(result: object, name: str) -> None:
    if isinstance(result, tuple | list | dict):
        raise TypeError(f"the {name} must return its loss alone, not a {type(result).__name__}")


def _scalar(value: Tensor, name: str) -> Tensor:
    if value.numel() != 1:
        raise ValueError(f"the {name} must return a scalar, not shape {tuple(value.shape)}")
    return value


def _take_gradients(params: list[Tensor]) -> list[Tensor | None]:
    taken = [p.grad for p in params]
    for p in params:
        p.grad = None
    return taken


def _put_gradients(params: list[Tensor], grads: list[Tensor | None]) -> None:
    for p, grad in zip(params, grads, strict=True):
        p.grad = grad


def entries(tensor: Tensor) -> Tensor:
    """The stored values of a gradient, sparse or not."""
    return tensor._values() if tensor.is_sparse else tensor


# What the closures gave.


def as_number(value: Any) -> Tensor | float | None:
    """A closure's value without its graph, or None if it is no number. It does not synchronise."""
    if isinstance(value, Tensor):
        return whole(value.detach()) if value.numel() == 1 else None
    return float(value) if hasattr(value, "__float__") else None


def all_clear(finite: list[Tensor], zero: list[Tensor], params: list[Tensor]) -> bool:
    """Whether some tensors are finite, and some numbers zero, on all the shards of ``params``.

    True is certain. False may also mean that a sum of finite entries overflowed.
    """
    if not (zero or has_peers()) and len(finite) <= _FEW and all(map(_is_simple, finite)):
        return math.isfinite(sum(entries(each).sum().item() for each in finite))
    sums = []
    kinds: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
    for each in finite:
        each = entries(each) if is_plain(each) else local(each)
        each = each.float() if each.element_size() < 2 else each
        if len(finite) <= _FEW or is_large_on_cpu(each):
            sums.append(each.sum(dtype=_at_least_single(each.dtype)))
        elif each.numel():
            kinds.setdefault((each.device, each.dtype), []).append(each)
    for (_, dtype), alike in kinds.items():
        sums += torch._foreach_norm(alike, 2, dtype=_at_least_single(dtype))
    total = _total(sums) if sums else torch.zeros((), device=params[0].device)
    if zero:
        total = total / (_total(zero).to(total.device) == 0)  # finite only if both parts hold
    return math.isfinite(sum_over_shards(total, params).item())


def _is_simple(tensor: Tensor) -> bool:
    """Whether its sum can be read at once, and in its own dtype."""
    return type(tensor) is Tensor and tensor.is_cpu and tensor.element_size() >= 4


def _at_least_single(dtype: torch.dtype) -> torch.dtype:
    return torch.float32 if dtype.itemsize < 4 else dtype


def _total(numbers: list[Tensor]) -> Tensor:
    if len(numbers) == 1 or (len(numbers) == 2 and numbers[0].device == numbers[1].device):
        return sum(numbers[1:], numbers[0])
    device = next((each.device for each in numbers if not each.is_cpu), numbers[0].device)
    return torch.stack([n if n.device == device else n.to(device) for n in numbers]).sum()
