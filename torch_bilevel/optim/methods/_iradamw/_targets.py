"""Which parameters come under which target, and why any that were meant for one have none."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bilevel.optim.core import Group, State
from torch_bilevel.optim.methods._iradamw._network import Coupling, Known, Network
from torch_bilevel.optim.methods._iradamw._options import CHANNELS, CUTS, n_of_m, wants_zeros
from torch_bilevel.optim.methods._iradamw._shards import pieces_along

# What a weight's state says of when its ramp began: not yet, or so long ago that it has ended.
NOT_BEGUN, FINISHED = -1, -(2**40)

_FLAT = "FullyShardedDataParallel has flattened them. Shard with fully_shard (FSDP2) instead"
_FROZEN = (
    "they are frozen. Zeros in adapters do not outlast merging, so merge first, and train the "
    "merged weights"
)
_UNKNOWN = (
    "they are in no layer that it knows. Name them in exclude= if they are meant to stay dense, or "
    "pass them as bare parameters"
)
_TABLE = (
    "they are embeddings or the like, which would lose whole tokens. To make them sparse, give "
    "them a group with a sparsity of its own"
)
_LAST = (
    "it has one channel, or it comes last and is taken for the output layer. To choose, pass the "
    'model and example_inputs=, or give a group "sparsity": 0.0'
)
_SHARED = "their channels are shared with a parameter that is frozen or dense"
_FIXED = "their channels are the model's outputs, or matter even at zero"
_CONFIG = (
    "the model's config could not describe them narrowed, so from_pretrained would fail. With "
    "flops= as the target they are narrowed too, and tb.nn.save keeps the result"
)


class Pool(NamedTuple):
    """Tensors under one threshold or one N:M pattern. At a sparsity of 0 they only keep zeros."""

    params: list[Tensor]
    sparsity: float
    run: tuple[int, int] | None
    inputs: list[int]  # each tensor's dimension, along which the runs lie


class Slices(NamedTuple):
    """Slice ``i`` of a parameter along ``dim`` is of channel ``indices[i]``, or of none for -1."""

    param: Tensor
    dim: int
    indices: Tensor


class ChannelSet(NamedTuple):
    """Layers that share their channels, of which ``doomed`` are zero when the ramp ends."""

    members: list[Slices]
    width: int
    doomed: int
    coupling: Coupling | None = None


class Targets(NamedTuple):
    pools: list[Pool]
    sets: list[ChannelSet]
    unfit: dict[str, str]  # by name, why a tensor stays dense
    # Whether so much of the model is out of reach that it cannot be said to meet the target.
    is_out_of_reach: bool

    @property
    def params(self) -> list[Tensor]:
        found = [p for pool in self.pools for p in pool.params]
        found += [member.param for each in self.sets for member in each.members]
        return list(dict.fromkeys(found))


class _Entry(NamedTuple):
    param: Tensor
    group: Group
    known: Known
    label: str  # for messages

    @property
    def goal(self) -> tuple[tuple[int, int] | None, float]:
        run = n_of_m(self.group["pattern"])
        return run, 1 - run[0] / run[1] if run else float(self.group["sparsity"])


def find_targets(groups: list[Group], states: Mapping[Tensor, State], network: Network) -> Targets:
    known, entries = iter(network.known(groups)), []
    for number, group in enumerate(groups):
        for index, (p, facts) in enumerate(zip(group["params"], known, strict=False)):
            label = repr(facts.name) if facts.name else f"parameter {index} of group {number}"
            entries.append(_Entry(p, group, facts, label))
    asked = [each for each in entries if wants_zeros(each.group) and not each.known.is_excluded]
    unfit = {each.label: _FLAT for each in asked if _is_flattened(each.param)}
    is_flattened = bool(unfit)
    has_layers = any(each.known.role.is_weight for each in entries)
    weights = _weights(asked, states, network.is_given, has_layers, unfit)

    frozen = {each.label: each.param.numel() for each in weights if not each.param.requires_grad}
    frozen |= {repr(name): size for name, size in network.frozen.items()} if asked else {}
    weights = [each for each in weights if each.param.requires_grad]
    is_mostly_frozen = sum(frozen.values()) > sum(each.param.numel() for each in weights)
    if is_mostly_frozen or network.is_given:
        unfit |= dict.fromkeys(frozen, _FROZEN)

    pools: dict[tuple[tuple[int, int] | None, float], Pool] = {}

    def join(p: Tensor, run: tuple[int, int] | None, sparsity: float, inputs: int) -> None:
        pool = pools.setdefault((run, sparsity), Pool([], sparsity, run, []))
        pool.params.append(p)
        pool.inputs.append(inputs)

    by_channel = []
    for each in weights:
        p, (run, sparsity), inputs = each.param, each.goal, each.known.role.inputs
        inputs = 1 if inputs is None else inputs
        if run and p.shape[inputs] % (run[1] * pieces_along(p, inputs)):
            unfit[each.label] = f"their inputs do not divide into runs of {run[1]}"
        elif each.group["pattern"] == CHANNELS:
            by_channel.append(each)
        else:
            join(p, run, sparsity, inputs)
    if network.couplings is None:
        sets = _separate_sets(by_channel, entries, unfit)
    else:
        sets = _coupled_sets(by_channel, entries, network, unfit)

    covered = {p for pool in pools.values() for p in pool.params}
    covered |= {member.param for each in sets for member in each.members}
    is_out_of_reach = is_flattened or is_mostly_frozen or (bool(asked) and not covered)
    for p, group, *_ in entries:  # a dead channel stays dead only if its bias and norm do
        if group["keep_zeros"] and p not in covered and p.requires_grad and p.numel():
            join(p, None, 0.0, 1)
    return Targets(list(pools.values()), sets, unfit, is_out_of_reach)


def _is_flattened(p: Tensor) -> bool:
    return getattr(p, "_fsdp_flattened", False) or getattr(p, "_is_flat_param", False)


def _weights(
    asked: list[_Entry],
    states: Mapping[Tensor, State],
    is_given: bool,
    has_layers: bool,
    unfit: dict[str, str],
) -> list[_Entry]:
    """The layers' weights, and the other matrices that the user must have meant."""
    matrices = [each for each in asked if each.param.dim() > 1 and each.param.numel()]
    goals = {each.goal for each in matrices if each.known.role.is_weight}
    weights = []
    for each in matrices:
        p, role = each.param, each.known.role
        # A run that was saved by 0.2.0 goes on as it began.
        has_begun = p in states and states[p].get("began", NOT_BEGUN) != NOT_BEGUN
        goes_on = has_begun and not is_given and not each.group["keep_zeros"]
        has_own_goal = each.goal not in goals and (has_layers or not is_given)
        if role.is_weight or has_own_goal or goes_on:
            weights.append(each)
        elif role.is_unknown:
            unfit[each.label] = _UNKNOWN
        elif not is_given and p.requires_grad and sum(size > 1 for size in p.shape) > 1:
            unfit[each.label] = _TABLE
    return weights


