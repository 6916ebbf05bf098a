import cvxpy as cp
import pytest
import torch

import torch_bilevel as tb
from tests.optim.model_based.oracle import minimiser, normal

SETS = {
    "box": (tb.Box(-0.2, 0.5), lambda w: [w >= -0.2, w <= 0.5]),
    "l2": (tb.L2Ball(0.7), lambda w: [cp.norm2(w) <= 0.7]),
    "l1": (tb.L1Ball(0.7), lambda w: [cp.norm1(w) <= 0.7]),
    "simplex": (tb.Simplex(), lambda w: [w >= 0, cp.sum(w) == 1]),
}


@pytest.mark.parametrize("name", SETS)
def test_a_linear_loss_for_each_row_and_for_the_whole(name):
    (constraint, limits), slopes = SETS[name], normal(3, 4)

    def best(slope):
        w = cp.Variable(slope.numel())
        return minimiser(-slope.flatten().numpy() @ w, limits(w), w).reshape(slope.shape)

    start = torch.zeros_like(slopes)
    by_rows = tb.worst_perturbation(lambda w: (slopes * w).sum(1), start, constraint)
    torch.testing.assert_close(by_rows, torch.stack([*map(best, slopes)]), rtol=0, atol=1e-5)
    whole = tb.worst_perturbation(lambda w: (slopes * w).sum(), start, constraint)
    torch.testing.assert_close(whole, best(slopes), rtol=0, atol=1e-5)
    assert not start.any()


@pytest.mark.parametrize("constraint", [tb.L2Ball(1.0), tb.Box(-1, 1), tb.NonNegative()], ids=str)
def test_a_concave_loss_peaks_at_the_projection(constraint):
    peaks = torch.tensor([[0.3, 0.1], [2.0, -0.4]], dtype=torch.float64)
    found = tb.worst_perturbation(
        lambda w: -(w - peaks).square().sum(1), torch.zeros_like(peaks), constraint, steps=100
    )
    expected = torch.stack([constraint.project(peak) for peak in peaks])
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("method", [tb.SMD, tb.ProxLinear, tb.ProxPoint])
def test_inside_a_closure_it_gives_the_robust_step(method):
    """Against a box of radius r, the worst margin of a linear model is less by r·‖x‖₁."""
    data = normal(6, 3)

    def step(robust_margins):
        x = normal(3, seed=1).requires_grad_()
        reduce = torch.clone if method is tb.ProxLinear else lambda c: c.abs().mean()
        method([x], lr=0.1).step(lambda: reduce(5 - robust_margins(x)))
        return x

    def attacked(x):
        start = torch.zeros_like(data)
        return (data + tb.worst_perturbation(lambda w: -(data + w) @ x, start, tb.Box(-1, 1))) @ x

    torch.testing.assert_close(step(attacked), step(lambda x: data @ x - x.abs().sum()))


def test_it_leaves_gradients_alone_and_needs_no_grad_mode():
    x = torch.ones(2, requires_grad=True)
    with torch.no_grad():
        worst = tb.worst_perturbation(lambda w: w @ x, torch.zeros(2), tb.Box(-1, 1))
    assert worst.tolist() == [1, 1]
    assert x.grad is None
    assert not worst.requires_grad


@pytest.mark.parametrize(
    ("changes", "kind", "match"),
    [
        ({"loss": lambda w: w}, ValueError, "one value for each row"),
        ({"loss": lambda w: w.sum().detach()}, ValueError, "no gradient"),
        ({"loss": lambda w: w.sum() * torch.nan}, FloatingPointError, "not finite"),
        ({"start": torch.zeros(2, dtype=torch.long)}, TypeError, "floating-point"),
        ({"constraint": 0.1}, TypeError, "Constraint"),
        ({"steps": 0}, ValueError, "steps"),
    ],
)
def test_bad_arguments(changes, kind, match):
    arguments = {"loss": torch.sum, "start": torch.zeros(2, 3), "constraint": tb.L2Ball()}
    with pytest.raises(kind, match=match):
        tb.worst_perturbation(**{**arguments, **changes})


def test_a_rise_that_is_lost_in_rounding_is_followed():
    def loss(change):
        scores = (1 + change) @ torch.tensor([[10.0, -10.0], [10.0, -10.0]])
        return torch.nn.functional.cross_entropy(scores, torch.tensor([0]))

    worst = tb.worst_perturbation(loss, torch.zeros(1, 2), tb.Box(-1.2, 1.2), step_size=0.25)
    assert loss(worst).item() == pytest.approx(8, abs=1e-3)
