"""Going on from a run that had no target: ``torch.optim.AdamW``'s, or this method's own."""

from typing import Any

import torch

from torch_bilevel.optim.core import FORMAT_VERSION, GEOMETRY, STARTED, Group, Layout, State
from torch_bilevel.optim.methods._iradamw._options import CUTS, FLOPS, TARGET, is_sparse

_ADAMW_KEYS = {"lr", "betas", "eps", "weight_decay", "amsgrad"}
# They say how torch's own step ran, and not what it computed.
_DROPPED = ("capturable", "differentiable", "decoupled_weight_decay", "foreach", "fused")


def adapt_group(saved: Group, live: Group, layout: Layout, states: dict[Any, State]) -> Group:
    """The saved group under the live one's target. Its entries in ``states`` are replaced."""
    if _is_adamws(saved):
        saved = _from_adamw(saved, live, states)
    elif not saved.keys() >= set(TARGET) or is_sparse(saved):
        if (FLOPS in saved) != (FLOPS in live) and saved.get("method") == live["method"]:
            which = "the checkpoint" if FLOPS in saved else "this optimizer"
            raise ValueError(f"only {which} has flops= as its target; resume as the run began")
        return saved
    for key, p in zip(saved["params"], live["params"], strict=False):
        if states.get(key) and "dense" in layout.buffers and "dense" not in states[key]:
            states[key] = {**layout.scalars, **states[key], "dense": torch.zeros_like(p)}
    # A dense group of a run under flops= has that run's cuts.
    names = [*TARGET, *(name for name in (FLOPS, CUTS) if name in live and name not in saved)]
    return {**saved, **{name: live[name] for name in names}}


def _is_adamws(saved: Group) -> bool:
    """Plain Adam says that its decay is coupled. In torch 2.6 neither says, and both are taken."""
    is_torchs = "method" not in saved and saved.keys() >= _ADAMW_KEYS
    return is_torchs and bool(saved.get("decoupled_weight_decay", True))


def _from_adamw(saved: Group, live: Group, states: dict[Any, State]) -> Group:
    steps = [0]
    for key in saved["params"]:
        if state := states.get(key):
            steps.append(int(state.get("step", 0)))
            states[key] = {**state, "step": steps[-1], STARTED: False}
    return {
        **live,
        **{name: value for name, value in saved.items() if name not in _DROPPED},
        **{name: repr(live[name]) for name in GEOMETRY},
        "format_version": FORMAT_VERSION,
        "step": max(steps),
    }
