"""What did the last step write into the weights, and is it still there?

The weights are the user's, who may load, clamp or mask them between steps. An edit through
``.data`` leaves no trace but the values, so each step keeps a copy of what it wrote, in the state's
``iterate``, and the next compares. The method's ``Layout`` says what follows from a difference.

Every comparison of weights with what was written is here, also those that a method makes itself.
"""

import ctypes
import sys
import zlib
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_bilevel.geometry import Constraint
from torch_bilevel.optim.core._block import Block, Tensors, cut_into_blocks, join, split_like
from torch_bilevel.optim.core._distributed import is_plain, local, sum_over_shards
from torch_bilevel.optim.core._kernels import checksum
from torch_bilevel.optim.core._layout import (
    STARTED,
    Group,
    Layout,
    State,
    parts_of,
    spans_tensors,
    started_in,
)

# A weight that was nudged and put back, as by sharpness-aware training, is off by this many
# roundings of the tensor's largest entry, or by one in half precision, and has not been edited.
_ROUNDINGS = 8

_memcmp = (ctypes.cdll.msvcrt if sys.platform == "win32" else ctypes.CDLL(None)).memcmp
_memcmp.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)


class Deferred(Protocol):
    """A weight whose entries are computed from the state only when something reads them."""

    stale: bool

    def refresh(self) -> None:
        """Bring every entry up to date."""

    def release(self) -> None:
        """Do so, and stop deferring."""

    def narrow(self, block: Block) -> Block:
        """The part of its block that this step has to touch."""


class Owner(Protocol):
    """What the optimizer's collaborators ask of it."""

    method_name: ClassVar[str]
    foreach: ClassVar[bool]
    check_finite: bool
    defaults: dict[str, Any]
    param_groups: list[Group]

    @property
    def state(self) -> dict[Tensor, State]: ...

    def check_group(self, group: Group) -> None: ...
    def state_layout(self, group: Group) -> Layout: ...
    def adopt_edit(self, block: Block, changed: Tensor) -> None: ...
    def weights_from_state(self, block: Block) -> Tensor | None: ...
    def warn_once(self, topic: str, message: str, category: type[Warning]) -> None: ...


class Suspects(NamedTuple):
    """The parameters that may have been edited, by how that can be told.

    Attributes:
        edited: On the host, and known to differ.
        on_device: To be compared in the step's one wait for the device.
        unchecked: Not compared, since that would wait. Arithmetic takes in any edit.
    """

    edited: list[Tensor]
    on_device: list[Tensor]
    unchecked: set[Tensor]


