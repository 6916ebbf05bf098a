"""What the optimizer knows of the model that its parameters belong to.

It refers to a parameter by its place in the groups, which lasts when a framework replaces the
parameter itself.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_bilevel._networks import (
    Costs,
    Member,
    Members,
    Role,
    excluded,
    find_removable,
    guess_roles,
    roles_in,
)
from torch_bilevel.optim.core import Group, params_of
from torch_bilevel.optim.methods._iradamw._options import check_tracing, rounding


class Known(NamedTuple):
    """One parameter."""

    name: str
    shape: tuple[int, ...]
    role: Role
    is_guessed: bool
    is_excluded: bool = False


class Coupling(NamedTuple):
    """A set of coupled channels. Each of its ``slices`` has a place, a dimension and an index."""

    width: int
    slices: list[tuple[int, int, Tensor]]
    column: int = 0  # in the network's costs
    is_heads: bool = False
    describable: tuple[int, ...] | None = None


@dataclass
class Network:
    """The parameters' roles and coupled channels.

    Attributes:
        is_given: Whether the user gave the model. Programs that give bare parameters expect every
            matrix to get zeros, so for them a doubtful one does.
        frozen: The size of each weight of the model that is frozen, and not in the optimizer.
    """

    is_given: bool = False
    round_to: int = 1
    couplings: list[Coupling] | None = None
    costs: Costs | None = None
    frozen: dict[str, int] = field(default_factory=dict)
    _known: list[Known] = field(default_factory=list)
    _identities: list[int] = field(default_factory=list)
    _model: "weakref.ref[nn.Module] | None" = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": None, "_identities": []}

    def study(
        self,
        groups: list[Group],
        model: nn.Module | None,
        exclude: Any,
        example_inputs: Any,
        channels: Sequence[Sequence[Member]] | None,
        round_to: int | None,
    ) -> None:
        """Take in what the optimizer's constructor was told."""
        is_traced = example_inputs is not None
        check_tracing(groups, model is not None, is_traced, channels is not None)
        self.round_to = rounding(round_to, is_traced or channels is not None, is_traced)
        if model is not None:
            if set(model.parameters()).isdisjoint(params_of(groups)):
                raise ValueError("none of params is the model's")
            self.learn(model)
            if is_traced:
                channels, why_none = find_removable(model, example_inputs)
                if not channels:
                    raise ValueError(why_none)
        self.known(groups)  # while the model is sure to be there
        if exclude is not None:
            self._exclude(exclude, groups, model)
        if channels is not None:
            self._couple(channels, groups)

    def named(self, group: Group, others: list[Group]) -> Group:
        """A group that is added to a model's, whose parameters torch wants named like those."""
        if not (self.is_given and others and "param_names" in others[0] and "params" in group):
            return group
        params = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
        named = [
            (f"{len(others)}.{index}", p) if isinstance(p, Tensor) else p
            for index, p in enumerate(params)
        ]
        return {**group, "params": named}

    def learn(self, model: nn.Module) -> None:
        self._model, self._identities = weakref.ref(model), []

    def known(self, groups: list[Group]) -> list[Known]:
        """What is known of each parameter, in their order."""
        params = params_of(groups)
        if (identities := list(map(id, params))) != self._identities:
            self._known, self._identities = self._identify(groups, params), identities
        return self._known

    def _identify(self, groups: list[Group], params: list[Tensor]) -> list[Known]:
        model = self._model() if self._model else None
        roles = {} if model is None else roles_in(model)
        names = {} if model is None else {p: name for name, p in model.named_parameters()}
        if model is not None:
            others = roles.keys() - set(params)
            frozen = [p for p in names if p in others and not p.requires_grad]
            self.frozen = {names[p]: p.numel() for p in frozen if roles[p].is_weight}
        given: list[str] = []
        for group in groups:
            own = dict(zip(group["params"], group.get("param_names", ()), strict=False))
            given += [names.get(p) or own.get(p, "") for p in group["params"]]
        found = []
        for place, (p, guess) in enumerate(zip(params, guess_roles(params, given), strict=True)):
            new = Known(given[place], tuple(p.shape), guess, is_guessed=True)
            old = self._known[place] if place < len(self._known) else new
            old = old if old.shape == new.shape else new
            if p in roles and (self.is_given or not roles[p].is_unknown):
                new = new._replace(role=roles[p], is_guessed=False)
            elif not old.is_guessed:
                new = old
            found.append(new._replace(is_excluded=old.is_excluded))
        return found

    def _exclude(self, exclude: Any, groups: list[Group], model: nn.Module | None) -> None:
        pairs = list(zip(params_of(groups), self.known(groups), strict=True))
        named = {each.name: p for p, each in pairs if each.name}
        if model is not None:
            named |= dict(model.named_parameters(remove_duplicate=False))
        spared = excluded(exclude, named, model)
        self._known = [each._replace(is_excluded=p in spared) for p, each in pairs]

    def _couple(self, channels: Sequence[Sequence[Member]], groups: list[Group]) -> None:
        places, self.couplings = {p: place for place, p in enumerate(params_of(groups))}, []
        try:
            for members in channels:
                found = [
                    (getattr(module, name), dim, index) for module, name, dim, index in members
                ]
                if any(p.shape[dim] != len(index) for p, dim, index in found):
                    raise ValueError("a layer has another width")
                if all(p in places for p, _, _ in found):
                    slices = [(places[p], dim, index) for p, dim, index in found]
                    facts: tuple[Any, ...] = ()
                    if isinstance(members, Members):
                        self.costs = members.costs
                        facts = members.column, members.is_heads, members.describable
                    self.couplings.append(Coupling(1 + int(found[0][2].max()), slices, *facts))
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise ValueError(
                f"channels must be what tb.nn.coupled_channels returns for this model: {error}"
            ) from error
        if not self.couplings:
            raise ValueError(
                "channels has no set whose parameters are all among params: it is of another "
                "model, or this one has no channel that can be removed"
            )
        if not all(isinstance(members, Members) for members in channels):
            self.costs = None
