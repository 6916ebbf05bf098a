"""What earlier releases left behind: pickles, and methods written by the manual of 0.1.0.

Such a method has ``__init__(locals())`` and five private hooks.
"""

from types import SimpleNamespace
from typing import Any

from torch_bilevel.optim.core._closures import UserFunctions
from torch_bilevel.optim.core._layout import Group, Layout
from torch_bilevel.optim.core._options import inert_keys
from torch_bilevel.optim.core._watch import Watch, lacks_written_weights


# The classes that pickles of 0.1.0 and 0.2.0 name.
class Run(SimpleNamespace):
    pass


class Latest(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> Any:
        return dict(zip(("loss", "outer_value", "schedules", "report"), fields, strict=False))


def upgrade_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an optimizer that 0.1.0 or 0.2.0 pickled, which had most in ``_run``."""
    state = dict(state)
    run, watch = vars(state.pop("_run")), Watch()
    if "maximize" not in state["defaults"]:  # by 0.1.0
        run["inert"] = inert_keys(state["defaults"])
        state["defaults"].update(run["inert"])
        run["deferred"] = state.pop("_lazy", {})
        run["unwritten"] = {p for p, s in state["state"].items() if lacks_written_weights(s)}
    watch.unwritten, watch.deferred = run["unwritten"], run["deferred"]
    watch.checksums = run.get("checksums", {})
    return state | {
        "check_finite": run["check_finite"],
        "functions": UserFunctions(run.get("dropped", ())),
        "notes": run.get("notes", {}),
        "_closure_style": run["closure_style"],
        "_inert": run["inert"],
        "_latest": run.get("latest", {}),
        "_warned": run.get("warned", set()),
        "_watch": watch,
    }


def adopt(optimizer: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Give the optimizer's class today's hooks, and return its constructor's arguments."""
    method = type(optimizer)
    if hasattr(method, "_update"):
        method.state_layout, method.update_block = _layout, lambda self, block: self._update(block)
        method.start_block = lambda self, block: hasattr(self, "_start") and self._start(block)
    return {name: arguments[name] for name in arguments.keys() - {"self", "__class__"}}


def _layout(self: Any, group: Group) -> Layout:
    def ask(hook: str, default: Any) -> Any:
        return getattr(self, hook)(group) if hasattr(self, hook) else default

    on_edit: Any = "restart" if hasattr(self, "_start") else "ignore"
    return Layout(ask("_buffers", ()), ask("_scalars", {}), ask("_answer", None), on_edit, False)