class Watch:
    """Finds the user's edits, and makes the state go on from them.

    Attributes:
        unwritten: Parameters whose ``iterate`` is yet to be filled in, as after a checkpoint.
        checksums: Of weights whose ``iterate`` is not kept up, since the state can give it.
        deferred: Weights that are written only when they are read.
    """

    def __init__(self) -> None:
        self.unwritten: set[Tensor] = set()
        self.checksums: dict[Tensor, int] = {}
        self.deferred: dict[Tensor, Deferred] = {}

    # What was written.

    def refresh(self) -> None:
        """Bring every deferred weight up to date."""
        for weight in self.deferred.values():
            weight.refresh()

    def after_refresh(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        def refreshed() -> Any:
            self.refresh()
            return closure()

        return refreshed if self.deferred else closure

    def narrowed(self, block: Block) -> Block:
        weight = self.deferred.get(block.params[0])
        return block if weight is None else weight.narrow(block)

    def wrote_in_place(self, block: Block) -> None:
        (param,) = block.params
        is_own = is_on_host(param) and block["iterate"].dtype == param.dtype
        if is_own and param not in self.deferred:
            self.checksums[param] = checksum(param)
            torch.autograd.graph.increment_version(param)
        else:
            block.move_to(block.x)

    def drop_checksum(self, param: Tensor, unwritten: bool = False) -> None:
        """Go back to comparing with ``iterate``, which may be known to be ``unwritten``."""
        if self.checksums.pop(param, None) is not None or unwritten:
            self.unwritten.add(param)

    def accept(self, block: Block) -> None:
        """Take the weights as they stand for what was written, as when a run starts from them."""
        for p, state in zip(block.params, block.states, strict=True):
            if "iterate" in state:
                take_in(p, state["iterate"])
                self.checksums.pop(p, None)
                self.unwritten.discard(p)

    def recall_written(self, method: Owner, group: Group, layout: Layout) -> None:
        """Fill in ``iterate`` where it is unwritten: from the state, or else on trust."""
        if not self.unwritten or self.unwritten.isdisjoint(group["params"]):
            return
        for block in self._blocks(method, group, layout, started_in(group, method.state)):
            x = method.weights_from_state(block)
            parts = block.params if x is None else block.split(x)
            for p, state, part in zip(block.params, block.states, parts, strict=True):
                # In eval mode the weights are the answer, and `iterate` was saved as it is.
                if p in self.unwritten and (group["training"] or not layout.answer):
                    local(state["iterate"]).copy_(local(part))
        self.unwritten.difference_update(group["params"])

    def swap_answers(self, method: Owner, layouts: list[Layout], training: bool) -> None:
        """Write the answers over the working iterates, or those back, unless there is an edit."""
        answers: dict[Tensor, Tensor] = {}
        for group, layout in zip(method.param_groups, layouts, strict=True):
            if layout.answer and group["training"] != training:
                self.recall_written(method, group, layout)
                answers |= _answers(group, method.state, layout.answer)
        params = list(answers)
        held, wanted = [method.state[p]["iterate"] for p in params], list(answers.values())
        if training:
            held, wanted = wanted, held
        # All or none: a network of half its answer and half an edit would be neither.
        if not find_edits(params, held):
            for p, values in zip(params, wanted, strict=True):
                local(p).copy_(local(values))

    # Whether it is still there.

    def suspects(self, method: Owner, layouts: list[Layout]) -> Suspects:
        found = Suspects([], [], set())
        for group, layout in zip(method.param_groups, layouts, strict=True):
            for p in self._suspects_in(method, group, layout):
                if is_on_host(p):
                    found.edited.append(p)
                elif _adopts_unchecked(method, group, layout):
                    found.unchecked.add(p)
                elif layout.is_watched:
                    found.on_device.append(p)
                else:
                    take_in(p, method.state[p]["iterate"])
        return found

    def _suspects_in(self, method: Owner, group: Group, layout: Layout) -> list[Tensor]:
        """Those on the host are cleared at once."""
        if layout.on_edit == "own":
            return []
        checksums, deferred = self.checksums, self.deferred
        for p in group["params"] if checksums else ():
            if p in checksums and checksums[p] != checksum(p):
                self.drop_checksum(p)
        self.recall_written(method, group, layout)
        suspects = []
        for p in group["params"]:
            state = method.state.get(p)
            if not (state and "iterate" in state and state[STARTED] and p.requires_grad):
                continue
            if (checksums and p in checksums) or (deferred and p in deferred and deferred[p].stale):
                continue
            if not (is_on_host(p) and same_bytes(p, state["iterate"])):
                suspects.append(p)
        return suspects

    def fingerprint(self, method: Owner, layouts: list[Layout]) -> int:
        """A checksum of the weights as they were written, and of any edited ones as they stand."""
        self.refresh()
        shown = []
        for group, layout in zip(method.param_groups, layouts, strict=True):
            self.recall_written(method, group, layout)
            swapped = layout.answer and not group["training"]
            answers = _answers(group, method.state, str(layout.answer)) if swapped else {}
            for p in group["params"]:
                state = method.state.get(p) or {}
                written = None if p in self.checksums else state.get("iterate")
                if written is None or not (p.requires_grad or p in answers):
                    shown.append(p)
                elif not find_edits([p], [answers[p]] if p in answers else [written]):
                    shown.append(written.to(p.dtype))
                else:
                    shown.append(p)
                    if not state[STARTED]:  # no step writes it, so compare with this from now on
                        take_in(p, written)
        return exact_checksum(shown)

    # Going on from an edit.

    def follow_edits(self, method: Owner, layouts: list[Layout], params: list[Tensor]) -> None:
        """Look at some parameters, and make the state go on from whatever the user put there."""
        edits = find_edits(params, [method.state[p]["iterate"] for p in params])
        for p in params:
            take_in(p, method.state[p]["iterate"])
        for group, layout in zip(method.param_groups, layouts, strict=True) if edits else ():
            started = started_in(group, method.state)
            edited = [p for p in started if p in edits]
            if layout.on_edit == "adopt" and _is_entrywise(group, layout):
                afresh = [p for p in edited if edits[p].replaced]
                masks = {p: edits[p].changed for p in edited if not edits[p].replaced}
                for block in self._blocks(method, group, layout, list(masks)):
                    method.adopt_edit(block, block.gather(masks))
            elif layout.answer or (edited and layout.joined and layout.is_watched):
                afresh = started  # the answer's tensors belong together
            else:
                afresh = edited if layout.is_watched else []
            for p in afresh:
                method.state[p][STARTED] = False

    def adopt_unchecked(
        self, method: Owner, group: Group, layout: Layout, unchecked: set[Tensor], rests: bool
    ) -> None:
        """Take in any edits of a group, which ``rests`` if this step will not write it."""
        params = [p for p in group["params"] if p in unchecked]
        for block in self._blocks(method, group, layout, params):
            weights, written = block._vector(block.params), block["iterate"]
            changed = differences(weights, written).sign_().type_as(written)
            # Otherwise it is no master copy, and the update is about to overwrite it.
            if rests or block.states[0]["iterate"].dtype != block.params[0].dtype:
                written.lerp_(weights.type_as(written), changed)
            if layout.is_watched:
                method.adopt_edit(block, changed)

    def _blocks(
        self, method: Owner, group: Group, layout: Layout, params: list[Tensor]
    ) -> list[Block]:
        return cut_into_blocks(group, layout, params, method.state, method.foreach, self.deferred)


def _answers(group: Group, states: dict[Tensor, State], name: str) -> dict[Tensor, Tensor]:
    answers = {p: states[p][name] for p in started_in(group, states)}
    constraint: Constraint | None = group["constraint"]
    if constraint is None or constraint.convex or not answers:
        return answers
    # An average of points of a nonconvex set lies outside it.
    for params in [list(answers)] if spans_tensors(constraint) else [[p] for p in answers]:
        rounded = [local(answers[p]).to(p.dtype) for p in params]
        projected = split_like(constraint.project(join(rounded)), rounded)
        answers.update(zip(params, projected, strict=True))
    return answers


def _adopts_unchecked(method: Owner, group: Group, layout: Layout) -> bool:
    if not method.foreach or layout.joined:
        return False
    return not layout.is_watched or (
        not method.check_finite and all(part.separable for part in parts_of(group))
    )


def _is_entrywise(group: Group, layout: Layout) -> bool:
    """Whether the state of one entry can be set right without the others'."""
    regularizer = group["regularizer"]
    is_convex = regularizer is None or regularizer.convex
    return is_convex and not layout.joined and all(part.separable for part in parts_of(group))


def lacks_written_weights(state: State) -> bool:
    """Whether it is as format 1 left it while training, with zeros in ``iterate``."""
    return bool(state.get(STARTED)) and "iterate" in state and not local(state["iterate"]).any()


# Comparing weights with what was written.


class Edit(NamedTuple):
    """How a tensor differs from what was written: ``changed`` marks this rank's entries.

    It counts as ``replaced`` if most of its non-zero entries are new, as after loading, and not
    after masking or clamping a few.
    """

    changed: Tensor
    replaced: bool


def is_on_host(param: Tensor) -> bool:
    """Whether looking at its values waits for no device and no other rank."""
    return param.is_cpu and is_plain(param)


def same_bytes(param: Tensor, written: Tensor) -> bool:
    """A quick proof, for a tensor on the host, that it is as it was written."""
    if written.dtype != param.dtype:
        written = written.to(param.dtype)
    # `written` was allocated dense, so a tensor with its strides is one run of memory too.
    if param.stride() != written.stride():
        return torch.equal(param, written)
    return not _memcmp(param.data_ptr(), written.data_ptr(), param.nbytes)


def exact_checksum(tensors: Iterable[Tensor]) -> int:
    """A number that changes with any bit of these tensors, or with their order, on any device."""
    total = 0
    for tensor in tensors:
        values = local(tensor).cpu()
        values = values.int_repr() if values.is_quantized else values.to_dense()
        total = zlib.crc32(values.contiguous().view(-1).view(torch.uint8).numpy().data, total)
    return total


def signature(vector: Tensor) -> Tensor:
    """A checksum that stays on the device, for a vector whose length is a multiple of 256.

    It is sums of bit patterns. Those in one sum lie far apart, so a reordering changes it too.
    """
    return vector.view(torch.int64).view(64 if len(vector) > 2**14 else 1, -1).sum(0)


def outside(weights: Tensor, least: Tensor, most: Tensor, largest: Tensor | float) -> Tensor:
    """The edited entries, where what was written is known only to lie between two tensors.

    ``least`` is the one nearer zero, and ``largest`` is the size that a rounding is measured by.
    """
    slack = _ROUNDINGS * torch.finfo(torch.float32).eps * largest
    low, high = least.minimum(most) - slack, least.maximum(most) + slack
    is_zeroed = (weights == 0) & (least.to(weights.dtype) != 0)
    return (weights < low.to(weights.dtype)) | (weights > high.to(weights.dtype)) | is_zeroed


def is_as_written(weights: Tensor, written: Tensor, rows: Tensor) -> bool:
    """Whether some rows of a deferred weight are exactly what was last written to them."""
    return written.device == weights.device and torch.equal(
        weights.index_select(0, rows), written.index_select(0, rows).to(weights.dtype)
    )


def write_around_edits(weights: Tensor, written: Tensor, values: Tensor) -> bool:
    """Write a deferred weight, but for entries that the user has set. Say whether there are any."""
    edited = weights != written.to(weights)
    weights.copy_(torch.where(edited, weights, values.to(weights)))
    written.copy_(values)
    return bool(edited.any())


def differences(weights: Any, written: Any) -> Any:
    """``abs(weights − written)`` at the weights' precision, for a tensor or for ``Tensors``."""
    return weights.sub(written.type_as(weights)).abs_()


def summed_differences(params: list[Tensor], written: list[Tensor]) -> list[Tensor]:
    """One number a tensor, left on its device, which is zero if nothing was changed."""
    kinds: dict[object, tuple[Tensors, Tensors]] = {}
    for pair in zip(params, written, strict=True):
        weights, copy = (each if is_plain(each) else local(each) for each in pair)
        if weights.numel():
            lists = kinds.setdefault(
                (weights.device, weights.dtype, copy.dtype), (Tensors(), Tensors())
            )
            lists[0].append(weights)
            lists[1].append(copy)
    return [size for pair in kinds.values() for size in differences(*pair).norm(1)]


def find_edits(params: list[Tensor], written: list[Tensor]) -> dict[Tensor, Edit]:
    """Compare tensors with what was written to them. Every rank of sharded ones must call this."""
    masks, counts = {}, []
    for p, copy in zip(params, written, strict=True):
        if not (is_on_host(p) and same_bytes(p, copy)):
            weights = local(p)
            masks[p] = changed = _changed(weights, local(copy))
            kept = weights != 0
            counts.append(torch.stack([changed.sum(), (changed & kept).sum(), kept.sum()]))
    if not masks:
        return {}
    table = torch.stack([row.to(counts[0].device) for row in counts])
    rows = sum_over_shards(table, list(masks)).cpu().tolist()
    return {
        p: Edit(changed, 2 * new > nonzero)
        for (p, changed), (count, new, nonzero) in zip(masks.items(), rows, strict=True)
        if count
    }


def _changed(weights: Tensor, written: Tensor) -> Tensor:
    dtype = torch.float64 if weights.dtype == torch.float64 else torch.float32
    new, old = weights.to(dtype), written.to(weights.dtype).to(dtype)
    if not new.numel():
        return new != old
    eps = max(_ROUNDINGS * torch.finfo(dtype).eps, torch.finfo(weights.dtype).eps)
    is_far = (new - old).abs() > eps * old.abs().nan_to_num(0, 0).amax()
    for half in (torch.float16, torch.bfloat16):  # a model may be cast and cast back, for export
        is_far &= (new != old.to(half)).any()
    # A mask may zero only tiny weights. Rounding zeroes some too, but among many other changes.
    zeroed = (new == 0) & (old != 0)
    is_masked = zeroed & (2 * zeroed.sum() >= (new != old).sum())
    return is_far | is_masked | (new.isnan() != old.isnan())


def take_in(param: Tensor, written: Tensor) -> None:
    """Bring the written copy in line, keeping its extra precision where the weight is unchanged."""
    weights, copy = local(param), local(written)
    if copy.dtype == weights.dtype:
        copy.copy_(weights)
    else:
        torch.where(copy.to(weights.dtype) == weights, copy, weights.to(copy.dtype), out=copy)
