"""An option that is given a tensor works as its number does, or is refused by its name."""

import inspect

import torch

import torch_bilevel as tb
from tests.optim.registry import Trial, each_method


def weights_after(method, **options):
    trial = Trial(method, **options)
    trial.run(2)
    with trial.opt.solution():
        return trial.model.weight.detach().clone()


@each_method(lambda method: method.label in ("", "sparse"))
def test_a_tensor_works_or_is_refused_by_name(method):
    signature = inspect.signature(getattr(tb, method.name)).parameters
    usual = {name: each.default for name, each in signature.items()} | method.arguments()
    expected, unnamed = weights_after(method), []
    for name in sorted(usual.keys() - {"params", "operator"}):
        is_number = isinstance(usual[name], int | float)
        for shape in [(), (1,), (2,)] if is_number else [(2,)]:
            value = torch.full(shape, usual[name] if is_number else 1.0)
            try:
                found = weights_after(method, **{name: value})
            except (TypeError, ValueError) as error:
                unnamed += [] if name in str(error) else [(name, error)]
            else:
                torch.testing.assert_close(found, expected, msg=f"{name} of shape {shape}")
    assert not unnamed
