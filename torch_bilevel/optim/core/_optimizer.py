"""The one optimizer class, which every method extends.

``_step`` is a whole step, from top to bottom. A method supplies the mathematics through the hooks.
The rest is done by three collaborators: a ``GroupKeeper`` keeps groups and state true to the user's
changes, a ``Watch`` follows edits of the weights, and ``Peers`` knows the distributed set-up.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, Euclidean, MirrorMap, Regularizer
from torch_bilevel.optim.core import _checkpoint, _closures, _diagnostics, _legacy, _options
from torch_bilevel.optim.core._block import Block, cut_into_blocks, undone_on_error
from torch_bilevel.optim.core._closures import Closure, Closures, Evaluation, UserFunctions
from torch_bilevel.optim.core._distributed import Peers, local, whole
from torch_bilevel.optim.core._groups import GroupKeeper
from torch_bilevel.optim.core._layout import (
    STARTED,
    Group,
    Layout,
    WithUnlisted,
    master_of,
    params_of,
    started_in,
)
from torch_bilevel.optim.core._watch import Deferred, Watch, summed_differences

# The figures that an update has for `diagnostics()`.
Report: TypeAlias = dict[str, float] | None

_UPDATES = {"start_block", "update_block", "update_all"}
# A subclass that defines one of these is another method, whose checkpoints are its own.
_MATHEMATICS = {"state_layout", *_UPDATES}
# What a copy or a pickle keeps, beside torch's groups and state.
_COPIED = (
    "check_finite", "functions", "notes",
    "_closure_style", "_inert", "_latest", "_warned", "_watch",
)  # fmt: skip


class BilevelOptimizer(Optimizer):
    """What every method has in common. Each steps on ``f(x) + λ_k h(x)`` over a set.

    ``f`` is the inner loss. ``h`` is the group's regularizer plus the outer closure, and
    ``λ_k = outer_weight / (k+1)**outer_power``. With ``outer_power > 0`` the run selects, among the
    minimisers of ``f``, the one with least ``h``. With 0 it solves the composite problem.

    A method is a subclass that defines ``update_block``, and such other hooks as it needs. Methods
    take these arguments, of which all but the last three can be set for each group.

    Args:
        params: Parameters or parameter groups. A group is one vector, so norms and balls span it.
        defaults: For a subclass: its own options, as in ``torch.optim``. Among them are ``lr``, the
            step size before the method's own decay, and any of those below whose default differs.
        regularizer: A part of ``h`` that is applied by its prox.
        constraint: The set.
        mirror: The mirror map ``ω``.
        outer_weight: ``λ_0``.
        outer_power: How fast ``λ`` vanishes.
        weight_decay: As in ``torch.optim.SGD``: it adds ``weight_decay/2 · ‖x‖²`` to ``f``.
        maximize: Whether ``f`` is the negative of the closure's loss. ``h`` is still minimised.
        outer_closure: A part of ``h`` that is applied by its gradient, in every step that is not
            given another.
        closure_style: ``"backward"`` if closures run ``backward`` themselves, ``"value"`` if they
            only return a loss. ``"auto"`` watches whether a gradient arrives during the call.
        check_finite: Whether a non-finite gradient raises ``FloatingPointError``, and a non-finite
            loss warns. It costs one synchronisation a step.

    Attributes:
        check_finite: As given. When it is False, a method should not wait for the device either.
        functions: For a method: the user's functions that it holds, by name. A copy drops them.
        notes: For a method: what its warnings need from earlier steps. It is in no checkpoint, so
            no update may depend on it.
    """

    method_name: ClassVar[str] = "BilevelOptimizer"
    """The method's name in a checkpoint. It is the class's own, unless the class extends one that
    states a name and leaves its state and update alone."""

    default_mirror: ClassVar[type[MirrorMap]] = Euclidean
    """What ``mirror=None`` means."""

    foreach: ClassVar[bool] = False
    """Whether the hooks use only arithmetic that ``torch._foreach_*`` has, as methods and
    operators. A block's vectors may then be lists of many tensors, updated in one dispatch."""

    couples_blocks: ClassVar[bool] = False
    """Whether one block's update depends on another's, so that the parameters cannot be shared out
    between optimizers. It is set for a class that defines ``update_all`` and does not say."""

    applies_weight_decay: ClassVar[bool] = False
    """Whether the method deals with ``weight_decay`` itself. If not, it is in the gradient."""

    divergence_advice: ClassVar[str] = ""
    """What to tell a user whose gradients are no longer finite."""

    _stated_name: ClassVar[str | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        if "method_name" in own:
            cls._stated_name = cls.method_name
        elif cls._stated_name != cls.method_name or not _MATHEMATICS.isdisjoint(own):
            cls.method_name = cls.__name__
        if "update_all" in own and "couples_blocks" not in own:
            cls.couples_blocks = True
        if "foreach" not in own and not _UPDATES.isdisjoint(own):
            cls.foreach = False

    def __init__(
        self,
        params: ParamsT,
        defaults: Mapping[str, Any] | None = None,
        *,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        outer_weight: float | None = None,
        outer_power: float | None = None,
        weight_decay: float | None = None,
        maximize: bool | None = None,
        outer_closure: Closure | None = None,
        closure_style: str = "auto",
        check_finite: bool = True,
    ) -> None:
        own = dict(defaults or {})
        if isinstance(params, dict) and defaults is None:
            own = _legacy.adopt(self, params)
            params, outer_closure = own.pop("params"), own.pop("outer_closure")
            closure_style, check_finite = own.pop("closure_style"), own.pop("check_finite")
        if "lr" not in own:
            raise TypeError('a method passes its options as a dict, which has at least "lr"')
        _options.require_choice("closure_style", closure_style, _closures.STYLES)
        _options.refuse_long_tensors({"check_finite": check_finite}, "check_finite")
        self.check_finite, self._closure_style = check_finite, closure_style
        self.functions = UserFunctions()
        self.notes: dict[str, Any] = {}
        self._inert = _options.inert_keys(own)
        self._warned: set[str] = set()
        # Changed only in place, because Lightning's wrapper loses assignments to the optimizer.
        self._latest: dict[str, Any] = {}
        self._watch, self._peers = Watch(), Peers()
        self._groups = self._new_keeper()
        self.outer_closure = outer_closure
        geometry = {"regularizer": regularizer, "constraint": constraint, "mirror": mirror}
        schedule = {"outer_weight": outer_weight, "outer_power": outer_power}
        given = {**geometry, **schedule, "weight_decay": weight_decay, "maximize": maximize}
        options = {"regularizer": None, "constraint": None, **self._inert, **own}
        options |= {name: value for name, value in given.items() if value is not None}
        if options.get("mirror") is None:
            options["mirror"] = self.default_mirror()
        super().__init__(params, dict(sorted(options.items())))

    def _new_keeper(self) -> GroupKeeper:
        recomputes = type(self).weights_from_state is not BilevelOptimizer.weights_from_state
        return GroupKeeper(self._inert, recomputes, self._watch)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, whose schedules start at its own first step. A bad one is not added."""
        training = self.training
        # A copy, so that the caller's dict can serve another optimizer.
        super().add_param_group(dict(param_group) if isinstance(param_group, dict) else param_group)
        group = self.param_groups.pop()
        self.param_groups.append(self._groups.admit(self, group, param_group, training))

    @property
    def outer_closure(self) -> Closure | None:
        """The outer closure of a step that is given none. A copy or a pickle drops it."""
        return self.functions.get("outer_closure")

    @outer_closure.setter
    def outer_closure(self, closure: Closure | None) -> None:
        if closure is not None and not callable(closure):
            raise TypeError(f"outer_closure must be a function of no arguments, got {closure!r}")
        self.functions["outer_closure"] = closure

    @property
    def process_group(self) -> Any:
        """The ranks that hold copies of the parameters, or None. The outer gradient is their mean.

        It is found from ``DistributedDataParallel``. Set it if you average gradients yourself.
        """
        return self._peers.replicas(self)

    @process_group.setter
    def process_group(self, group: Any) -> None:
        self._peers.found["replicas"] = group

    # The step.

    def step(self, closure: Closure | None = None, outer_closure: Closure | None = None) -> Any:
        """Take one step, and return the inner loss, or None without a closure.

        A closure may run ``backward`` itself, as for any torch optimizer, or only return its loss.

        Args:
            closure: The inner loss. Without one, ``.grad`` is used as it stands.
            outer_closure: The outer objective, in place of the optimizer's own.

        Raises:
            FloatingPointError: If a gradient is not finite. Nothing has changed.
            RuntimeError: In eval mode, or while a CUDA graph is being captured.
        """
        if torch.compiler.is_compiling():  # the schedules' changing floats would recompile it
            return _closures.uncompiled(self._step, closure, outer_closure)
        with _outside_inference():
            return self._step(closure, outer_closure)

    def _step(self, closure: Closure | None, outer_closure: Closure | None) -> Any:
        if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                f"{self.method_name}'s step() cannot be captured in a CUDA graph: every replay "
                "would reuse this step's schedules. Capture only the forward and backward passes"
            )
        layouts = self._groups.settle(self)
        closures = self._gather_closures(closure, outer_closure, layouts)
        evaluation = self.evaluate_step(closures)
        moving = self._moving_groups(closures, evaluation)
        if not closures.moving:
            return evaluation.loss

        with torch.no_grad():
            values = list(map(_closures.as_number, (evaluation.loss, evaluation.outer_value)))
            all_clear = self._screen(moving, layouts, evaluation, values)

            schedules = {id(group): self.schedule_at(group, group["step"]) for group in moving}
            inner = closures.minimised(evaluation.inner, not self.applies_weight_decay)
            blocks = [block for group in moving for block in self._blocks(group)]
            for block in blocks:
                block.step_size, block.outer_weight = schedules[id(block.group)]
                block.inner, block.outer = inner, evaluation.outer
            blocks = list(map(self._watch.narrowed, blocks)) if self.deferred else blocks

            starting = [block for block in blocks if not block[STARTED]]
            for block in starting:
                self._watch.accept(block)
                for single in block.singles():
                    block.mirror.check_domain(single.x)
            with self._all_or_nothing(moving, blocks):
                for block in starting:
                    self._begin_run(block)
                report = self.update_all(blocks, evaluation) if blocks else None
            for group in moving:
                group["step"] += 1

        # A scheduler may change `lr` before anything asks for the diagnostics.
        used = [schedules.get(id(g)) or self._last_schedule(g) for g in self.param_groups]
        self._latest.update(loss=values[0], outer_value=values[1], schedules=used, report=report)
        if self.check_finite:
            self._warn_of_values(values, all_clear)
        return evaluation.loss

    def _gather_closures(
        self, inner: Closure | None, outer: Closure | None, layouts: list[Layout]
    ) -> Closures:
        for name, given in (("closure", inner), ("outer_closure", outer)):
            if given is not None and not callable(given):
                raise TypeError(f"{name} must be a function, such as lambda: loss; got {given!r}")
        groups, rates = self.param_groups, [float(group["lr"]) for group in self.param_groups]
        if moving := any(rates):
            if not all(lr >= 0 for lr in rates):
                raise ValueError("a group's lr is negative or NaN; has a scheduler passed its end?")
            if not self.training:
                raise RuntimeError("step() was called in eval mode; call opt.train() first")
            outer = self.functions["outer_closure"] if outer is None else outer
            if outer is not None:
                outer = self._watch.after_refresh(outer)
        replicas = self.process_group
        if replicas is not None and (partition := self._peers.partition(self)) is not None:
            self._require_separable(layouts)
            groups = partition.param_groups  # a closure's gradient is of every rank's share
        params = [p for group in groups for p in group["params"] if p.requires_grad]
        if moving and inner is not None and not params and not any(g["step"] for g in groups):
            self.warn_once(
                "frozen", "no parameter has requires_grad=True, so step() changes nothing"
            )
        style = self._closure_style
        return Closures(inner, outer if moving else None, params, moving, style, groups, replicas)

    def _require_separable(self, layouts: list[Layout]) -> None:
        joined = any(layout.joined for layout in layouts)
        if joined or self.couples_blocks or self.closure_use():
            raise ValueError(
                f"ZeroRedundancyOptimizer gives each rank other tensors, but {self.method_name} "
                f"{'under this geometry ' if joined else ''}needs them together; use DDP alone"
            )

    def _moving_groups(self, closures: Closures, evaluation: Evaluation) -> list[Group]:
        """Those that have a step size and a gradient."""
        levels, moving = (evaluation.inner, evaluation.outer), []
        for group, unsplit in zip(self.param_groups, closures.groups, strict=True):
            if group["lr"] == 0:  # as torch.distributed.checkpoint steps, to create the state
                self._groups.allocate(self, group)
            elif not all(of.keys().isdisjoint(unsplit["params"]) for of in levels):
                moving.append(group)
        return moving

    def _screen(
        self, moving: list[Group], layouts: list[Layout], evaluation: Evaluation, values: list[Any]
    ) -> bool:
        """Refuse a gradient that is not finite, and follow edits, in one wait for the device.

        Returns whether that wait showed nothing amiss.
        """
        edited, on_device, unchecked = self._watch.suspects(self, layouts)
        params = params_of(moving)
        levels = {"inner": evaluation.inner, "outer": evaluation.outer}
        finite: list[Tensor] = []
        if self.check_finite:
            found = [of.get(p) for of in levels.values() if of for p in params]
            finite = [g for g in found if g is not None] + list(filter(_is_on_device, values))
        all_clear = True
        if finite or on_device:
            written = [self.state[p]["iterate"] for p in on_device]
            changes = summed_differences(on_device, written) if on_device else []
            all_clear = _closures.all_clear(finite, changes, params or on_device)
        if finite and not all_clear:
            levels = {level: {p: of[p] for p in params if p in of} for level, of in levels.items()}
            advice = self.divergence_advice
            _diagnostics.require_finite(levels, self.param_groups, self.makes_zeros, advice)

        if suspects := edited if all_clear else edited + on_device:
            self._watch.follow_edits(self, layouts, suspects)
        for group, layout in zip(self.param_groups, layouts, strict=True) if moving else ():
            self._groups.follow_freezing(self, group, layout)
            if unchecked:
                rests = all(group is not each for each in moving)
                self._watch.adopt_unchecked(self, group, layout, unchecked, rests)
        return all_clear

    def _blocks(self, group: Group) -> list[Block]:
        self._groups.allocate(self, group)
        params = [p for p in group["params"] if p.requires_grad and p.numel()]
        layout, deferred = self._groups.layout_of(group), self._watch.deferred
        return cut_into_blocks(group, layout, params, self.state, self.foreach, deferred)

    def _all_or_nothing(
        self, moving: list[Group], blocks: list[Block]
    ) -> AbstractContextManager[None]:
        layouts = list(map(self._groups.layout_of, moving))
        if not any(layout.may_fail for layout in layouts):
            return nullcontext()
        buffers = {name for layout in layouts for name in layout.buffers}
        return undone_on_error(blocks, {*buffers, "root", "iterate", "carry"})

    def _begin_run(self, block: Block) -> None:
        layout = self._groups.layout_of(block.group)
        for p, state in zip(block.params, block.states, strict=True):
            state.update({k: v for k, v in layout.scalars.items() if k not in layout.lasting})
            state.pop("carry", None)
            if block.adaptive:  # a restart keeps what the map has learnt, as Adam would
                root, first = local(state["root"]), block.mirror.initial_root(master_of(p, state))
                first = local(first) if first.shape == p.shape else whole(first)
                root.copy_(torch.where(root.any(), root, first))
        self.start_block(block)
        block[STARTED] = True

    def _last_schedule(self, group: Group) -> tuple[float, float]:
        return self.schedule_at(group, max(group["step"] - 1, 0))

    def _warn_of_values(self, values: list[Any], all_clear: bool) -> None:
        for name, value in zip(("inner loss", "outer closure's value"), values, strict=True):
            if value is None or (_is_on_device(value) and all_clear):
                continue
            if not math.isfinite(number := float(value)):
                self.warn_once(
                    name,
                    f"the {name} is {number}, though its gradient is finite. The step was taken, "
                    "but the run may be outside the function's domain, and its answer meaningless",
                )

    # Hooks: options and state.

    def check_group(self, group: Group) -> None:
        """Raise if a group's options or geometry are bad, and fill in any that depend on others.

        It is called when a group is added, loaded, or given other geometry. The default checks the
        schedule, and that the geometry has an exact prox on these parameters.
        """
        _options.check_schedule(group)
        _options.check_geometry(group)

    def state_layout(self, group: Group) -> Layout:
        """Return what the method keeps for each parameter of a group."""
        return Layout(on_edit="ignore")

    def adapt_checkpoint(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Return a checkpoint that is about to be loaded, translated or checked as need be.

        Raise ``ValueError`` to refuse it. Change neither the argument nor the optimizer.
        """
        return checkpoint

    # Hooks: the step.

    def schedule_at(self, group: Group, step: int) -> tuple[float, float]:
        """Return ``γ`` and ``λ`` at a group's given step, from its current options."""
        return (
            float(group["lr"]) / float((step + 1) ** group.get("lr_power", 0)),
            float(group.get("outer_weight", 1) / (step + 1) ** group.get("outer_power", 0)),
        )

    def evaluate_step(self, closures: Closures) -> Evaluation:
        """Call the closures. Nothing has changed yet, so this is also where to refuse a step."""
        return closures.evaluate()

    def start_block(self, block: Block) -> None:
        """Fill the state from ``block.x``, at the first step and at any restart."""

    def update_block(self, block: Block) -> None:
        """Take the method's step, ending in ``block.move_to``."""
        raise NotImplementedError(f"{type(self).__name__} must define update_block or update_all")

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> dict[str, float] | None:
        """Update every block that moves, for a method that cannot take them one at a time.

        Any figures returned are part of ``diagnostics()`` until the next step.
        """
        for block in blocks:
            self.update_block(block)
        return None

    # Hooks: the user's edits.

    def adopt_edit(self, block: Block, changed: Tensor) -> None:
        """Make the state agree with ``block.x``, of which the user has set some entries.

        ``changed`` is 1 at those and 0 elsewhere. The default moves the answer there.
        """
        if answer := self.state_layout(block.group).answer:
            block[answer] = block[answer].lerp_(block.x, changed)

    def weights_from_state(self, block: Block) -> Tensor | None:
        """Return the weights that the last step wrote, if the state decides them.

        A checkpoint then needs no copy of them for an edit to be told.
        """
        return None

    # Hooks: what others ask of a method.

    def closure_use(self) -> str | None:
        """Say what the method needs of the closure, or return None if ``.grad`` is enough.

        Callbacks quote it when they refuse a set-up that hides the loss, such as accumulation.
        """
        return None

    def expect_steps(self, total: int) -> None:
        """Learn how many steps the run will take. Callbacks call this when a trainer knows."""

    def makes_zeros(self, group: Group) -> bool:
        """Say whether a group's weights may become exactly zero, which an error may then blame."""
        return group["regularizer"] is not None or group["constraint"] is not None

    def regularizer_value(self, group: Group) -> float:
        """Return a group's share of ``outer/value``: by default, its regularizer at its weights."""
        return _diagnostics.regularizer_value(group, self.state)

    def extra_diagnostics(self) -> dict[str, float]:
        """Return figures to add to ``diagnostics()``, or to put in the place of its own."""
        return {}

    # What a method may call.

    def warn_once(self, topic: str, message: str, category: type[Warning] = RuntimeWarning) -> None:
        """For a method: give a warning, unless this optimizer has on that topic."""
        if topic not in self._warned:
            warnings.warn(message, category, stacklevel=2)
            self._warned.add(topic)

    def settle_groups(self, freezing: bool = False) -> None:
        """For a method: catch up with changes to groups and parameters, as a step does first.

        With ``freezing``, also end the runs of tensors that have been frozen, as a step does next.
        """
        for group, layout in zip(self.param_groups, self._groups.settle(self), strict=True):
            if freezing:
                self._groups.follow_freezing(self, group, layout)

    def blocks_of(self, group: Group) -> list[Block]:
        """For a method: a group's trainable parameters as blocks, with no gradients."""
        self._groups.settle(self)
        return self._blocks(group)

    def restart_from_answer(self) -> None:
        """For a method: make the answer the ``x_0`` of the next step, in either mode."""
        with self.solution(), torch.inference_mode(False):
            for group, layout in zip(self.param_groups, self._groups.settle(self), strict=True):
                for state in [self.state[p] for p in started_in(group, self.state)]:
                    if layout.answer:
                        local(state["iterate"]).copy_(local(state[layout.answer]))
                    state[STARTED] = False

    def weights_fingerprint(self) -> int:
        """For a method: a number that changes when a step or the user changes the weights.

        ``eval()`` leaves it as it is, and so does rounding, except in a frozen tensor.
        """
        with torch.no_grad():
            return self._watch.fingerprint(self, self._groups.settle(self))

    def wrote_in_place(self, block: Block) -> None:
        """For a method with ``weights_from_state``: ``move_to``, after a kernel wrote one tensor.

        A checksum then serves to tell an edit, in a fraction of the time of keeping a copy.
        """
        self._watch.wrote_in_place(block)

    def defer(self, param: Tensor, weight: Deferred) -> None:
        """For a method with ``weights_from_state``: write a parameter only when it is read.

        ``weight`` has ``stale``, ``refresh()`` to write every entry, ``narrow(block)`` for the part
        that a step touches, and ``release()``, which takes it out of :attr:`deferred` again.
        """
        self._watch.drop_checksum(param)
        self._watch.deferred[param] = weight

    @property
    def deferred(self) -> dict[Tensor, Deferred]:
        """What :meth:`defer` was given, by parameter."""
        return self._watch.deferred

    # The answer.

    @property
    def training(self) -> bool:
        """False while the parameters hold the answer and not the working iterate."""
        return all(group.get("training", True) for group in getattr(self, "param_groups", ()))

    def eval(self) -> None:
        """Put the method's answer into the parameters, in place, until ``train()``.

        Weights that you have changed since the last step are the answer, and stay as they are.
        """
        self._watch.refresh()
        self._set_mode(training=False)

    def train(self) -> None:
        """Put the working iterate back exactly, unless you have changed the weights since."""
        self._set_mode(training=True)

    @contextmanager
    def solution(self) -> Iterator[None]:
        """Hold the method's answer in the parameters for the length of a ``with`` block."""
        was_training = self.training
        self.eval()
        try:
            yield
        finally:
            if was_training:
                self.train()

    def _set_mode(self, training: bool) -> None:
        if all(group["training"] == training for group in self.param_groups):
            return
        with _outside_inference(), torch.no_grad():
            layouts = self._groups.settle(self)
            self._watch.swap_answers(self, layouts, training)
            for group in self.param_groups:
                group["training"] = training
            torch.clear_autocast_cache()
            self._peers.follow_mode(self, training, any(layout.answer for layout in layouts))

    # Diagnostics.

    def diagnostics(self) -> dict[str, float]:
        """Return both levels and the schedules, computed now.

        - ``inner/loss``: what the latest closure returned. It is absent if the step had none.
        - ``outer/value``: the regularizers at the parameters, plus the latest outer closure.
        - ``schedule/lr``, ``schedule/outer_weight``: ``γ`` and ``λ`` of the first group's latest
          step. Further groups add ``_1``, ``_2`` and so on.
        - ``weights/nonzero``: over all parameters.

        The parameters are read as they stand: use ``solution()`` to measure the answer.
        """
        self._watch.refresh()
        self._groups.settle(self)
        latest, groups = self._latest, self.param_groups
        schedules = latest.get("schedules") or list(map(self._last_schedule, groups))
        with torch.no_grad():
            regularizers = sum(map(self.regularizer_value, groups))
            common = _diagnostics.figures(latest, schedules, groups, regularizers)
            return common | self.extra_diagnostics()

    # Checkpoints and copies.

    def state_dict(self) -> dict[str, Any]:
        """Return the state as tensors and plain data. It is valid in either mode."""
        self._watch.refresh()
        with torch.inference_mode(False), torch.no_grad():
            for group, layout in zip(self.param_groups, self._groups.settle(self), strict=True):
                if layout.answer:  # or the checkpoint could not tell the iterate from the answer
                    self._watch.recall_written(self, group, layout)

        def describe(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            pairs = zip(packed["param_groups"], self.param_groups, strict=True)
            groups = [_checkpoint.describe_group(*pair) for pair in pairs]
            state = {key: dict(entries) for key, entries in packed["state"].items()}
            return {**packed, "state": state, "param_groups": groups}

        with self.register_state_dict_post_hook(describe, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint, mode included. Load the model's weights from the same moment.

        Raises:
            ValueError: If it is of another method, shape or geometry, or of a newer format.
                Nothing has been loaded.
        """

        # Our part runs as torch's innermost hooks, so that the user's own keep their meaning.
        def read(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            if not {"state", "param_groups"} <= saved.keys():
                raise ValueError(
                    "the checkpoint is not an optimizer's: it lacks state or param_groups"
                )
            self._watch.refresh()
            with torch.inference_mode(False):
                saved = self.adapt_checkpoint(saved)
                install = self._groups.read(self, saved)
            hooks.enter_context(self.register_load_state_dict_post_hook(lambda _: install(), True))
            return {**saved, "state": {}}

        with ExitStack() as hooks:
            hooks.enter_context(self.register_load_state_dict_pre_hook(read))
            super().load_state_dict(state_dict)
        self._latest.clear()

    def __getstate__(self) -> dict[str, Any]:
        self._groups.settle(self)
        return super().__getstate__() | {name: getattr(self, name) for name in _COPIED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_legacy.upgrade_pickle(state) if "_run" in state else state)
        if "defaults" in state:  # a copy, and not torch's way of loading a checkpoint
            self._peers, self._groups = Peers(), self._new_keeper()
            self.param_groups[:] = [WithUnlisted(g, self._inert) for g in self.param_groups]


def _outside_inference() -> AbstractContextManager[Any]:
    """Lift inference mode, which ``enable_grad`` does not. Entering that context is slow."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


def _is_on_device(value: object) -> bool:
    return isinstance(value, Tensor) and not value.is_cpu
