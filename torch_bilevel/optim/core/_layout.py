"""What a method keeps for each parameter, and in which precision.

A method states a ``Layout``. The core allocates the state from it, saves it, and decides by it what
follows when the user changes the weights or the geometry.
"""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from copy import deepcopy
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_bilevel.geometry import Part, widest_dtype

Group: TypeAlias = dict[str, Any]
State: TypeAlias = dict[str, Any]

GEOMETRY = ("mirror", "regularizer", "constraint")
# Whether a parameter's run has begun. Checkpoints have this key for it, so the state must too.
STARTED = "block_size"
# Below this many weights, loading Numba costs more than its kernels save.
LARGE = 2**16


class WithUnlisted(dict[str, Any]):
    """A dict with further entries that can be read, but are neither listed nor saved.

    ``torch.distributed.checkpoint`` refuses a checkpoint that lacks any key which it finds in a
    live group or state. So a key that 0.1.0 did not write is listed only if it has to be saved.
    """

    def __init__(self, listed: Mapping[str, Any], unlisted: Mapping[str, Any]) -> None:
        super().__init__(listed)
        self.unlisted = unlisted

    def __missing__(self, key: str) -> Any:
        return self.unlisted[key]

    def __contains__(self, key: object) -> bool:
        return dict.__contains__(self, key) or key in self.unlisted

    def get(self, key: str, default: Any = None) -> Any:
        return dict.get(self, key, self.unlisted.get(key, default))

    def __copy__(self) -> "WithUnlisted":
        return WithUnlisted(self, self.unlisted)

    def __deepcopy__(self, memo: dict[int, Any]) -> "WithUnlisted":
        twin = memo[id(self)] = WithUnlisted({}, deepcopy(self.unlisted, memo))
        twin.update(deepcopy(dict(self), memo))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self.items())  # as weights_only can load it


class Layout(NamedTuple):
    """What a method keeps for a group, as :meth:`BilevelOptimizer.state_layout` returns it."""

    buffers: tuple[str, ...] = ()
    """The names of tensors shaped like each parameter. They start at zero."""

    scalars: Mapping[str, float] = MappingProxyType({})
    """The names of numbers, with the values that they take at each start."""

    answer: str | None = None
    """The buffer that ``eval()`` shows, or None if the answer is the last iterate."""

    on_edit: Literal["restart", "adopt", "ignore", "own"] = "restart"
    """What follows when the user changes the weights between steps. ``"restart"`` starts afresh
    from them. ``"adopt"`` calls ``adopt_edit`` if only some entries were set, under elementwise
    geometry. ``"ignore"`` suits state that does not depend on the weights, such as momentum, and
    saves the copy of them that the other two compare with. ``"own"`` leaves it all to the method,
    which must also bring the master copy of a half-precision weight in line."""

    tied_to_geometry: bool = True
    """Whether the state must start afresh when a group's geometry is replaced."""

    joined: bool = False
    """Whether the group is one block, even under elementwise geometry."""

    may_fail: bool = False
    """Whether an update can raise halfway, so that it needs a copy to go back to."""

    lasting: tuple[str, ...] = ()
    """The scalars that keep their values through a restart, as buffers do."""

    @property
    def is_watched(self) -> bool:
        """Whether the weights are compared with those that the last step wrote."""
        return self.on_edit in ("restart", "adopt") or self.answer is not None


def parts_of(group: Group) -> list[Part]:
    parts = group["mirror"], group["regularizer"], group["constraint"]
    return [part for part in parts if part is not None]


def spans_tensors(part: Part | None) -> bool:
    return part is not None and not part.separable and not part.per_tensor


def is_large_on_cpu(tensor: object) -> bool:
    return isinstance(tensor, Tensor) and tensor.numel() >= LARGE and tensor.is_cpu


def working_dtype(param: Tensor, group: Group) -> torch.dtype:
    """The dtype of state and arithmetic. Where it is not the parameter's, a master copy is kept."""
    if param.dtype == torch.float64:
        return torch.float64
    return widest_dtype(param) if group["mirror"].needs_double else torch.float32


def measuring_dtype(param: Tensor, group: Group) -> torch.dtype:
    """The dtype in which to measure an objective. A user's geometry may not take a wider one."""
    parts = (group["regularizer"], group["constraint"])
    takes_any = all(part is None or part.any_dtype for part in parts)
    return widest_dtype(param) if takes_any else working_dtype(param, group)


def require_double(tensors: Iterable[Tensor], user: str, way_out: str = "") -> None:
    for device, tensor in {each.device: each for each in tensors}.items():
        if widest_dtype(tensor) != torch.float64:
            raise RuntimeError(
                f"{user} solves its step in float64, which the device {device} does not have. "
                f"Move the parameters to the CPU{way_out}"
            )


def blank_state(param: Tensor, group: Group, layout: Layout, recomputes: bool) -> State:
    """Beside the method's own entries, a parameter's state has these:

    - ``STARTED``: False before its first step, while it is frozen, and ahead of a restart.
    - ``root``: what an adaptive mirror map makes its metric of.
    - ``iterate``: the weights that the last step wrote. It is the master copy of a half-precision
      weight, what an edit is told by, and the working iterate's place during eval mode.
      It is not saved if only the second is true of it, and the method ``recomputes`` it.
    - ``carry``: what rounding has kept out of the answer, once a run is long enough for that.
    """
    if isinstance(layout.buffers, str):
        raise TypeError(f"a Layout's buffers are a tuple of names, such as ({layout.buffers!r},)")
    dtype, names = working_dtype(param, group), list(layout.buffers)
    if group["mirror"].adaptive:
        names.append("root")
    if dtype != param.dtype or layout.is_watched:
        names.append("iterate")
    with torch.inference_mode(False):
        buffers = {name: torch.zeros_like(param, dtype=dtype) for name in names}
    state = {STARTED: False, **layout.scalars, **buffers}
    if recomputes and "iterate" in state and dtype == param.dtype and layout.answer is None:
        unlisted = {"iterate": state.pop("iterate")}
        return WithUnlisted(state, unlisted)
    return state


def master_of(param: Tensor, state: State) -> Tensor:
    """The tensor that holds the working iterate at full precision."""
    copy: Tensor = state.get("iterate", param)
    return copy if copy.dtype != param.dtype else param


def has_started(state: State | None) -> bool:
    """Whether a parameter's run has begun, given ``optimizer.state.get(param)``."""
    return bool(state and state[STARTED])


def started_in(group: Group, states: Mapping[Tensor, State]) -> list[Tensor]:
    return [p for p in group["params"] if has_started(states.get(p))]


def params_of(groups: list[Group]) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def name_of(groups: list[Group], param: Tensor) -> str:
    number, group, index = next(
        (number, group, index)
        for number, group in enumerate(groups)
        for index, p in enumerate(group["params"])
        if p is param
    )
    name = repr(group["param_names"][index]) if "param_names" in group else index
    return f"parameter {name} in group {number} (shape {tuple(param.shape)})"
