"""Which tensors are the weights of layers, and along which dimension their inputs lie.

A model tells that by its modules' types. Without it, the names and the shapes tell some of it.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from torch import Tensor, nn

# Matrices that are looked up, added or multiplied entry by entry.
_TABLE = re.compile(
    r"(embed\w*|(^|[._])(emb|wte|wpe|pos|shared|ln|bn)\d*|tokens?|positions?|norm\w*|bias\w*"
    r"|table|scale\w*|gamma\w*|gain)(\.\d+)?(\.weight)?$|weight_g$|original0$",
    re.IGNORECASE,
)
_WEIGHT = re.compile(r"weight|kernel|proj|^w(_?\w)?$|^original1?$", re.IGNORECASE)
_NORMS = (nn.LayerNorm, nn.RMSNorm)
_LAYERS = (nn.Linear, nn.modules.conv._ConvNd, nn.RNNBase, nn.RNNCellBase, nn.MultiheadAttention)
_NAMED_IN_A_MESSAGE = 3


class Role(NamedTuple):
    """What a parameter is. Only a layer's weight has dimensions of ``inputs`` and ``outputs``."""

    inputs: int | None = None
    outputs: int | None = None
    is_unknown: bool = False  # a matrix that a module of its own uses in some way

    @property
    def is_weight(self) -> bool:
        return self.inputs is not None


OTHER, PLAIN, TRANSPOSED = Role(), Role(1, 0), Role(0, 1)


def roles_in(model: nn.Module) -> dict[Tensor, Role]:
    """The role of each parameter. One that an embedding shares is no layer's weight."""
    roles: dict[Tensor, Role] = {}
    for path, module in model.named_modules():
        owner = module
        if isinstance(module, nn.utils.parametrize.ParametrizationList):
            owner = model.get_submodule(".".join(path.split(".")[:-2]))
        for name, p in module.named_parameters(recurse=False):
            if roles.get(p) != OTHER:
                roles[p] = _role(owner, path, name, p)
    return roles


def _role(module: nn.Module, path: str, name: str, p: Tensor) -> Role:
    if p.dim() < 2 or isinstance(module, (nn.Embedding, nn.EmbeddingBag, *_NORMS)):
        return OTHER
    if isinstance(module, _LAYERS) or type(module).__name__ == "Conv1D":
        if _TABLE.search(name):
            return OTHER
        is_transposed = getattr(module, "transposed", not isinstance(module, _LAYERS))
        return TRANSPOSED if is_transposed else PLAIN
    if _is_vector(p) or _TABLE.search(f"{path}.{name}"):
        return OTHER
    if p.dim() == 3 and "expert" in f"{type(module).__name__} {path} {name}".lower():
        return Role(1, 2) if getattr(module, "is_transposed", False) else Role(2, 1)
    return PLAIN if _WEIGHT.search(name) else Role(is_unknown=True)


def guess_roles(params: Sequence[Tensor], names: Sequence[str]) -> list[Role]:
    """The roles of bare parameters, whose names may be empty. A doubtful matrix is a weight."""
    shapes = {name: p.shape for name, p in zip(names, params, strict=True)}
    turned = {  # a bias shows where the outputs lie
        name: bias[0] == shape[1]
        for name, shape in shapes.items()
        if len(shape) > 1 and shape[0] != shape[1]
        if (bias := shapes.get(f"{name.removesuffix('weight')}bias"))
    }
    # Where it shows that of most linear layers, as in GPT-2, the square ones are taken to follow.
    linear = [is_turned for name, is_turned in turned.items() if len(shapes[name]) == 2]
    mostly = 2 * sum(linear) > len(linear)

    def guess(name: str, p: Tensor) -> Role:
        has_bias = len(shapes.get(f"{name.removesuffix('weight')}bias", ())) == 1
        if p.dim() < 2 or (p.dim() < 4 and not has_bias and _TABLE.search(name)):
            return OTHER
        if p.dim() > 2 and _is_vector(p) and not name.endswith("weight"):
            return OTHER
        if p.dim() == 3 and "expert" in name.lower():
            return Role(2, 1)
        is_square = p.dim() == 2 and p.shape[0] == p.shape[1]
        return TRANSPOSED if turned.get(name, mostly and is_square) else PLAIN

    return list(map(guess, names, params))


def _is_vector(p: Tensor) -> bool:
    return sum(size > 1 for size in p.shape) < 2


def excluded(exclude: Any, named: Mapping[str, Tensor], model: nn.Module | None) -> set[Tensor]:
    """The parameters that ``exclude`` names. An entry that finds none is a mistake."""
    is_one = isinstance(exclude, str | type | re.Pattern | nn.Module)
    found: set[Tensor] = set()
    for entry in [exclude] if is_one or not isinstance(exclude, Iterable) else exclude:
        if isinstance(entry, str):  # any run of whole parts of a name
            forms = [f"{before}{entry}{after}" for before in ("", "*.") for after in ("", ".*")]
            hits = [p for name, p in named.items() if any(fnmatchcase(name, f) for f in forms)]
        elif isinstance(entry, re.Pattern):
            hits = [p for name, p in named.items() if entry.search(name)]
        elif isinstance(entry, type) and issubclass(entry, nn.Module):
            modules = model.modules() if model is not None else ()
            hits = [p for each in modules if isinstance(each, entry) for p in each.parameters()]
        elif isinstance(entry, nn.Module):
            hits = list(set(entry.parameters()) & set(named.values()))
        else:
            raise TypeError(f"exclude takes names, patterns, modules and types, got {entry!r}")
        if not hits:
            hint = f"Some are {a_few(list(named))}" if model is not None else "Pass the model"
            raise ValueError(f"exclude has {entry!r}, which matches no parameter. {hint}")
        found.update(hits)
    return found


def a_few(names: Sequence[str]) -> str:
    """For a message: the first names, and a count of the rest."""
    rest = len(names) - _NAMED_IN_A_MESSAGE
    return ", ".join(names[:_NAMED_IN_A_MESSAGE]) + (f" and {rest} more" if rest > 0 else "")


def by_reason(reasons: Mapping[str, str]) -> dict[str, str]:
    """For a message: each reason, with a few of the names that have it."""
    return {
        reason: a_few([name for name in reasons if reasons[name] == reason])
        for reason in dict.fromkeys(reasons.values())
    }
