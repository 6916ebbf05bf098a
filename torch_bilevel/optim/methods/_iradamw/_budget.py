"""``max_loss``: the least ``h`` subject to ``f ≤ max_loss``, by feedback on the weight ``λ``.

``λ`` is the reciprocal of the constraint's multiplier. The feedback reads only the values of the
two losses, so it needs no second backward pass. It reads only their differences and the ratios of
those, so neither the units of the losses nor a constant in ``f`` matter.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, distributed
from torch.nn.functional import leaky_relu

from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Evaluation,
    Group,
    is_sharded,
    local,
    params_of,
    require,
    stacked,
    sum_over_shards,
    whole,
)

MAX_LOSS = "max_loss"
# The state is in the first group, where every kind of checkpoint and copy finds it. Its tensors are
# replaced and never changed in place, since a graph or an earlier `state_dict()` may hold them.
_FEEDBACK, _STEPS = "budget_feedback", "budget_steps"
_SUMS, _BATCHES = "budget_sums", "budget_batches"

_LEAST_FACTOR, _GREATEST_FACTOR, _LEAST_PACE, _LEAST_RELEASE = 1e-6, 1e5, 3e-3, 1e-4


class Feedback(NamedTuple):
    """What :func:`advance` carries from step to step. An excess is ``f − max_loss``."""

    weight: Tensor  # λ
    factor: Tensor  # r
    pace: Tensor  # p
    side: Tensor  # the sign of m when it was last beyond its noise
    opening: Tensor  # o
    gain: Tensor  # G
    release: Tensor  # q
    latest: Tensor  # the last step's excess
    mean: Tensor  # m
    fast: Tensor  # a
    slow: Tensor  # b
    peak: Tensor  # M
    size: Tensor  # s
    noise: Tensor  # σ
    first_h: Tensor
    least_h: Tensor
    greatest_h: Tensor


def advance(old: Feedback, excess: Tensor, h: Tensor, k: int, total: int) -> Feedback:
    """Take in the two losses of step ``k``, counted from 1, and set ``λ`` for the next.

    With ``x = f − max_loss`` and ``t = k / total``, these are running means:

        m      of x, over k/12 steps and at most total/40: where the loss is now
        a, b   of x, over k/10 and k/5 steps: b − a is how fast it falls
        s      of |x|, over k/10 steps: the unit of an error
        σ      of the change of x in a step, over k/5 steps: the batches' noise

    The opening is the first tenth of the run, counted from when ``h`` is first not zero. With ``o``
    the share of it that has passed, and ``M`` the greatest ``min(b, m)`` in it:

        G     = max(M − m − 3σ, (σ + max(−m, 0)) · o²)            held after the opening
        ahead = 7 · (b − a) · (1 − t)^1.5                         halved if it is negative
        room  = tanh(min(ahead − m, max(−m, 0) + s/4) / s)
        r    ←  r · exp(p · room · 25 / (total · √(t + 0.02)))    at least 1.5 (1 − t)⁴ min(s/G, 1)
        λ     = q · r · exp(0.7 √p · room) · G / (10 · (max h − min h))

    ``G`` is what ``f`` has gained beyond its noise, so at ``r = 1`` all of ``h``'s range is worth a
    tenth of that. Both grow from zero together, and ``λ`` starts neither so high that ``f`` stalls,
    nor so low that a pretrained network loses what ``h`` protects. Neither can be undone later.

    An ``h`` that is cheap to hold at its least, such as a gap between two groups, would never show
    its range, and ``λ`` would stay huge. So ``q`` starts at 1, and is cut to a third whenever an
    ``h`` that began low comes back to the lowest 1% of its range, in the opening and over budget.

    Early on the loss is over budget whatever ``λ`` is. ``ahead`` is the fall that is still to come,
    and keeps ``λ`` from collapsing meanwhile. Being a guess, it may raise ``λ`` only slowly. The
    floor of ``r`` is where ``λ h`` is too small to be the cause of the excess. It fades, so that
    a budget out of reach ends as a run without ``h``.

    A loss that answers quickly to ``λ`` would swing about the budget for ever. So the pace ``p``
    starts at 1, and is cut to a third whenever ``m`` crosses zero by more than its noise, as in
    Kesten's rule. While ``m`` stays on one side, it grows back by ``exp(5 / total)`` a step.

    The constants were chosen on the benchmark's development networks, and on least squares.
    There is no guarantee.
    """
    t, window = min(k / total, 1.0), _window(k, total)
    mean = old.mean.lerp(excess, 1 / window)
    fast, slow = old.fast.lerp(excess, 10 / (k + 9)), old.slow.lerp(excess, 5 / (k + 4))
    size = old.size.lerp(excess.abs(), 10 / (k + 9))
    noise = old.noise.lerp((excess - old.latest).abs(), 5 / (k + 3)) if k > 1 else old.noise
    least_h, greatest_h = old.least_h.minimum(h), old.greatest_h.maximum(h)
    slack = mean.neg().relu()

    # An `h` that has hardly moved yet would make λ huge. While it is zero, the opening waits.
    span = (greatest_h - least_h).maximum(1e-3 * h.abs()) if k > 1 else torch.zeros_like(h)
    has_h = span > 0
    opening = old.opening.add(has_h, alpha=min(10 / total, 0.25))
    level = slow.minimum(mean)
    peak = old.peak.maximum(level).where(has_h, level)
    gain = (peak - mean - 3 * noise).maximum((noise + slack) * opening.square())
    is_opening = opening <= 1
    gain = gain.where(is_opening, old.gain)

    first_h, release = old.first_h if k > 1 else h, old.release
    if k > 8:
        is_pinned = (h > least_h) & (h - least_h < span / 100) & (first_h - least_h < span / 2)
        release = (release / 3).where(is_pinned & is_opening & (mean > 0), release)
        release = release.clamp(min=_LEAST_RELEASE)

    side = mean.sign().where(mean.abs() > noise * (1.5 / math.sqrt(window)), 0.0)
    crossed = side * old.side < 0
    pace = (old.pace / 3).where(crossed, old.pace * (side.abs() * (5 / total)).exp())
    pace, side = pace.clamp(_LEAST_PACE, 1), side.where(side != 0, old.side)

    ahead = leaky_relu(slow - fast, 0.5) * (7 * (1 - t) ** 1.5)
    room = ((ahead - mean).minimum(slack.add(size, alpha=0.25)) / size).nan_to_num(0.0).tanh()
    rate = min(25 / (total * math.sqrt(t + 0.02)), 1.0)
    floor = ((size / gain).nan_to_num(0.0).clamp(max=1) * (1.5 * (1 - t) ** 4)).clamp(max=1)
    factor = (old.factor * (pace * room * rate).exp()).maximum(floor)
    factor = factor.clamp(_LEAST_FACTOR, _GREATEST_FACTOR).where(has_h, old.factor)
    weight = release * factor * (0.7 * pace.sqrt() * room).exp() * gain / (10 * span)
    return Feedback(
        weight.nan_to_num(0.0, posinf=0.0), factor, pace, side, opening, gain, release,
        excess, mean, fast, slow, peak, size, noise, first_h, least_h, greatest_h,
    )  # fmt: skip


def _window(k: int, total: int) -> float:
    return max(1.0, min(k / 12, total / 40))


class Budget:
    """An optimizer's loss budget: it gathers each step's losses, and gives the step its ``λ``."""

    def __init__(self, optimizer: BilevelOptimizer, max_loss: float) -> None:
        self._optimizer, self.max_loss = optimizer, max_loss
        self._groups = optimizer.param_groups
        self._kept = self._groups[0]
        if _FEEDBACK not in self._kept:
            self._kept.update(_blank())

    @classmethod
    def of(cls, optimizer: BilevelOptimizer) -> "Budget | None":
        """The budget that its groups state now, if any."""
        groups = optimizer.param_groups
        if len(stated := set(map(stated_in, groups))) > 1:
            raise ValueError(
                "max_loss bounds the one loss, so it must be the same in every group; got "
                f"{[group.get(MAX_LOSS) for group in groups]}"
            )
        return None if (max_loss := stated.pop()) is None else cls(optimizer, max_loss)

    @property
    def weight(self) -> Tensor:
        """``λ`` for the step to come."""
        return self._on_device(_FEEDBACK)[0]

    def note(self, f: Tensor | float, h: Tensor | float) -> None:
        """Count a batch towards the step to come."""
        self._kept[_SUMS] = self._on_device(_SUMS) + self._as_sums(f, h)
        self._kept[_BATCHES] += 1

    def complete(self, evaluation: Evaluation) -> Evaluation:
        """Refuse a step that lacks a value, and add the ``h`` that was noted to the closure's."""
        if any(group["total_steps"] is None for group in self._groups):
            raise ValueError(
                "max_loss needs total_steps, the number of optimizer steps in the run. Pass it to "
                "IRAdamW, or add the BilevelCallback that takes it from your trainer"
            )
        if not self._kept[_BATCHES] and not _is_number(evaluation.loss):
            raise RuntimeError(
                "max_loss needs the loss as one number in every step, so this step was not taken. "
                "Pass step() a closure that returns it, or call opt.step(loss.detach) after your "
                "own backward pass, or opt.combine(f, h).backward() before opt.step()"
            )
        if evaluation.outer and not _is_number(evaluation.outer_value):
            raise RuntimeError("under max_loss the outer closure must return its value")
        if not self._kept[_BATCHES]:
            return evaluation
        _, h, count = self._on_device(_SUMS)
        return replace(evaluation, outer_value=h / count + self._closure_h(evaluation))

    def steer(self, blocks: list[Block], evaluation: Evaluation) -> None:
        """Give the blocks the ``λ`` that the gradient was taken with, and set the next one."""
        before = self._on_device(_FEEDBACK)
        old = Feedback(*before)
        for block in blocks:
            block.outer_weight = old.weight  # type: ignore[assignment]

        excess, h, count = self._sums_of_all_ranks(evaluation)
        h = h / count
        if (penalty := _penalty(blocks, before.device)) is not None:
            h = h + penalty
        k = self._kept[_STEPS] + 1
        total = k + self._steps_left() - 1
        after = torch.stack(advance(old, excess / count, h, k, max(total, 1)))
        self._kept[_FEEDBACK] = after.where(h.isfinite(), before)
        self._kept.update({_STEPS: k, _SUMS: before.new_zeros(3), _BATCHES: 0})

        if k == 1 and evaluation.outer_value is None and penalty is None:
            self._optimizer.warn_once(
                "nothing to minimise",
                "max_loss has no outer objective to spend the loss on. Give one as an outer "
                "closure, a regularizer, or the h of opt.combine(f, h)",
            )
        # A little before the end too, since a warm-up from 0 and a GradScaler both skip steps.
        if k > 1 and total - k in (0, max(2, total // 50)):
            self.warn_if_over()

    # What it tells the user. These wait for the device.

    def is_met(self) -> bool:
        """Whether the running mean is over by no more than its noise, and 2% of the loss."""
        now, k = self._numbers(), self._kept[_STEPS]
        # The mean's standard error is about 0.6 σ / √window. A constant in the loss widens nothing.
        noise = 2 * now["noise"] / math.sqrt(_window(k, k + self._steps_left()))
        return now["mean"] <= noise + 0.02 * min(abs(self.max_loss), now["gain"])

    def warn_if_over(self) -> None:
        if not self.is_met():
            now = self.figures()["budget/mean_loss"]
            self._optimizer.warn_once(
                MAX_LOSS,
                f"the training loss ends at about {now:.6g}, over max_loss={self.max_loss:.6g}. "
                "The budget is out of this run's reach: raise it, or train for longer",
            )

    def figures(self) -> dict[str, float]:
        now = self._numbers()
        names = [f"_{number}" if number else "" for number in range(len(self._groups))]
        report = {f"schedule/outer_weight{name}": now["weight"] for name in names}
        report["budget/max_loss"] = self.max_loss
        if self._kept[_STEPS]:
            report["budget/mean_loss"] = self.max_loss + now["mean"]
            report["inner/loss"] = self.max_loss + now["latest"]
        return report

    def _numbers(self) -> dict[str, float]:
        return dict(zip(Feedback._fields, self._kept[_FEEDBACK].tolist(), strict=True))

    # Gathering the values.

    def _on_device(self, key: str) -> Tensor:
        kept: Tensor = self._kept[key]
        return kept.to(self._device())

    def _device(self) -> torch.device:
        return next(local(p).device for group in self._groups for p in group["params"])

    def _steps_left(self) -> int:
        total = max(group["total_steps"] or 0 for group in self._groups)
        return int(total - max(group["step"] for group in self._groups))

    def _closure_h(self, evaluation: Evaluation) -> Tensor | float:
        value = evaluation.outer_value
        return _plain(value) if _is_number(value) else 0.0

    def _as_sums(self, f: Any, h: Any) -> Tensor:
        """A batch as ``[excess, h, 1]``, or as zeros if it overflowed."""
        # The difference comes first, so that a large constant costs no more precision.
        own = stacked([_plain(f) - self.max_loss, _plain(h), 1.0], torch.float32, self._device())
        return own.where(own.isfinite().all(), 0.0)

    def _sums_of_all_ranks(self, evaluation: Evaluation) -> Tensor:
        h = self._closure_h(evaluation)
        if self._kept[_BATCHES]:  # `complete` has put their mean in the evaluation
            excess, _, count = self._on_device(_SUMS)
            sums = torch.stack([excess, (count * h).nan_to_num(0.0).float(), count])
        else:
            sums = self._as_sums(evaluation.loss, h)
        if (replicas := self._optimizer.process_group) is not None:
            distributed.all_reduce(sums, group=replicas)
        return sum_over_shards(sums, params_of(self._groups))


def combine(optimizer: BilevelOptimizer, f: Any, h: Any) -> Tensor:
    for name, value in (("f", f), ("h", h)):
        if not _is_number(value) or (name == "f" and not isinstance(value, Tensor)):
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise TypeError(f"combine() takes two losses of one number each; {name} has {found}")
    if (budget := Budget.of(optimizer)) is None:
        group = optimizer.param_groups[0]
        weight = optimizer.schedule_at(group, group["step"])[1]
        return cast(Tensor, f + (-weight if group["maximize"] else weight) * h)
    if torch.is_grad_enabled():  # or it is a validation batch
        budget.note(f, h)
        optimizer.notes["combined"] = True
    if isinstance(h, Tensor):
        h = h.reshape(())  # or a half-precision `h` of shape (1,) would round `λ` to its own type
    return cast(Tensor, f + budget.weight.to(f.device) * h)


def stated_in(group: Group) -> float | None:
    """A group's ``max_loss``, checked."""
    if (value := group.get(MAX_LOSS)) is None:
        return None
    if isinstance(value, bool):
        raise TypeError(f"max_loss must be a number, got {value!r}")
    require(group, MAX_LOSS, math.isfinite, "finite")
    if group.get("maximize"):
        raise ValueError("max_loss bounds a loss that is minimised: negate it, and drop maximize")
    return float(value)


def adapt_groups(saved: list[Group], live: list[Group]) -> list[Group]:
    """A checkpoint's groups. One from a run with no budget begins the live optimizer's."""
    blank = _blank()
    if not blank.keys().isdisjoint(saved[0]):
        for key, usual in blank.items():
            value = saved[0].get(key)
            if value is None or getattr(value, "shape", ()) != getattr(usual, "shape", ()):
                raise ValueError(f"the checkpoint is damaged: its {key} is {value!r}")
    if MAX_LOSS not in live[0]:
        return saved
    first, *others = ({MAX_LOSS: live[0][MAX_LOSS], **group} for group in saved)
    return [blank | first, *others]


def _blank() -> Group:
    start = dict.fromkeys(("factor", "pace", "release"), 1.0)
    start |= {"peak": -math.inf, "least_h": math.inf, "greatest_h": -math.inf}
    values = [start.get(name, 0.0) for name in Feedback._fields]
    with torch.inference_mode(False):
        feedback = torch.tensor(values, dtype=torch.float32, device="cpu")
        return {_FEEDBACK: feedback, _STEPS: 0, _SUMS: feedback.new_zeros(3), _BATCHES: 0}


def _is_number(value: Any) -> bool:
    return value.numel() == 1 if isinstance(value, Tensor) else hasattr(value, "__float__")


def _plain(value: Any) -> Tensor | float:
    """A loss without its graph, in single precision at least."""
    if not isinstance(value, Tensor):
        return float(value)
    number = whole(value.detach()).reshape(())
    return number if number.dtype == torch.float64 else number.float()


def _penalty(blocks: list[Block], device: torch.device) -> Tensor | None:
    """The regularizers' value. ``L1``, ``L2`` and ``ElasticNet`` take a few operations in all."""
    terms: list[Tensor] = []
    elastic: dict[tuple[Any, ...], list[Tensor]] = {}
    blocks = [block for block in blocks if block.group["regularizer"] is not None]
    for block in blocks:
        regularizer, x = block.group["regularizer"], block.x
        if (coefficients := regularizer.elastic_coefficients()) is None:
            terms.append(regularizer(x))
        else:
            elastic.setdefault((*coefficients, x.device, x.dtype), []).append(x)
    for (l1, l2, *_), tensors in elastic.items():
        for power, coefficient in ((1, l1), (2, l2 / 2)):
            if coefficient:
                norms = torch.stack(torch._foreach_norm(tensors, power))
                terms.append(coefficient * norms.pow(power).sum())
    if not terms:
        return None
    sharded = [p for block in blocks for p in block.params if is_sharded(p)]
    return sum_over_shards(stacked(terms, torch.float32, device).sum(), sharded)
