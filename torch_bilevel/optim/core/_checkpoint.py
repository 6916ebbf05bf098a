"""The checkpoint format.

It is torch's own, ``{"state": …, "param_groups": …}``, holding tensors and plain data only. Each
group also has ``format_version``, ``method`` and ``shapes``, and its geometry as text. They sit in
the groups because ``torch.distributed.checkpoint`` drops any other top-level key.

Format 2 has the keys of format 1, and ``carry`` once a run needs it. It differs in that ``iterate``
holds the weights while training, where it held zeros, and that a user's method has its own name.

Format 3 adds what ``AutoIR`` has learned of the curvature, and what ``IRAdamW`` knows of a model or
a budget. The papers' methods are as in format 2.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.optim.core._layout import GEOMETRY, Group, State

FORMAT_VERSION = 3


def plain(value: Any) -> Any:
    """Replace NumPy scalars, which ``weights_only=True`` refuses, and copy lists."""
    if type(value) in (list, tuple):
        return type(value)(plain(each) for each in value)
    if type(value).__module__ == "numpy":
        return value.tolist()
    return value


def describe_group(packed: Group, live: Group) -> Group:
    """Turn a group as torch packed it into plain data."""
    described = {name: plain(value) for name, value in packed.items()}
    described.update({name: repr(live[name]) for name in GEOMETRY})
    return {**described, "format_version": FORMAT_VERSION, "shapes": _shapes(live)}


def _shapes(group: Group) -> list[list[int]]:
    return [list(p.shape) for p in group["params"]]


def revive_groups(saved: list[Group], live: list[Group], method: Any) -> list[Group]:
    """Return the saved groups around the live parameters and geometry, if they belong together."""
    if len(saved) != len(live):
        raise ValueError(
            f"the checkpoint has {len(saved)} parameter groups, and this optimizer {len(live)}"
        )
    pairs = enumerate(zip(saved, live, strict=True))
    return [_revive_group(*pair, index, method) for index, pair in pairs]


def _revive_group(saved: Group, live: Group, index: int, method: Any) -> Group:
    version, name = saved.get("format_version"), method.method_name
    if not isinstance(version, int):
        raise ValueError(f"the checkpoint has no format version: it is not {name}'s")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, newer than this release's "
            f"{FORMAT_VERSION}; upgrade torch_bilevel"
        )
    # Format 1 named a user's method after the released class that it extended.
    if version == 1 and saved.get("method") == (method._stated_name or "BilevelOptimizer"):
        saved = {**saved, "method": name}
    ours = {"method": name, **{part: repr(live[part]) for part in GEOMETRY}}
    if "shapes" in saved:  # flattening a distributed checkpoint drops it
        ours["shapes"] = _shapes(live)
    for key, expected in ours.items():
        if saved.get(key) != expected:
            raise ValueError(
                f"the checkpoint does not fit group {index}: for its {key} it has "
                f"{saved.get(key)}, and this optimizer has {expected}"
            )
    if len(saved["params"]) != len(live["params"]):
        raise ValueError(f"the checkpoint has another number of parameters in group {index}")
    group = {key: _copy(value) for key, value in saved.items() if key != "shapes"}
    group.update({key: live[key] for key in ("params", *GEOMETRY)}, format_version=FORMAT_VERSION)
    if "param_names" in live:
        group.setdefault("param_names", live["param_names"])
    return group


def _copy(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else plain(value)


def revive_state(saved: Mapping[str, Any], blank: State, param: Tensor) -> State:
    """Fill a blank state from a saved one. torch's own loading would round it to bfloat16."""
    missing = blank.keys() - saved.keys() - {"iterate"}
    if missing:
        raise ValueError(f"the checkpoint is damaged: a parameter lacks {sorted(missing)}")
    buffers = [value for value in blank.values() if isinstance(value, Tensor)]
    if "carry" in saved and buffers:
        blank["carry"] = torch.zeros_like(buffers[0])
    for name, value in saved.items():
        buffer = blank.get(name)
        if isinstance(buffer, Tensor):
            if not isinstance(value, Tensor) or value.shape != buffer.shape:
                raise ValueError(
                    f"the checkpoint's {name} does not have the shape {tuple(buffer.shape)}"
                )
            with torch.no_grad():
                buffer.copy_(value)
        elif name != "iterate":
            blank[name] = _copy(value.to(param.device) if isinstance(value, Tensor) else value)
    return blank
