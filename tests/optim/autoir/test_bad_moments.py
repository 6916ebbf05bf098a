"""No single gradient ruins a run, and a run on exact gradients resumes and lasts."""

import copy

import cvxpy as cp
import pytest
import torch

import torch_bilevel as tb
from tests.optim.autoir.problems import FITTED, A, B, error, exact, least_squares, randn
from tests.optim.conformance.test_checkpoints import through_a_file
from tests.optim.registry import frozen

SPARSEST = exact(cp.norm1)


def absolute(x):
    return (A @ x - B).abs().mean()


def new(dtype=torch.float64, **options):
    x = FITTED.to(dtype, copy=True).requires_grad_()
    return x, tb.AutoIR([x], regularizer=tb.L1(), **options)


@pytest.mark.parametrize("loss", [least_squares, absolute])
@pytest.mark.parametrize("at", [3, 11, 14, 31, 60, 95])
def test_one_corrupt_target_on_exact_gradients(loss, at):
    (x, opt), steps = new(), iter(range(10_000))

    def closure():
        return loss(x) + (1e6 * (A[0] @ x - 1e3).abs() if next(steps) == at else 0)

    assert opt.solve(closure, tolerance=1e-3).converged
    assert error(x, SPARSEST) < 1e-3


def test_one_corrupt_target_among_batches():
    x, opt = new()
    for k in range(1500):
        x.grad = (A[k % 4] @ x.detach() - B[k % 4] - 1e6 * (k == 150)) * A[k % 4]
        opt.step()
    opt.eval()
    assert error(x, SPARSEST) < 0.1
    assert least_squares(x) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_poisson_regression_from_random_weights(dtype):
    features, wanted = randn(20, 40, seed=3).to(dtype), torch.zeros(40, dtype=dtype)
    wanted[:3] = torch.tensor([0.5, -1.0, 0.25])
    counts, x = (features @ wanted).exp(), randn(40, seed=4).to(dtype).requires_grad_()
    opt = tb.AutoIR([x], regularizer=tb.L1())
    opt.solve(lambda: ((features @ x).exp() - counts * (features @ x)).mean(), tolerance=1e-3)
    assert opt.converged(1e-3)
    assert error(x, wanted) < 1e-3


def test_it_steps_back_from_a_point_where_the_loss_overflows():
    x, overflows = torch.zeros(1, requires_grad=True), []

    def closure():
        loss = (1e-3 * x).exp().sum() * 1e-30 + (x - 1e5).clamp(min=0).exp().sum() - x.sum()
        overflows.append(not loss.isfinite())
        return loss

    tb.AutoIR([x]).solve(closure, tolerance=1e-2)
    assert any(overflows)
    assert x.item() == pytest.approx(1e3 * torch.tensor(1e33).log().item(), rel=1e-3)


@pytest.mark.parametrize("check_finite", [True, False])
@pytest.mark.parametrize("batches", [False, True])
def test_a_refused_step_changes_nothing_wherever_it_falls(check_finite, batches):
    def run(bad):
        x, opt = new(torch.float32, check_finite=check_finite)
        for k in range(36):
            shift = 0.1 * (k % 2) * batches
            if bad:
                with pytest.raises(FloatingPointError):
                    opt.step(lambda: least_squares(x) * torch.nan)
            opt.step(lambda shift=shift: least_squares(x + shift))
        return x.tolist(), opt.diagnostics()

    assert run(bad=True) == run(bad=False)


def test_more_steps_do_not_move_a_finished_answer():
    x, opt = new(torch.float32)
    assert opt.solve(lambda: least_squares(x)).converged
    answer = x.detach().clone()
    opt.train()
    for _ in range(200):
        opt.step(lambda: least_squares(x))
    opt.eval()
    assert torch.equal(x, answer)


def test_nor_one_that_first_order_steps_have_finished(monkeypatch):
    """They serve a problem that is too large for the others, and end where float32 does."""
    from torch_bilevel.optim.methods._autoir import _stepping
    from torch_bilevel.optim.methods._autoir._averaged import _schedule

    monkeypatch.setattr(_stepping, "rank_limit", lambda size: 0)
    monkeypatch.setattr(_schedule, "_CLOCK_LIMIT", 0.3)  # λ stops falling ten times as soon
    x = FITTED.float().requires_grad_()
    opt, errors = tb.AutoIR([x], regularizer=tb.L2()), []
    for _ in range(2):
        for _ in range(1100):
            x.grad = A.float().T @ (A.float() @ x.detach() - B.float())
            opt.step()
        with opt.solution():
            errors.append(error(x, exact(cp.sum_squares)))
    assert errors[1] == errors[0] < 1e-3


@pytest.mark.parametrize("loss", [least_squares, absolute])
@pytest.mark.parametrize("max_loss", [None, 0.3])
def test_it_resumes_bit_for_bit_along_the_path(loss, max_loss):
    (x, opt), (y, other) = new(max_loss=max_loss), new(max_loss=max_loss)
    for k in range(130):
        opt.step(lambda: loss(x))
        other.step(lambda y=y: loss(y))
        if k % 7 == 4:
            weights, state = through_a_file([y.detach(), other.state_dict()])
            y, other = new(max_loss=max_loss)
            y.data.copy_(weights)
            other.load_state_dict(state)
        elif k % 31 == 0:
            y, other = copy.deepcopy((y, other))
    assert opt.diagnostics()["selection/rank"] > 0
    assert torch.equal(x, y)
    assert repr(frozen(opt.state_dict())) == repr(frozen(other.state_dict()))


def test_batches_that_begin_alike_are_not_taken_for_the_whole_loss():
    x, opt = new()
    for k in range(1500):
        row = 0 if k < 14 else k % 4
        x.grad = (A[row] @ x.detach() - B[row]) * A[row]
        opt.step()
    assert opt.diagnostics()["selection/rank"] == 0
    opt.eval()
    assert error(x, SPARSEST) < 0.1


def test_a_million_parameters_keep_five_buffers_and_at_most_seventeen_directions():
    x = torch.zeros(10**6, requires_grad=True)
    opt = tb.AutoIR([x], regularizer=tb.L2())
    for _ in range(14):
        opt.step(lambda: (x[:9].double() @ A.T - B).square().sum())
    assert 0 < opt.diagnostics()["selection/rank"] <= 17
    assert sum(map(torch.is_tensor, opt.state[x].values())) == 5