def _separate_sets(
    wanted: list[_Entry], entries: list[_Entry], unfit: dict[str, str]
) -> list[ChannelSet]:
    """Each weight's outputs. If the user has spared no layer, the last is taken for the model's."""
    matrices = [each for each in entries if each.param.dim() > 1 and each.param.requires_grad]
    layers = {each.param for each in matrices if each.known.role.is_weight and each.param.numel()}
    spares_last = len(matrices) > 1 and layers == {each.param for each in wanted}
    sets = []
    for each in wanted:
        dim = each.known.role.outputs or 0
        width = each.param.shape[dim]
        if width == 1 or (spares_last and each is wanted[-1]):
            unfit[each.label] = _LAST
        else:
            doomed = _nearest_cut(width, each.goal[1], 1, None)
            sets.append(ChannelSet([Slices(each.param, dim, _range(width))], width, doomed))
    return sets


def _coupled_sets(
    wanted: list[_Entry], entries: list[_Entry], network: Network, unfit: dict[str, str]
) -> list[ChannelSet]:
    allowed = {each.param for each in wanted}
    # With the model, every network has such layers, and the diagnostics say what is left.
    reasons = {} if network.is_given else {each.label: _FIXED for each in wanted}
    sets, cut = [], set[str]()
    for coupling in network.couplings or ():
        own = [entries[place] for place, _, _ in coupling.slices]
        layers = [each for each in own if each.param.dim() > 1 and each.known.role.is_weight]
        layers = layers or own[:1]
        asked = [each.label for each in layers if each.param in allowed]
        if len(asked) < len(layers) or not all(each.param.requires_grad for each in own):
            reasons |= dict.fromkeys(asked, _SHARED)
            continue
        if CUTS in entries[0].group:
            cuts = entries[0].group[CUTS]
            doomed = cuts[coupling.column] if cuts else 0
        elif coupling.describable == (0,):
            reasons |= dict.fromkeys(asked, _CONFIG)
            continue
        else:
            share = min(each.goal[1] for each in layers)
            unit = 1 if coupling.is_heads else network.round_to
            doomed = _nearest_cut(coupling.width, share, unit, coupling.describable)
        members = [Slices(entries[at].param, dim, index) for at, dim, index in coupling.slices]
        sets.append(ChannelSet(members, coupling.width, doomed, coupling))
        cut.update(asked)
    unfit |= {label: reason for label, reason in reasons.items() if label not in cut}
    if CUTS not in entries[0].group and not any(each.doomed for each in sets):
        reason = f"no channel goes once widths are rounded to multiples of {network.round_to}"
        unfit |= dict.fromkeys(sorted(cut), f"{reason}. Raise sparsity, or lower round_to")
        return []
    return sets


def possible_cuts(width: int, unit: int) -> list[int]:
    """The numbers of channels that can go, rising from 0, so that a multiple of a unit is left."""
    return [0, *(width - kept for kept in reversed(range(unit, width, unit)))]


@lru_cache(maxsize=1024)
def _nearest_cut(width: int, share: float, unit: int, allowed: tuple[int, ...] | None) -> int:
    cuts = [n for n in possible_cuts(width, unit) if allowed is None or n in allowed]
    due = share * width
    return min(cuts, key=lambda n: (abs(n - due), n != round(due), -n))


@lru_cache(maxsize=1024)
def _range(width: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.arange(width, device="cpu")
