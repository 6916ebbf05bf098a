"""Keeping each group, and the state of its parameters, true to what the user has made of them.

Users, schedulers and frameworks write to ``param_groups`` and move parameters at will. So before
anything reads them, ``settle`` compares each group with how it stood when it was last checked.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bilevel.geometry import Regularizer
from torch_bilevel.optim.core import _checkpoint, _options
from torch_bilevel.optim.core._distributed import local
from torch_bilevel.optim.core._layout import (
    GEOMETRY,
    STARTED,
    Group,
    Layout,
    State,
    WithUnlisted,
    blank_state,
    has_started,
    parts_of,
    spans_tensors,
    started_in,
    working_dtype,
)
from torch_bilevel.optim.core._watch import Owner, Watch, lacks_written_weights


class _Checked(NamedTuple):
    """A group as it stood when it was last checked."""

    keys: tuple[Any, ...]
    geometry: tuple[Any, ...]
    stated: Layout  # by the method
    layout: Layout  # with what the geometry adds to that


@dataclass
class GroupKeeper:
    """Checks groups, and allocates and refits their state.

    A group counts its own steps in ``step``, and its mode is ``training``.

    Attributes:
        inert: The keys that groups have only because others expect them, at their idle values.
        recomputes: Whether the method can give the weights from its state.
        watch: The optimizer's, which has to hear of state that is replaced.
        checked: What is known of each group, by the ``id`` of its first parameter.
    """

    inert: dict[str, Any]
    recomputes: bool
    watch: Watch
    checked: dict[int, _Checked] = field(default_factory=dict)

    # Groups.

    def admit(self, method: Owner, group: Group, given: Group, training: bool) -> Group:
        """Check and complete a new group, which torch has made from the ``given`` one."""
        idle = [k for k in self.inert.keys() - given.keys() if _is_same(group[k], self.inert[k])]
        group = WithUnlisted({key: group[key] for key in group if key not in idle}, self.inert)
        group.update(_bookkeeping(method), training=training)
        self.checked[_identity(group)] = self._check(method, group)
        return group

    def settle(self, method: Owner) -> list[Layout]:
        """Catch up with whatever was done to the groups or the parameters, and return layouts."""
        layouts = []
        for number, group in enumerate(method.param_groups):
            if not isinstance(group, WithUnlisted):  # it was copied, or put here by a framework
                group = WithUnlisted(_bookkeeping(method) | group, self.inert)
                method.param_groups[number] = group
            known = self.checked.get(identity := _identity(group))
            if (
                known is None
                or known.geometry != _geometry_of(group)
                or known.stated != method.state_layout(group)
            ):
                for name, part in zip(GEOMETRY, known.geometry, strict=False) if known else ():
                    if group[name] == repr(part):  # the group was updated from a checkpoint's
                        group[name] = part
                before, known = known, self._check(method, group)
                if before is not None:
                    self._follow_change(method, group, before, known)
                self.checked[identity] = known
            elif known.keys != _keys_of(group):
                self.checked[identity] = self._check(method, group)
            for p in group["params"]:
                state = method.state.get(p)
                if state and not _fits(state, p, group, known.layout):
                    self._refit(method, p, group, state)
            layouts.append(known.layout)
        return layouts

    def layout_of(self, group: Group) -> Layout:
        """That of a settled group, with what its geometry adds."""
        return self.checked[_identity(group)].layout

    def _check(self, method: Owner, group: Group) -> _Checked:
        if group["mirror"] is None:
            group["mirror"] = method.defaults["mirror"]
        _options.check_members(group)
        # A scheduler that has run past its end can leave lr below zero.
        lr = group["lr"]
        try:
            group["lr"] = abs(lr) if group["step"] else lr
            method.check_group(group)
        finally:
            group["lr"] = lr
        for key, message in _options.key_warnings(group, method.defaults, self.inert):
            method.warn_once(f"key {key}", message, UserWarning)
        stated, parts = method.state_layout(group), parts_of(group)
        layout = stated._replace(
            joined=stated.joined or any(map(spans_tensors, parts)),
            may_fail=stated.may_fail or not all(part.infallible for part in parts),
        )
        return _Checked(_keys_of(group), _geometry_of(group), stated, layout)

    def _follow_change(self, method: Owner, group: Group, before: _Checked, now: _Checked) -> None:
        """Start afresh from the weights where state no longer means what it did."""
        mirror, regularizer, constraint, elastic = (
            repr(old) != repr(new) for old, new in zip(before.geometry, now.geometry, strict=True)
        )
        stale = before.stated != now.stated or (constraint and now.layout.answer is not None)
        stale |= now.layout.tied_to_geometry and (mirror or regularizer or constraint or elastic)
        for p in group["params"]:
            if (state := method.state.get(p)) and (stale or mirror):
                blank = self._blank(method, p, group)
                names = {*blank, "iterate"} if "iterate" in blank else set(blank)
                kept = {name: state[name] for name in names if name in state}
                started = state[STARTED] and not stale and len(kept) == len(names)
                self._refit(method, p, group, {**blank, **kept, STARTED: started})

    # State.

    def allocate(self, method: Owner, group: Group) -> None:
        """Create state on first use, since a framework may replace the parameters before that."""
        for p in group["params"]:
            if p.requires_grad and not method.state.get(p):
                method.state[p] = self._blank(method, p, group)

    def follow_freezing(self, method: Owner, group: Group, layout: Layout) -> None:
        """A frozen tensor starts afresh when it is unfrozen, and a joined vector at either time."""
        params, states = group["params"], method.state
        leaving = [p for p in params if not p.requires_grad and has_started(states.get(p))]
        if len(params) > 1 and layout.joined:
            started = started_in(group, states)
            waiting = sum(p.requires_grad and p.numel() > 0 for p in params) > len(started)
            leaving = started if leaving or waiting else []
        for p in leaving:
            states[p][STARTED] = False
            if "root" in states[p]:
                local(states[p]["root"]).zero_()

    def _blank(self, method: Owner, param: Tensor, group: Group) -> State:
        return blank_state(param, group, method.state_layout(group), self.recomputes)

    def _refit(self, method: Owner, param: Tensor, group: Group, old: State) -> None:
        """Make a state fit a parameter that was moved or cast, or a group's new geometry."""
        unlisted = getattr(old, "unlisted", {})
        entries = {k: v for k, v in unlisted.items() if v.shape == param.shape} | dict(old)
        with torch.inference_mode(False):
            state = _checkpoint.revive_state(entries, self._blank(method, param, group), param)
        method.state[param] = state
        self.watch.drop_checksum(param, _is_unwritten(state, entries))

    # Checkpoints.

    def read(self, method: Owner, saved: dict[str, Any]) -> Callable[[], None]:
        """Check a checkpoint and make it fit, changing nothing. Return what installs it."""
        revived = _checkpoint.revive_groups(saved["param_groups"], method.param_groups, method)
        groups: list[Group] = [WithUnlisted(group, self.inert) for group in revived]
        states, unwritten = {}, set()
        for group, packed in zip(groups, saved["param_groups"], strict=True):
            optional = {"differentiable", *self.inert}
            if missing := {*method.defaults, "step", "training"} - optional - group.keys():
                raise ValueError(f"the checkpoint is damaged: a group lacks {sorted(missing)}")
            self._check(method, group)
            for p, key in zip(group["params"], packed["params"], strict=True):
                if entries := saved["state"].get(key):
                    states[p] = _checkpoint.revive_state(entries, self._blank(method, p, group), p)
                    if _is_unwritten(states[p], entries) or (
                        packed["format_version"] == 1 and lacks_written_weights(states[p])
                    ):
                        unwritten.add(p)

        def install() -> None:
            method.param_groups[:] = groups
            method.state.update(states)
            self.watch.unwritten, self.watch.checksums, self.checked = unwritten, {}, {}
            self.settle(method)

        return install


