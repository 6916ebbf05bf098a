"""Iterative sampling alternating directions: the options, and Algorithms 1 and 2."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, Euclidean, MirrorMap, Regularizer, norm
from torch_bilevel.optim.core import (
    STARTED,
    BilevelOptimizer,
    Block,
    Closure,
    Closures,
    Evaluation,
    Group,
    Layout,
    is_sharded,
    params_of,
    require_double,
)
from torch_bilevel.optim.methods._isad import _checks, _penalty, _state
from torch_bilevel.optim.methods._isad._general import GeneralUpdate, Replay
from torch_bilevel.optim.methods._isad._operators import (
    JoinedBlocks,
    Matvec,
    NoOperatorTerm,
    OperatorCache,
    OperatorTerm,
)
from torch_bilevel.optim.methods._isad._sampling import Mean, Sampler, Source
from torch_bilevel.optim.methods._isad._state import Splitting

_EUCLIDEAN = Euclidean()
# `last_move` is where conjugate gradients start.
_LAYOUT = Layout(
    ("last_move",), on_edit="ignore", tied_to_geometry=False, joined=True, may_fail=True
)


class ISAD(BilevelOptimizer):
    """Minimise ``f(x) + λ P(E[M] x)``, where the linear operator ``M`` is seen through samples.

    ``x`` is the first group's tensors, joined. ``P`` is that group's regularizer or constraint,
    which may be nonconvex, and acts on ``M̄x``, not on the parameters. ``f`` is smooth, and an
    outer closure adds a smooth term to it. The operator does not see further groups. Step ``t``
    draws until the mean ``M̄`` has ``⌈t^sampling_power⌉`` samples, and then, with ``γ = 1/lr``::

        y = prox of (λ/β) P at M̄x − z/β
        x = (β M̄ᵀM̄ + γI)⁻¹ (M̄ᵀz + β M̄ᵀy + γx − ∇f(x))
        z = z − β (M̄x − y),   then β by the penalty rule

    Pass ``penalty_rule="balanced"`` unless you need the paper's theorem. That proves, for its two
    rules, that if ``E[M]`` has full row rank and the iterates stay bounded, every cluster point is
    almost surely critical. They are slow on an ill-conditioned operator. :attr:`y` is exactly
    sparse or feasible, where ``M̄x`` is only nearly so. Under DDP the ranks share the drawing, and
    have one mean. :class:`BilevelOptimizer` has the common arguments.

    Args:
        lr: ``1/γ``. Except under the general rule, ``γ`` must bound the curvature of ``f``.
        operator: A function that returns one sample, an iterable of samples, a ``DataLoader`` of
            batches of them, or a fixed tensor. A sample is a dense or sparse matrix, with a column
            for each entry of ``x``.
        matvec: For a matrix-free operator, ``matvec(sample, x)``, linear in each argument. A
            sample is then any tensor, such as a blur kernel, so a wrapped ``DataLoader``'s batch
            would be taken for one.
        mirror: ``ω``, for the general rule, whose ``φ`` is ``ω/lr``.
        penalty: β at the start.
        penalty_rule: ``"bounded"`` is the update above with Algorithm 3. ``"general"`` is for
            unknown or unbounded curvature: it finds ``x`` by calling the closure several times,
            and β by Algorithm 4; every group then has the first one's ``λ``. ``"balanced"`` is the
            update above with a β that tunes itself, and ``"fixed"`` leaves β alone. These two have
            no guarantee, but take tall, singular and ill-conditioned operators.
        sampling_power: Above 1 for sub-Gaussian samples, and otherwise above 2.
        penalty_slack: The oracles' ε.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> _ = torch.manual_seed(0)
        >>> jumps = torch.eye(4).diff(dim=0)  # seen only through noise
        >>> x, target = torch.zeros(4, requires_grad=True), torch.tensor([0.9, 1.1, 3.1, 2.9])
        >>> opt = tb.ISAD(
        ...     [x], operator=lambda: jumps + 0.01 * torch.randn(3, 4), constraint=tb.TopK(1)
        ... )
        >>> for _ in range(200):
        ...     _ = opt.step(lambda: (x - target).square().sum() / 2)
        >>> x.detach().round(decimals=1), opt.y.nonzero().item()
        (tensor([1., 1., 3., 3.]), 1)

    References:
        Greenstein and Hallak, "An augmented Lagrangian approach to composite problems with a
        random linear operator", Algorithms 1 to 4. Where Lemma 5.1, (8) and (14) mix the β and
        ``M̄`` of different steps, this follows Algorithm 1.
    """

    method_name = "ISAD"
    divergence_advice = 'Lower lr, or use penalty_rule="general", which needs no curvature bound.'

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        operator: Source,
        matvec: Matvec | None = None,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        penalty: float = 1.0,
        penalty_rule: str = "bounded",
        sampling_power: float = 1.1,
        penalty_slack: float = 0.1,
        outer_weight: float = 1.0,
        outer_power: float = 0.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
        outer_closure: Closure | None = None,
        closure_style: str = "auto",
        check_finite: bool = True,
    ) -> None:
        schedule = {"lr": lr, "outer_weight": outer_weight, "outer_power": outer_power}
        beta = {"penalty": penalty, "penalty_rule": penalty_rule, "penalty_slack": penalty_slack}
        super().__init__(
            params,
            {**schedule, **beta, "sampling_power": sampling_power},
            regularizer=regularizer,
            constraint=constraint,
            mirror=mirror,
            weight_decay=weight_decay,
            maximize=maximize,
            outer_closure=outer_closure,
            closure_style=closure_style,
            check_finite=check_finite,
        )
        require_double(params_of(self.param_groups), "ISAD")
        self._sampler, self._operators = Sampler(), OperatorCache()
        self.operator, self.matvec = operator, matvec

    # The step.

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> None:
        vector, group, replay = JoinedBlocks(blocks), self.param_groups[0], evaluation.extra
        with torch.autocast(vector.device.type, enabled=False):
            gradient = vector.join(block.gradient() for block in blocks)
            if blocks[0].group is not group:
                pull = torch.zeros_like(gradient)
                self._move_x(NoOperatorTerm(vector), pull, gradient, replay)
                return
            state, coupling, sigma = self._sample(vector)
            secant = self._alternate(state, coupling, gradient, replay)
            if self._rule == "balanced":
                _penalty.rebalance(state, coupling)
        rule, slack = group["penalty_rule"], float(group["penalty_slack"])
        if rule == "bounded":
            state.beta = _penalty.bounded_oracle(state.beta, sigma, 1 / blocks[0].step_size, slack)
        elif rule == "general":
            _penalty.general_oracle(state, secant, sigma, slack)
        state.write(group)

    def _alternate(
        self, state: Splitting, coupling: OperatorTerm, gradient: Tensor, replay: Replay | None
    ) -> _penalty.Secant | None:
        """Algorithm 1."""
        block, beta, shape = coupling.vector.blocks[0], state.beta, state.z.shape
        image, z = coupling.image(), state.z.flatten()
        centre = (image - z / beta).reshape(shape)
        parts = block.group["regularizer"], block.group["constraint"]
        earlier_y = state.y
        state.y = _EUCLIDEAN.prox(centre, block.outer_weight / beta, *parts).double().contiguous()
        gap = image - state.y.flatten()
        move, secant = self._move_x(coupling, coupling.adjoint(z - beta * gap), gradient, replay)
        shift = coupling.apply(move)
        state.z = (z - beta * (gap + shift)).reshape(shape)
        state.residuals = {
            "subgradient": beta * norm(shift),  # Lemma 7.1
            "gradient": norm(gradient - coupling.adjoint(z)),
            "feasibility": norm(gap + shift),
        }
        if self.check_finite and not math.isfinite(sum(state.residuals.values())):
            raise FloatingPointError(
                f"the update is not finite, so the step was not taken. {self.divergence_advice}"
            )
        if self._rule == "balanced":
            _penalty.tally(state, image + shift, earlier_y)
        return secant

    def _move_x(
        self,
        coupling: OperatorTerm | NoOperatorTerm,
        pull: Tensor,
        gradient: Tensor,
        replay: Replay | None,
    ) -> tuple[Tensor, _penalty.Secant | None]:
        """Line 2 of Algorithm 1, solved for the move: ``pull = M̄ᵀ(z − β(M̄x − y))``."""
        vector, secant = coupling.vector, None
        if replay is not None:
            move, secant = GeneralUpdate(replay, coupling, pull).solve()
        else:
            guess = vector.join(block["last_move"] for block in vector.blocks)
            move = coupling.solve(pull - gradient, guess)
        vector.move_to(vector.x + move)
        for block, part in vector.by_block(move):
            block["last_move"] = part
        return move, secant

    def _sample(self, vector: JoinedBlocks) -> tuple[Splitting, OperatorTerm, float]:
        """Bring the mean up to this step's count, and return the state, its operator and σ."""
        group, matvec, is_fixed = self.param_groups[0], self.matvec, self._sampler.fixed is not None
        state = Splitting.read(group, vector.device) or Splitting(
            float(group["penalty"]), matrix_free=matvec is not None
        )
        if state.matrix_free != (matvec is not None):
            raise RuntimeError("matvec cannot be added or removed once the run has started")
        before = Mean(state.mean, state.samples, state.spread)
        wanted = math.ceil((group["step"] + 1) ** float(group["sampling_power"]))
        state.mean, state.samples, state.spread = self._sampler.draw(
            self.operator, before, wanted, state.matrix_free, vector.device, self.process_group
        )
        if not before.samples:
            state.seen = _checks.seen_tensors(group["params"], state)
        seen = [group["params"][index] for index in state.seen]
        shape = seen[0].shape if len(seen) == 1 else torch.Size([sum(p.numel() for p in seen)])
        operator = self._operators.get(state, matvec, shape, self._dtype)
        if not before.samples:
            state.z = _checks.first_multiplier(group, operator, shape, is_fixed)
        if self._rule == "fixed":
            state.beta = float(group["penalty"])
        if self._rule not in _penalty.ORACLES:
            state.measured_at, sigma = 0, 0.0
            operator.complete(state, renew=False)
        else:
            sigma = _penalty.measure_sigma(
                state, operator, state.mean is not before.value, is_fixed
            )
        # Algorithm 4 asks for decrease in every direction, so the free entries get rows √σ·I too.
        free_curvature = state.beta * sigma if self._rule == "general" else 0.0
        return state, OperatorTerm(vector, operator, seen, state.beta, free_curvature), sigma

    def closure_use(self) -> str | None:
        use = 'ISAD with penalty_rule="general" calls the closure again'
        return use if self._rule == "general" else None

    def evaluate_step(self, closures: Closures) -> Evaluation:
        if not closures.moving:
            return closures.evaluate()
        for name in ("operator", "matvec"):
            self.functions[name]  # raises if a copy dropped it
        if any(map(is_sharded, params_of(self.param_groups))):
            raise RuntimeError(
                "ISAD applies its operator to all of x, and these parameters are sharded; use DDP"
            )
        require_double(params_of(self.param_groups), "ISAD")
        if self._rule == "general" and closures.inner is None:
            raise RuntimeError(
                'penalty_rule="general" needs a closure, since it evaluates the loss at several '
                "points in each step: call step(closure), or use "
                '"balanced", "bounded" or "fixed"'
            )
        if self._rule != "general" or not closures.params:
            return closures.evaluate()
        replay = Replay(closures)  # which must note the random state before the first call
        loss, inner = closures.own_gradient('ISAD with penalty_rule="general"')
        return closures.with_outer(loss, inner, replay)

    # What the user sets and reads.

    @property
    def operator(self) -> Source | None:
        """The source of samples. A copy or a pickle keeps it only if it is a fixed tensor.

        A new function or iterable adds to the mean so far. A tensor is copied, and replaces it.
        """
        source: Source | None = self.functions.get("operator")
        return self._sampler.given if source is None else source

    @operator.setter
    def operator(self, source: Source) -> None:
        self._sampler.restart(source)
        self.functions["operator"] = source if self._sampler.fixed is None else None

    @property
    def matvec(self) -> Matvec | None:
        """The function that applies a matrix-free operator. A copy or a pickle drops it."""
        return self.functions.get("matvec")

    @matvec.setter
    def matvec(self, function: Matvec | None) -> None:
        if function is not None and not callable(function):
            raise TypeError(f"matvec must be a function of a sample and x, got {function!r}")
        self.functions["matvec"] = function

    @property
    def y(self) -> Tensor | None:
        """A copy of the stand-in for ``M̄x`` that ``P`` acts on, or None before the first step."""
        return self._copy_of("y")

    @property
    def z(self) -> Tensor | None:
        """A copy of the multiplier of ``M̄x = y``, or None before the first step."""
        return self._copy_of("z")

    @property
    def operator_mean(self) -> Tensor | None:
        """A copy of ``M̄``, or None before the first step."""
        return self._copy_of("mean")

    def _copy_of(self, name: str) -> Tensor | None:
        state = Splitting.read(self.param_groups[0])
        return None if state is None else getattr(state, name).to(self._dtype, copy=True)

    def regularizer_value(self, group: Group) -> float:
        """``P(y)``, since ``P`` does not act on the parameters."""
        state, regularizer = Splitting.read(group), group["regularizer"]
        return 0.0 if state is None or regularizer is None else float(regularizer(state.y))

    def extra_diagnostics(self) -> dict[str, float]:
        group = self.param_groups[0]
        state = Splitting.read(group) or Splitting(float(group["penalty"]), matrix_free=False)
        report = {"schedule/penalty": state.beta, "operator/samples": float(state.samples)}
        if state.measured_at:
            report["operator/least_singular_value"] = math.sqrt(state.least)
        return report | {f"residual/{name}": value for name, value in state.residuals.items()}

    # Groups and state.

    @property
    def _rule(self) -> str:
        return str(self.param_groups[0]["penalty_rule"])

    @property
    def _dtype(self) -> torch.dtype:
        """That of the tensors which the user is handed."""
        params = self.param_groups[0]["params"]
        return torch.float64 if any(p.dtype == torch.float64 for p in params) else torch.float32

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. After the first, it is a part of ``x`` that the operator does not see."""
        if isinstance(param_group, dict):
            if given := {"operator", "matvec"} & param_group.keys():
                raise ValueError(f"{min(given)} belongs to the optimizer, and not to one group")
            if self.param_groups:
                param_group = _checks.as_further_group(param_group, self.param_groups[0])
            param_group = param_group | {"splitting": ()}  # it may be another optimizer's group
        super().add_param_group(param_group)

    def check_group(self, group: Group) -> None:
        _checks.check_options(group)
        _checks.check_geometry(group)
        group.setdefault("splitting", ())

    def adapt_checkpoint(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        first, *others = checkpoint["param_groups"] or [{}]
        params = self.param_groups[0]["params"]
        shapes = [list(p.shape) for p in params]
        if "penalty_rule" not in first or first.get("shapes", shapes) != shapes:
            return checkpoint  # which the base class will refuse
        states = [checkpoint["state"].get(key) or {} for key in first["params"]]
        started = any(state.get(STARTED) for state in states)
        matrix_free = self.matvec is not None or "matvec" in self.functions.dropped
        group = {"splitting": first.get("splitting", ()), "params": params}
        _state.revive(group, started, matrix_free, self._sampler.fixed)
        return checkpoint | {"param_groups": [first | {"splitting": group["splitting"]}, *others]}

    def state_layout(self, group: Group) -> Layout:
        return _LAYOUT

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_sampler": self._sampler, "_operators": self._operators}
