"""The method: AdamW's step on θ, then the shrinkage that meets the target."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_bilevel._networks import Member as ChannelMember
from torch_bilevel._networks import by_reason
from torch_bilevel.geometry import Constraint, MirrorMap, Power, Regularizer
from torch_bilevel.optim.core import (
    STARTED,
    BilevelOptimizer,
    Block,
    Closure,
    Closures,
    Evaluation,
    Group,
    Layout,
    count_nonzero,
    has_started,
    name_of,
    uncompiled,
)
from torch_bilevel.optim.methods._iradamw import (
    _adamw,
    _budget,
    _faint,
    _flops,
    _options,
    _progress,
)
from torch_bilevel.optim.methods._iradamw._budget import MAX_LOSS, Budget
from torch_bilevel.optim.methods._iradamw._checkpoints import adapt_group
from torch_bilevel.optim.methods._iradamw._network import Coupling, Network
from torch_bilevel.optim.methods._iradamw._options import CHANNELS, CUTS, FLOPS
from torch_bilevel.optim.methods._iradamw._sparsifier import Sparsifier, self_contained
from torch_bilevel.optim.methods._iradamw._targets import (
    NOT_BEGUN,
    Targets,
    find_targets,
)
from torch_bilevel.optim.methods._iradamw._weights import SCALARS, ramp

_NO_TARGET = (
    "IRAdamW's sparsity target covers no weight, so the model stays dense. It covers the trainable "
    "weights of linear, convolutional, recurrent and attention layers"
)
_FILLED = (
    "the weights were changed to denser ones, and IRAdamW cuts them back to this step's share of "
    "zeros at once. To start the ramp again from them, build a new optimizer"
)


class IRAdamW(BilevelOptimizer):
    """AdamW that ends as sparse as you ask. With no target and no outer objective, it is AdamW.

    A dense ``θ`` takes AdamW's steps on the gradient at the model's sparse weights ``x``, so a
    weight that was dropped can come back::

        θ ← AdamW(θ, ∇f(x))                 with lr / (1 − share)**density_power
        x ← argmin D_ω(x, θ) + λ‖x‖₁        = sign(θ) · max(|θ|³ − τ³, 0)^(1/3) under Power(4)

    ``λ = ω'(τ)`` is whatever gives this step's share of zeros. That share rises on a cubic ramp,
    meets the target halfway through ``total_steps``, and stays there. The model always holds ``x``,
    and needs no ``eval()``, mask or hook. On a network this is a heuristic.

    Args:
        params: The model, or else parameters or groups. A model tells which tensors are the
            weights of layers, and where their inputs lie. Of bare parameters, that is guessed from
            names and shapes.
        lr: As in ``torch.optim.AdamW``, like ``betas``, ``eps``, ``weight_decay``, ``amsgrad``,
            ``maximize`` and ``foreach``. ``capturable`` and ``differentiable`` must be False.
        fused: False keeps the step from using torch's fused kernel.
        max_loss: The mean training loss at which the run should end. The weight of the outer
            objective is then found by feedback, in place of ``outer_weight`` and ``outer_power``.
            It needs ``total_steps``, and the loss's value from a closure or :meth:`combine`.
        sparsity: The share of zeros among the layers' weights. Embeddings, tokens, biases, norms
            and gains stay dense. Groups with the same value share one threshold, and a group with
            ``"sparsity": 0.0`` stays dense.
        pattern: ``"N:M"`` keeps N of every M inputs of a layer, and needs no ``sparsity``.
            ``"channels"`` zeroes that share of each layer's output channels or attention heads.
        flops: A target in place of ``sparsity``: channels and heads go until this share of the
            model's multiply-adds is left. It needs ``example_inputs``.
        total_steps: The number of calls of ``step()`` in the run. If it is None, the callbacks for
            Lightning and transformers fill it in.
        keep_zeros: Whether the zeros that the parameters start with stay the very same.
        model: The model, when ``params`` are your own groups.
        exclude: What stays dense: names, patterns such as ``"*.attention"``, modules, or their
            types.
        example_inputs: A small batch on which to trace the model's channels: a tensor, a tuple of
            arguments, or a dict of keywords. A channel's bias, norm and residual partners then go
            with it, so that :func:`torch_bilevel.nn.remove_dead_channels` can remove it.
        round_to: The widths that are left are multiples of this, which suits CPU and GPU kernels.
            It is 8 with ``example_inputs``, and 1 with ``channels``.
        channels: In place of ``example_inputs``, some or all of what
            :func:`torch_bilevel.nn.coupled_channels` found.
        norm_power: Under one threshold, ``|θ|`` is divided by this power of its tensor's norm.
            0 ranks by plain magnitude.
        density_power: With fewer weights left, each must move further to the same effect. This is
            how much longer their steps get. 0 keeps AdamW's.
        regularizer: Applied to ``θ`` by its prox in Adam's metric, like ``constraint``.
        mirror: The ``ω`` of the shrinkage. ``Euclidean()`` gives the soft threshold.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> model, x = torch.nn.Linear(20, 5), torch.randn(64, 20)
        >>> opt = tb.IRAdamW(model, lr=0.01, sparsity=0.9, total_steps=50)
        >>> for _ in range(50):
        ...     _ = opt.step(lambda: (model(x) - x[:, :5]).square().mean())
        >>> opt.at_target, int(model.weight.count_nonzero())
        (True, 10)

    References:
        The shrinkage is that of Glentis Georgoulakis, Retsinas and Maragos, "Feather: An Elegant
        Solution to Effective DNN Sparsification" (2023). The ramp is that of Zhu and Gupta, "To
        prune, or not to prune" (2017).
    """

    method_name = "IRAdamW"
    default_mirror = Power
    applies_weight_decay = True

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        max_loss: float | None = None,
        sparsity: float = 0.0,
        pattern: str | None = None,
        flops: float | None = None,
        total_steps: int | None = None,
        keep_zeros: bool = False,
        model: nn.Module | None = None,
        exclude: Any = None,
        example_inputs: Any = None,
        round_to: int | None = None,
        channels: Sequence[Sequence[ChannelMember]] | None = None,
        norm_power: float = 0.5,
        density_power: float = 0.25,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        outer_weight: float = 1e-3,
        outer_power: float = 0.4,
        outer_closure: Closure | None = None,
        closure_style: str = "auto",
        check_finite: bool = True,
    ) -> None:
        _options.refuse_unsupported(capturable=capturable, differentiable=differentiable)
        if isinstance(params, nn.Module):
            model, params = params if model is None else model, params.named_parameters()
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        self._network, self._sparsifier = Network(is_given=model is not None), Sparsifier()
        defaults: dict[str, Any] = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "maximize": maximize,
            "foreach": foreach,
            "fused": fused,
            "sparsity": sparsity,
            "pattern": pattern,
            "total_steps": total_steps,
            "keep_zeros": keep_zeros,
            "norm_power": norm_power,
            "density_power": density_power,
        }
        if max_loss is not None:  # a key that is always there would refuse older checkpoints
            defaults[MAX_LOSS] = _budget.stated_in({MAX_LOSS: max_loss})
        if flops is not None:
            defaults |= {FLOPS: flops, CUTS: [], "pattern": pattern or CHANNELS}
        super().__init__(
            params,
            defaults,
            regularizer=regularizer,
            constraint=constraint,
            mirror=mirror,
            outer_weight=outer_weight,
            outer_power=outer_power,
            outer_closure=outer_closure,
            closure_style=closure_style,
            check_finite=check_finite,
        )
        self._network.study(self.param_groups, model, exclude, example_inputs, channels, round_to)
        if flops is not None:
            _flops.check_reach(self._network, self.param_groups)
        Budget.of(self)  # which checks it, and makes its state

    # The loss budget.

    def combine(self, f: Tensor, h: Tensor | float = 0.0) -> Tensor:
        """Return ``f + λ h`` for your own ``backward``, and note both values for ``max_loss``.

        Several calls before a step are accumulated batches: give each its batch's mean losses, and
        divide the result. A call under ``no_grad`` notes nothing. Without ``max_loss``, ``λ`` is
        that of ``outer_weight`` and ``outer_power``.

        Example:
            >>> import torch, torch_bilevel as tb
            >>> x = torch.zeros(2, requires_grad=True)
            >>> opt = tb.IRAdamW([x], lr=0.02, max_loss=0.25, total_steps=500)
            >>> for _ in range(500):
            ...     opt.zero_grad()
            ...     opt.combine((x.sum() - 2) ** 2, x.square().sum()).backward()
            ...     opt.step()
            >>> opt.within_budget, [round(each, 1) for each in (2 * x).tolist()]
            (True, [1.5, 1.5])
        """
        if torch.compiler.is_compiling():  # the counts would recompile it
            return cast(Tensor, uncompiled(_budget.combine, self, f, h))
        return _budget.combine(self, f, h)

    @property
    def within_budget(self) -> bool:
        """False if the running mean of the loss is over ``max_loss``, by more than its noise."""
        return (budget := Budget.of(self)) is None or budget.is_met()

    # The target.

    @property
    def at_target(self) -> bool:
        """Whether the model's weights meet the target now. Under FSDP2, every rank must ask."""
        flops = self.param_groups[0].get(FLOPS)
        return _progress.are_met(self._find_targets(), flops, self._network.costs)

    @property
    def ramping(self) -> bool:
        """Whether the share of zeros is still rising, so that scores are of a denser model."""
        targets = self._find_targets()
        rising = [p for pool in targets.pools if pool.sparsity for p in pool.params]
        rising += [each.members[0].param for each in targets.sets]
        return min(self._ramps(rising, self._steps_taken()), default=1) < 1

    def finish(self) -> None:
        """Bring the model to its target at once, from the weights that it holds.

        Call it when a run ends early, or after loading denser weights. The further the model was
        from the target, the more accuracy that costs. Further steps stay at the target.
        """
        self.settle_groups(freezing=True)
        if budget := Budget.of(self):
            budget.warn_if_over()
        if not self.ramping and self.at_target:
            return
        with torch.inference_mode(False), torch.no_grad():
            for group in self.param_groups:
                _options.check_target(group)
                self.blocks_of(group)  # which allocates the state
            params = self._find_targets().params
            for state in (self.state[p] for p in params):
                if not state[STARTED]:
                    state.update({STARTED: True, "began": NOT_BEGUN})
            step = self._steps_taken() + 1
            self._plan(step)
            self._catch_up(step, may_wait=True)
            self._sparsifier.project(step)
        torch.clear_autocast_cache()

    def expect_model(self, model: nn.Module) -> None:
        """Learn what the parameters are, unless a model was given. Callbacks call this."""
        if not self._network.is_given:
            self._network.learn(model)

    def _steps_taken(self) -> int:
        return int(max(group["step"] for group in self.param_groups))

    def _ramps(self, params: list[Tensor], step: int) -> list[float]:
        totals = {p: g["total_steps"] or 0 for g in self.param_groups for p in g["params"]}
        begun = [self.state.get(p, {}).get("began", NOT_BEGUN) for p in params]
        pairs = zip(params, begun, strict=True)
        return [0.0 if began == NOT_BEGUN else ramp(step, began, totals[p]) for p, began in pairs]

    def _find_targets(self) -> Targets:
        return find_targets(self.param_groups, self.state, self._network)

    def _plan(self, step: int) -> None:
        """Under ``flops``, now and then, share the cut anew by the channels' saliencies."""
        first = self.param_groups[0]
        if FLOPS not in first or not (sets := self._find_targets().sets):
            return
        leaders = [each.members[0].param for each in sets]
        ramps = self._ramps(leaders, step)
        if min(ramps) == 0 or not first[CUTS]:  # some have no saliencies yet
            saliencies = None
        elif _flops.is_due(step, first["total_steps"] or 0, min(ramps)):
            self._catch_up(step, may_wait=True)
            saliencies = self._sparsifier.saliencies()
        else:
            return
        first[CUTS], left = _flops.plan_cuts(self._network, sets, first[FLOPS], saliencies)
        if left > first[FLOPS]:
            self.warn_once(FLOPS, _flops.out_of_reach(first[FLOPS], left, self._network))

    # The step.

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> dict[str, float] | None:
        step = self._steps_taken() + 1
        if budget := Budget.of(self):
            budget.steer(blocks, evaluation)
        else:
            _faint.warn_if_faint(self, evaluation, step)
        self._plan(step)
        self._catch_up(step, self.check_finite)
        self._sparsifier.step(blocks, step, self.check_finite)
        return self._sparsifier.due(step)

    def _catch_up(self, step: int, may_wait: bool) -> None:
        """Follow whatever the user has done to the targets or the weights since the last step."""
        found = self._find_targets()
        for reason, names in by_reason(found.unfit).items():
            self.warn_once(reason, f"IRAdamW leaves {names} dense, with no sparsity: {reason}")
        if found.is_out_of_reach and not found.unfit:
            self.warn_once("no target", _NO_TARGET)
        self._sparsifier.aim_at(found, self.param_groups, self.state)
        if self._sparsifier.catch_up(step, may_wait):
            self.warn_once("filled", _FILLED)

    def evaluate_step(self, closures: Closures) -> Evaluation:
        for group in self.param_groups if closures.moving else ():
            _options.check_target(group)  # which users may have set since
            if _options.wants_zeros(group) and group["total_steps"] is None:
                raise ValueError(
                    "a sparsity target needs total_steps, the number of optimizer steps in the "
                    "run. Pass it to IRAdamW, or add the BilevelCallback that takes it from your "
                    "trainer"
                )
        evaluation = closures.evaluate()
        for p, gradient in (*evaluation.inner.items(), *evaluation.outer.items()):
            if gradient.layout != torch.strided:
                raise RuntimeError(
                    f"{name_of(self.param_groups, p)} has a sparse gradient, which IRAdamW does "
                    "not take. Build its embedding with sparse=False, or train it with IRDA"
                )
        budget = Budget.of(self) if closures.moving else None
        return budget.complete(evaluation) if budget else evaluation

    # Options and state.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. One that joins in mid-run starts its own ramp, unless it is sparse."""
        if isinstance(param_group, dict):
            param_group = self._network.named(_options.overriding(param_group), self.param_groups)
        super().add_param_group(param_group)

    def check_group(self, group: Group) -> None:
        _options.check_group(group)
        _budget.stated_in(group)

    def state_layout(self, group: Group) -> Layout:
        buffers, scalars = _adamw.moment_names(group), dict[str, float](step=0)
        # A dense group may hold a channel's bias.
        if _options.is_sparse(group) or self._network.couplings:
            buffers, scalars = (*buffers, "dense"), scalars | SCALARS
        return Layout(buffers, scalars, on_edit="own", tied_to_geometry=False, lasting=("step",))

    def expect_steps(self, total: int) -> None:
        for group in (self.defaults, *self.param_groups):
            if group["total_steps"] is None:
                group["total_steps"] = total

    def makes_zeros(self, group: Group) -> bool:
        return _options.is_sparse(group) or super().makes_zeros(group)

    def adapt_checkpoint(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        if len(checkpoint["param_groups"]) != len(self.param_groups):
            return checkpoint
        states = dict(checkpoint["state"])
        saved_groups = _budget.adapt_groups(checkpoint["param_groups"], self.param_groups)
        groups = [
            adapt_group(saved, live, self.state_layout(live), states)
            for saved, live in zip(saved_groups, self.param_groups, strict=True)
        ]
        return {**checkpoint, "state": states, "param_groups": groups}

    def state_dict(self) -> dict[str, Any]:
        def apart(_: Optimizer, packed: dict[str, Any]) -> None:
            packed["state"] = {key: self_contained(s) for key, s in packed["state"].items()}

        self._sparsifier.save(self.state)
        with self.register_state_dict_post_hook(apart, prepend=True):
            return super().state_dict()

    def __getstate__(self) -> dict[str, Any]:
        self._sparsifier.save(self.state)
        kept = super().__getstate__()
        states = defaultdict(dict, {p: self_contained(s) for p, s in kept["state"].items()})
        return {**kept, "state": states, "_network": self._network}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_coupling" in state:  # 0.2.0's
            state = dict(state)
            couplings = [Coupling(*each) for each in state.pop("_coupling") or ()]
            state["_network"] = Network(couplings=couplings or None)
        super().__setstate__(state)
        if "defaults" in state:  # a copy, and not torch's way of loading a checkpoint
            self._sparsifier = Sparsifier()
        self._sparsifier.forget()

    def extra_diagnostics(self) -> dict[str, float]:
        """``sparsity/actual``, and ``sparsity/layers/NAME``, over the tensors under a target.

        A step adds ``sparsity/target`` and ``sparsity/flips``, the number of weights that left zero
        or came to it. With traced channels, ``sparsity/flops_left`` and
        ``sparsity/parameters_left`` are the shares that removing the dead ones would leave.
        Under ``max_loss`` there are ``budget/max_loss`` and ``budget/mean_loss``, the running mean
        of the loss, and ``schedule/outer_weight`` is the ``λ`` of the step to come.
        """
        budget = Budget.of(self)
        return self._sparsity_figures() | (budget.figures() if budget else {})

    def _sparsity_figures(self) -> dict[str, float]:
        names = {
            p: group["param_names"][index] if "param_names" in group else f"{number}.{index}"
            for number, group in enumerate(self.param_groups)
            for index, p in enumerate(group["params"])
        }
        if self._network.is_given:
            known = self._network.known(self.param_groups)
            names |= {p: each.name for p, each in zip(names, known, strict=True) if each.name}
        found = self._find_targets()
        # Tensors that only keep their zeros count if there are no others.
        aimed = found._replace(pools=[pool for pool in found.pools if pool.sparsity])
        params = aimed.params or found.params
        layers = [p for p in params if p.dim() > 1 and has_started(self.state.get(p))]
        zeros = {p: p.numel() - n for p, n in zip(layers, count_nonzero(layers), strict=True)}
        if not zeros:
            return {}
        report = {f"sparsity/layers/{names[p]}": count / p.numel() for p, count in zeros.items()}
        report |= self._sparsifier.flips()
        if costs := self._network.costs:
            report |= _progress.shares_left(found.sets, costs)
        return {"sparsity/actual": sum(zeros.values()) / sum(p.numel() for p in zeros), **report}
