"""The four answers that a model-based method can give."""

import hashlib
from numbers import Integral
from typing import Any

import torch
from torch import distributed

from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Closures,
    Evaluation,
    Group,
    Layout,
    Report,
    has_started,
    require_choice,
    require_non_negative,
)
from torch_bilevel.optim.methods._weak_schedule import JUDGED_STEPS, judge_schedule

_AVERAGED = Layout(("average",), {"weight_sum": 0.0}, "average", tied_to_geometry=False)
_LAYOUTS = {
    "last": Layout(on_edit="ignore", tied_to_geometry=False),
    "average": _AVERAGED,
    "uniform": _AVERAGED,
    "sampled": Layout(("sample",), answer="sample", tied_to_geometry=False),
}


class ModelBased(BilevelOptimizer):
    """Algorithm 1, but for its model: a subclass moves the blocks, and this keeps the answer.

    The sampled answer is a reservoir of one. Its sum of weights belongs to the group and its coin
    is a function of the seed and the step, so every tensor, copy and rank keeps the same iterate,
    and so do groups whose weights are in proportion. After ``T`` steps an answer is made of ``x_0``
    to ``x_T``, where the paper takes one more step and discards it.
    """

    couples_blocks = False
    # The options that hold for all the groups.
    _optimizer_wide: tuple[str, ...] = ()

    def _minimise_model(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        """Move the blocks to ``x_{k+1}``, and return any figures of an inner solver."""
        raise NotImplementedError

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, whose schedules start at its own first step. A bad one is not added."""
        if isinstance(param_group, dict):
            current = self.param_groups[0] if self.param_groups else self.defaults
            shared = {name: current[name] for name in self._optimizer_wide}
            for name, value in shared.items():
                if name in param_group and param_group[name] != value:
                    raise ValueError(
                        f"{name} belongs to the optimizer, and cannot be set for one group"
                    )
            param_group = {**param_group, **shared}
        super().add_param_group(param_group)

    def check_group(self, group: Group) -> None:
        super().check_group(group)
        require_non_negative(group, "weak_convexity")
        require_choice("output", group["output"], tuple(_LAYOUTS))
        _require_convex_step(self.schedule_at(group, group["step"])[0], group)
        seed = group["seed"]
        if seed is not None and not (isinstance(seed, Integral) and 0 <= int(seed) < 2**63):
            raise ValueError(f"seed must be None or an integer from 0 to 2**63 - 1, got {seed!r}")
        if group["output"] == "sampled":
            group["seed"] = self._shared_seed() if seed is None else int(seed)
            group.setdefault("sampled_step", 0)
            group.setdefault("sampled_weight_sum", 0.0)

    def _shared_seed(self) -> int:
        seeds: list[int] = [group["seed"] for group in self._sampling_groups()]
        return seeds[0] if seeds else int(torch.randint(2**62, (), device="cpu"))

    def _sampling_groups(self) -> list[Group]:
        return [group for group in self.param_groups if group["output"] == "sampled"]

    def state_layout(self, group: Group) -> Layout:
        layout = _LAYOUTS[group["output"]]  # a solver over all the blocks can raise halfway
        return layout._replace(may_fail=True) if self.couples_blocks else layout

    def evaluate_step(self, closures: Closures) -> Evaluation:
        for group in self.param_groups if closures.moving else ():
            if group["weak_convexity"]:  # a scheduler may have raised lr
                _require_convex_step(self.schedule_at(group, group["step"])[0], group)
            if group["output"] == "sampled" and group["step"] == 0:
                self._agree_on_seed(group)
        return self._call(closures)

    def _call(self, closures: Closures) -> Evaluation:
        """Call the closures for what the model needs."""
        return closures.evaluate()

    def _agree_on_seed(self, group: Group) -> None:
        params = group["params"]
        mesh = next((p.device_mesh for p in params if hasattr(p, "device_mesh")), None)
        for ranks in [self.process_group] if mesh is None else mesh.get_all_groups():
            if ranks is not None and params:
                seed = torch.tensor(group["seed"], device=params[0].device)
                distributed.broadcast(seed, distributed.get_global_rank(ranks, 0), ranks)
                group["seed"] = int(seed)

    def _weight(self, group: Group, step: int) -> float:
        """The weight of the iterate ``x_step`` in the answer."""
        if group["output"] == "uniform":
            return 1.0
        step_size, _ = self.schedule_at(group, step)
        if group["output"] == "average":
            return step_size
        return step_size / (1 - step_size * float(group["weak_convexity"]))

    def start_block(self, block: Block) -> None:
        group, layout = block.group, self.state_layout(block.group)
        if layout.answer is None:
            return
        block[layout.answer] = block.feasible_start()
        weight = self._weight(group, group["step"])
        if layout.answer == "average":
            block["weight_sum"] = weight
        # A tensor that is unfrozen by itself joins the draw: it has had this value all along.
        elif not any(has_started(self.state.get(p)) for p in group["params"]):
            group.update(sampled_step=group["step"], sampled_weight_sum=weight)

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        if blocks[0].group["step"] in JUDGED_STEPS:
            judge_schedule(self, blocks)
        report = self._minimise_model(blocks, evaluation)
        for group in self._sampling_groups():
            if any(block.group is group for block in blocks):
                self._draw(group, group["step"] + 1)
        for block in blocks:
            group, step = block.group, block.group["step"] + 1
            if group["output"] in ("average", "uniform"):
                block.average_in(block.x, self._weight(group, step))
            elif group["output"] == "sampled" and group["sampled_step"] == step:
                block["sample"] = block.x
        return report

    def _draw(self, group: Group, step: int) -> None:
        weight = self._weight(group, step)
        group["sampled_weight_sum"] += weight
        if _uniform(group["seed"], step) * group["sampled_weight_sum"] < weight:
            group["sampled_step"] = step

    def extra_diagnostics(self) -> dict[str, float]:
        groups = self._sampling_groups()
        return {"answer/sampled_step": float(groups[0]["sampled_step"])} if groups else {}


def _uniform(seed: int, step: int) -> float:
    digest = hashlib.blake2b(f"{seed} {step}".encode(), digest_size=6).digest()
    return int.from_bytes(digest, "big") / 2**48


def _require_convex_step(step_size: float, group: Group) -> None:
    if step_size * group["weak_convexity"] >= 1:
        raise ValueError(
            f"the step size times weak_convexity must be below 1, got {step_size:g} × "
            f"{group['weak_convexity']:g}: the step's own problem is then not convex. Lower lr"
        )
