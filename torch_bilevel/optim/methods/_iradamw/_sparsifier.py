"""IRAdamW's step. ``Sparsifier.step`` is the method's mathematics, and the rest keeps its buffers.

The step does the same few operations however many tensors there are, and decides nothing on the
host: θ is one vector (``_flat``), and a threshold is found and used on the device (``_selection``).
"""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from torch_bilevel._networks import Floats
from torch_bilevel.optim.core import Block, Group, State, has_started, local
from torch_bilevel.optim.methods._iradamw import _adamw
from torch_bilevel.optim.methods._iradamw._channels import Channels
from torch_bilevel.optim.methods._iradamw._entries import Entries
from torch_bilevel.optim.methods._iradamw._n_of_m import NOfM
from torch_bilevel.optim.methods._iradamw._targets import FINISHED, NOT_BEGUN, Targets
from torch_bilevel.optim.methods._iradamw._weights import Target, Weight


class Sparsifier:
    """The targets of an optimizer, kept from step to step while they stay the same.

    It holds nothing that the state cannot give back, so a copy or a checkpoint does without it.
    """

    def __init__(self) -> None:
        self._targets: list[Target[Any]] = []
        self._key: object = None
        self._held: object = None

    def step(self, blocks: list[Block], k: int, may_wait: bool) -> None:
        """Take step ``k``, from weights that ``catch_up`` has seen."""
        # share = sparsity · (1 − (1 − min(1, 2k / total_steps))³)
        shares = {target: target.share(k) for target in self._targets}

        # θ = AdamW's step from θ on ∇f(x), with lr / (1 − share)^density_power
        moves = {
            each.param: _adamw.Move(each.dense, (1 - share) ** -float(each.group["density_power"]))
            for target, share in shares.items()
            for each in target.weights
        }
        with self._holding_zeros():
            _adamw.step(blocks, moves)

        for target in self._targets:
            # τ = the threshold that gives that share of zeros
            threshold = target.threshold(k, may_wait)
            # x = argmin D_ω(x, θ) + ω'(τ) ‖x‖₁ = sign(θ) · max(|θ|³ − τ³, 0)^(1/3)
            target.shrink(threshold)
            target.remember()

    def _holding_zeros(self) -> ExitStack:
        stack = ExitStack()
        for target in self._targets:
            stack.enter_context(target.holding_zeros())
        return stack

    def project(self, k: int) -> None:
        """End the ramp, and write ``x`` from θ as it stands."""
        for target in self._targets:
            for weight in target.weights:
                weight.state["began"] = FINISHED
            target.shrink(target.threshold(k, may_wait=True))
            target.remember()

    def catch_up(self, k: int, may_wait: bool) -> bool:
        """Go on from the model's weights, and say whether the user has filled in zeros."""
        return sum(target.catch_up(k, may_wait) for target in self._targets) > 0

    def saliencies(self) -> list[Floats]:
        """Those of the channels, just after ``catch_up``."""
        channels = next(each for each in self._targets if isinstance(each, Channels))
        channels.remember()  # once the cuts have changed, what was written cannot be recalled
        return channels.saliencies()

    # Reports. Tensors that only keep their zeros count in one if there are no others.

    def due(self, k: int) -> dict[str, float] | None:
        targets = [each for each in self._targets if each.goal] or self._targets
        zeros = sum(each.share(k) * each.size for each in targets)
        size = max(1, sum(each.size for each in targets))
        return {"sparsity/target": zeros / size} if targets else None

    def flips(self) -> dict[str, float]:
        flips = [target.flips() for target in self._targets]
        return {"sparsity/flips": float(sum(flips))} if flips else {}

    # The buffers.

    def aim_at(self, found: Targets, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        """Take these targets. The buffers are built anew if anything that they rest on is new."""
        homes = {p: group for group in groups for p in group["params"]}
        ready = {
            p: state
            for p in found.params
            if has_started(state := states.get(p, {})) and "dense" in state
        }
        sets = [each for each in found.sets if all(m.param in ready for m in each.members)]
        key = (
            [(list(map(id, pool.params)), *pool[1:]) for pool in found.pools],
            [[(id(p), dim, id(indices)) for p, dim, indices in each.members] for each in sets],
            [(id(p), p.dtype, id(homes[p]), id(s), id(s["dense"])) for p, s in ready.items()],
            [(id(group["mirror"]), group["eps"]) for group in groups],
        )
        if key != self._key or not all(target.is_laid_out() for target in self._targets):
            self.save(states)
            weights = {p: Weight(p, homes[p], state) for p, state in ready.items()}
            targets: list[Target[Any]] = []
            for pool in found.pools:
                pairs = zip(pool.params, pool.inputs, strict=True)
                if own := {weights[p]: inputs for p, inputs in pairs if p in weights}:
                    targets.append(
                        NOfM(own, *pool.run) if pool.run else Entries(list(own), pool.sparsity)
                    )
            self._targets = [*targets, Channels(sets, weights)] if sets else targets
            # What the key names is held, so that no id in it can be used again.
            self._key, self._held = key, (found, [state["dense"] for state in ready.values()])
            covered = {weight.param for target in self._targets for weight in target.weights}
            for p, state in states.items():
                if "dense" in state and p not in covered:
                    state.update(self_contained(state), began=NOT_BEGUN)
        for target in self._targets:
            if isinstance(target, Channels):
                target.aim_at([each.doomed for each in sets])

    def save(self, states: Mapping[Tensor, State]) -> None:
        for target in self._targets:
            target.save(states)

    def forget(self) -> None:
        self._targets, self._key, self._held = [], None, None


def self_contained(state: State) -> State:
    """A state whose θ has memory of its own. A view would take the whole vector into a pickle."""
    part = local(state["dense"]) if "dense" in state else None
    if part is not None and part.untyped_storage().nbytes() > part.nbytes:
        return {**state, "dense": state["dense"].clone()}
    return state
