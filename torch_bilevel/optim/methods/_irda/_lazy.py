"""Lazy rows for IRDA.

A row's weights are a function of its own state and of one scalar, ``Λ``. So a step updates only the
state of the rows in its gradient, and weights are computed when something is about to read them.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torch_bilevel.geometry import Part, Regularizer
from torch_bilevel.optim.core import (
    STARTED,
    BilevelOptimizer,
    Block,
    Gradients,
    Group,
    State,
    is_as_written,
    is_sharded,
    name_of,
    parts_of,
    uncompiled,
    working_dtype,
    write_around_edits,
)


class RowBlock(Block):
    """Some rows of one weight. Their state is gathered when read, and scattered when assigned."""

    def __init__(self, group: Group, param: Tensor, state: State, rows: Tensor) -> None:
        super().__init__(group, [param], [state])
        self.rows = rows
        self.row_gradient = torch.empty(0)
        self._gathered: dict[str, Tensor] = {}

    def __getitem__(self, name: str) -> Any:
        value = self.states[0][name]
        if isinstance(value, Tensor) and name not in self._gathered:
            self._gathered[name] = _flat(value).index_select(0, self.rows)
        return self._gathered.get(name, value)

    def __setitem__(self, name: str, value: Tensor | float) -> None:
        if isinstance(value, Tensor):
            self._gathered[name] = value
            _flat(self.states[0][name]).index_copy_(0, self.rows, value)
        else:
            self.states[0][name] = value

    @property
    def x(self) -> Tensor:
        return self.prox(self["dual"], self["penalty"])

    def gradient(self) -> Tensor:
        return self.row_gradient

    def backup(self, buffers: Iterable[str]) -> Callable[[], None]:
        copies = {name: self[name].clone() for name in buffers if name in self.states[0]}

        def restore() -> None:
            for name, value in copies.items():
                self[name] = value

        return restore


def _flat(table: Tensor) -> Tensor:
    """Indexing a vector is several times faster than indexing a matrix of one column."""
    return table.squeeze(1)


class LazyWeight:
    """Keeps one weight lazy. It is the forward pre-hook of the modules that read that weight."""

    def __init__(
        self, optimizer: BilevelOptimizer, param: Tensor, modules: list[nn.Module]
    ) -> None:
        self.optimizer, self.param = optimizer, param
        self.stale = False
        self._slots: Tensor | None = None
        self._hooks: list[RemovableHandle] = []
        for module in modules:
            self._hooks += [
                module.register_forward_pre_hook(self, with_kwargs=True),
                module.register_state_dict_pre_hook(self.refresh),
                module._register_load_state_dict_pre_hook(self.refresh),
            ]

    def __getstate__(self) -> dict[str, Any]:
        # A copy of the model has taken its weight by now, so the fresh rows travel separately.
        stale = [self.param, self.optimizer.state[self.param].get("iterate")] if self.stale else []
        self.refresh()
        fresh = [(tensor, tensor.detach().clone()) for tensor in stale if tensor is not None]
        return {**vars(self), "_slots": None, "fresh": fresh}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for tensor, value in state.pop("fresh"):
            tensor.data.copy_(value)
        vars(self).update(state)

    @property
    def group(self) -> Group:
        return _group_of(self.param, self.optimizer)

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        uncompiled(self._prepare_for, module, args[0] if args else kwargs.get("input"))

    def _prepare_for(self, module: nn.Module, batch: object) -> None:
        if not self.stale or not isinstance(batch, Tensor):
            return
        if batch.layout == torch.sparse_csr:
            self._write(batch.col_indices().long())
        elif hasattr(module, "in_features"):  # a SparseLinear batch in another layout
            self.refresh()
        else:
            self._write((batch.values() if batch.is_nested else batch).flatten().long())

    def refresh(self, *_: object) -> None:
        """Bring every row up to date."""
        if self.stale:
            self._write_all(self.group, self.optimizer.state[self.param])

    def release(self) -> None:
        self.refresh()
        for hook in self._hooks:
            hook.remove()
        self.optimizer.deferred.pop(self.param, None)

    def _write(self, rows: Tensor) -> None:
        group, state = self.group, self.optimizer.state[self.param]
        # Through `.data`, so that a graph which has already read other rows stays valid.
        weights, written = _flat(self.param.data), _flat(state["iterate"])
        if is_as_written(weights, written, rows):
            x = RowBlock(group, self.param, state, rows).x
            weights.index_copy_(0, rows, x.to(weights.dtype))
            written.index_copy_(0, rows, x)
        else:
            self._write_all(group, state)

    def _write_all(self, group: Group, state: State) -> None:
        """Entries that the user has set stay, and the next step finds them as it does any edit."""
        x = Block(group, [self.param], [state]).prox(state["dual"], state["penalty"])
        self.stale = False
        if write_around_edits(self.param.data, state["iterate"], x):
            self.optimizer.warn_once(
                "lazy edit",
                "a lazy weight was changed while some of its rows were out of date. The entries "
                "that were changed stay, but the others have now moved. Call the optimizer's "
                "disable_lazy() before you edit them, or train them with another optimizer",
            )

    def narrow(self, block: Block) -> Block:
        """The rows that a step's gradients touch, or the whole block if they are dense."""
        levels = ((block.inner, 1.0), (block.outer, block.outer_weight))
        terms = [(of[self.param], weight) for of, weight in levels if self.param in of]
        if not block[STARTED] or not all(g.is_sparse and g.sparse_dim() == 1 for g, _ in terms):
            self.refresh()
            return block
        dtype = working_dtype(self.param, block.group)
        indices = [g._indices()[0] for g, _ in terms]
        values = [g._values().to(dtype) * weight for g, weight in terms]
        rows, gradient = self._sum_by_row(
            torch.cat(indices) if terms else self.param.new_empty(0, dtype=torch.long),
            _flat(torch.cat(values) if terms else self.param.data[:0].to(dtype)),
        )
        narrowed = RowBlock(block.group, self.param, block.states[0], rows)
        narrowed.step_size, narrowed.outer_weight = block.step_size, block.outer_weight
        narrowed.row_gradient = gradient
        self.stale = True
        return narrowed

    def _sum_by_row(self, rows: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """``coalesce`` without its sort: a table sends a row's entries to any one of them."""
        if self._slots is None or self._slots.device != rows.device:
            self._slots = rows.new_empty(len(self.param))
        positions = torch.arange(len(rows), device=rows.device)
        self._slots.scatter_(0, rows, positions)
        slots = self._slots.index_select(0, rows)
        sums = torch.zeros_like(values).index_add_(0, slots, values)
        kept = (slots == positions).nonzero().flatten()
        return rows.index_select(0, kept), sums.index_select(0, kept)


def make_lazy(model: nn.Module, optimizer: BilevelOptimizer) -> None:
    """Hook every sparse table of the model that the optimizer trains, or raise and hook none."""
    readers: dict[nn.Parameter, list[nn.Module]] = {}
    for module in model.modules():
        for param in module.parameters(recurse=False):
            readers.setdefault(param, []).append(module)
    tables = {}
    for param, modules in readers.items():
        group = _group_of(param, optimizer)
        if group and any(map(_is_sparse_table, modules)):
            _require_independent_rows(param, modules, group)
            tables[param] = modules
    if not tables:
        raise ValueError(
            "enable_lazy found nothing to make lazy: this optimizer trains no SparseLinear in the "
            "model, and no nn.Embedding or nn.EmbeddingBag with sparse=True"
        )
    for modules in tables.values():
        for hook in list(modules[0]._forward_pre_hooks.values()):
            if isinstance(hook, LazyWeight):  # left by an earlier call, or an earlier optimizer
                hook.release()
    for param, modules in tables.items():
        optimizer.defer(param, LazyWeight(optimizer, param, modules))


def require_fresh_rows(optimizer: BilevelOptimizer, gradients: Gradients) -> None:
    for param, weight in optimizer.deferred.items():
        if weight.stale and param in gradients and not gradients[param].is_sparse:
            groups = optimizer.param_groups
            if _group_of(param, optimizer)["lr"]:
                raise RuntimeError(
                    f"the inner loss read all of {name_of(groups, param)}, whose rows are lazy and "
                    "were out of date; move that term to the outer closure, or call disable_lazy()"
                )


def _group_of(param: Tensor, optimizer: BilevelOptimizer) -> Group:
    groups = optimizer.param_groups
    return next((group for group in groups if any(p is param for p in group["params"])), {})


def _is_sparse_table(module: nn.Module) -> bool:
    return isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.sparse


def _takes_any_rows(part: Part, param: Tensor, group: Group) -> bool:
    """A user's separable regularizer need not have said so: it is tried on other rows."""
    if part.is_row_wise_on(param):
        return True
    if not isinstance(part, Regularizer) or not part.separable or part.shaped:
        return False
    shape = (3 if len(param) == 2 else 2, *param.shape[1:])
    rows = _flat(param.new_ones(shape, dtype=working_dtype(param, group)))
    try:
        return part.prox(rows, 1.0).shape == rows.shape
    except RuntimeError:
        return False


def _require_independent_rows(param: Tensor, modules: list[nn.Module], group: Group) -> None:
    for module in modules:
        if not _is_sparse_table(module):
            raise ValueError(f"a lazy weight cannot be tied to {module}, which reads all its rows")
        if not type(module).forward.__module__.startswith(("torch.nn.", "torch_bilevel.")):
            raise ValueError(
                f"{type(module).__name__} cannot be lazy: its own forward might read any row. "
                "Hold the table as a child module instead"
            )
        if module.max_norm is not None:
            raise ValueError(f"{module} cannot be lazy: max_norm edits its weight")
    if is_sharded(param):
        raise ValueError("a sharded weight cannot be lazy; use DDP")
    for part in parts_of(group):
        is_map = part is group["mirror"]
        fits = part.separable and not part.shaped if is_map else _takes_any_rows(part, param, group)
        if not fits:
            raise ValueError(
                f"rows cannot be lazy under {part}: every part must treat each row by itself "
                "and all rows alike, as AdaGrad, L1, GroupL1(dim=0) and a Box of two numbers do"
            )
