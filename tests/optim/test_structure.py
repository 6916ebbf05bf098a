"""The inside of `optim` stays small enough to follow."""

import ast
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_bilevel as tb
from tests.optim.registry import each_method

OPTIM = Path(tb.optim.__file__).parent


def nodes(folder):
    for path in sorted(folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.name, node


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


@each_method()
def test_at_most_two_classes_stand_between_a_method_and_torchs(method):
    ancestors = getattr(tb, method.name).__mro__
    assert len(ancestors[1 : ancestors.index(torch.optim.Optimizer)]) <= 2


def test_no_method_uses_or_overrides_a_private_member_of_the_core():
    x = torch.ones(1, requires_grad=True)
    base = tb.BilevelOptimizer([x], {"lr": 0.1})
    members = {*dir(base), *dir(base.blocks_of(base.param_groups[0])[0]), *dir(tb.Closures)}
    private = set(filter(is_private, members)) - set(dir(torch.optim.SGD([x])))
    assert {"_step", "_watch", "_vector"} <= private

    reached = []
    for file, node in nodes(OPTIM / "methods"):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            reached += [(file, node.attr)] if node.attr in private else []
        # On `self`, only a subclass can reach them.
        elif isinstance(node, ast.ClassDef) and _extends_the_core(node):
            for inner in ast.walk(node):
                name = (
                    inner.name if isinstance(inner, ast.FunctionDef) else getattr(inner, "attr", "")
                )
                reached += [(file, name)] if name in private else []
    assert reached == []


def _extends_the_core(node):
    def names(kind):
        return {kind.__name__}.union(*map(names, kind.__subclasses__()))

    return node.name in names(tb.BilevelOptimizer) | names(tb.Block)


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for _, node in nodes(OPTIM) if isinstance(node, ast.ClassDef))
    assert counts["BilevelOptimizer"] == 1
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("bias", [False, True])
def test_a_step_of_irsmd_enters_at_most_14_files(bias):
    model, entered = nn.Linear(4, 3, bias=bias), set()
    opt = tb.IRSMD(model.parameters(), regularizer=tb.ElasticNet())
    closures = lambda: model(torch.ones(4)).sum(), lambda: model.weight.square().sum()
    opt.step(*closures)
    before = sys.getprofile()
    sys.setprofile(lambda frame, *_: entered.add(Path(frame.f_code.co_filename)))
    try:
        opt.step(*closures)
    finally:
        sys.setprofile(before)
    ours = [path for path in entered if OPTIM.parent in path.parents]
    assert OPTIM / "methods" / "_irsmd.py" in ours
    assert len(ours) <= 14