def _is_unwritten(state: State, source: State) -> bool:
    return bool(state[STARTED]) and "iterate" in state and "iterate" not in source


def _bookkeeping(method: Owner) -> Group:
    version = _checkpoint.FORMAT_VERSION
    return {"method": method.method_name, "format_version": version, "step": 0, "training": True}


def _identity(group: Group) -> int:
    """What a group keeps when it is copied, or moved in the list."""
    return id(group["params"][0] if group["params"] else group)


def _keys_of(group: Group) -> tuple[Any, ...]:
    """Changes when a key is added or dropped, or momentum is switched on or off."""
    return len(group), bool(group.get("momentum"))


def _geometry_of(group: Group) -> tuple[Any, ...]:
    """The parts, and the regularizer's weights, which can be changed in place."""
    regularizer = group["regularizer"]
    elastic = regularizer.elastic_coefficients() if isinstance(regularizer, Regularizer) else None
    return group["mirror"], regularizer, group["constraint"], elastic


def _is_same(value: Any, idle: Any) -> bool:
    return not isinstance(value, Tensor) and bool(value == idle)


def _fits(state: State, param: Tensor, group: Group, layout: Layout) -> bool:
    dtype = working_dtype(param, group)
    if (dtype != param.dtype or layout.is_watched) and "iterate" not in state:
        return False
    # A master copy must be listed, to be saved. And whoever resizes state misses what is not.
    if isinstance(state, WithUnlisted) and (
        dtype != param.dtype or state["iterate"].shape != param.shape
    ):
        return False
    for value in state.values():
        if isinstance(value, Tensor):  # the buffers come first
            return value.dtype == dtype and value.device == param.device
    return True
