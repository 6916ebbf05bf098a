import pytest
import torch
from torch.testing import assert_close

import torch_bilevel as tb


def test_only_the_excess_counts():
    values = torch.tensor([[2.0, -1.0], [0.0, 0.5]]), torch.tensor(3.0), torch.zeros(0)
    assert tb.constraint_violation(*values) == 5.5
    assert tb.constraint_violation(*values, squared=True) == 13.25


def test_a_constrained_problem_is_solved_as_a_selection():
    """The point of the unit disc with x[1] <= 0.6 that is nearest to (2, 2) is (0.8, 0.6)."""
    x = torch.zeros(2, requires_grad=True)
    opt = tb.IRSMD([x], lr=0.1, outer_weight=1.0, average_power=-3.0)
    for _ in range(1000):
        opt.step(
            lambda: tb.constraint_violation(x @ x - 1, x[1] - 0.6), lambda: (x - 2).square().sum()
        )
    with opt.solution():
        assert_close(x.detach(), torch.tensor([0.8, 0.6]), atol=0.01, rtol=0)


@pytest.mark.parametrize("values", [[], [torch.ones(2) <= 1], [lambda x: x], [[torch.ones(2)]]])
def test_anything_but_values_is_refused(values):
    with pytest.raises(TypeError, match="constraint_violation"):
        tb.constraint_violation(*values)
