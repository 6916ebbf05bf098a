"""The four answers, and selection."""

import copy
import io

import pytest
import torch
from scipy.stats import chisquare

import torch_bilevel as tb

each_method = pytest.mark.parametrize("method", [tb.SMD, tb.ProxLinear, tb.ProxPoint])


def zeros():
    return torch.zeros(1, dtype=torch.float64, requires_grad=True)


def drift(opt, steps):
    """Move every tensor alike and always the same way, and return the first one's iterates."""
    tensors = [p for group in opt.param_groups for p in group["params"]]
    iterates = [tensors[0].item()]
    for _ in range(steps):
        opt.step(lambda: 1000 + sum(tensors).sum())
        iterates.append(tensors[0].item())
    return iterates


def answers(opt):
    with opt.solution():
        return [p.item() for group in opt.param_groups for p in group["params"]]


@each_method
@pytest.mark.parametrize("output", ["last", "average", "uniform", "sampled"])
def test_each_answer_is_its_formula(method, output):
    opt = method([zeros()], lr=0.5, output=output, seed=3)
    iterates = torch.tensor(drift(opt, 6), dtype=torch.float64)
    weights = torch.arange(1, 8, dtype=torch.float64) ** -0.5
    expected = {
        "last": iterates[-1],
        "average": weights @ iterates / weights.sum(),
        "uniform": iterates.mean(),
        "sampled": iterates[int(opt.diagnostics().get("answer/sampled_step", 0))],
    }
    assert answers(opt) == pytest.approx([float(expected[output])], abs=1e-12)


def test_the_distribution_of_the_sampled_answer():
    """A group for each seed makes one run into many."""
    groups = [{"params": [zeros()], "seed": seed} for seed in range(1200)]
    opt = tb.SMD(groups, lr=0.5, weak_convexity=1.5, output="sampled")
    iterates = drift(opt, 4)
    drawn = answers(opt)
    counts = [drawn.count(iterate) for iterate in iterates]
    step_sizes = 0.5 * torch.arange(1, 6, dtype=torch.float64) ** -0.5

    def p_value(weights):
        return chisquare(counts, (1200 * weights / weights.sum()).numpy()).pvalue

    assert p_value(step_sizes / (1 - 1.5 * step_sizes)) > 0.01
    assert p_value(step_sizes) < 1e-10  # so the test can tell that ρ counts


def test_every_tensor_and_group_draws_the_same_iterate():
    drawn = set()
    for seed in range(8):
        torch.manual_seed(seed)
        groups = [{"params": [zeros(), zeros()]}, {"params": [zeros()]}]
        opt = tb.SMD(groups, output="sampled")
        drift(opt, 12)
        assert len(set(answers(opt))) == 1
        drawn.update(answers(opt))
    assert len(drawn) > 3  # and torch's seed decides which


def test_a_tensor_that_is_unfrozen_late_joins_the_same_draw():
    for seed in range(8):
        tensors = [zeros(), zeros().requires_grad_(False)]
        opt, points = tb.SMD(tensors, output="sampled", seed=seed), [[0.0, 0.0]]
        for step in range(8):
            tensors[1].requires_grad_(step >= 4)
            drift(opt, 1)
            points.append([p.item() for p in tensors])
        assert answers(opt) == points[int(opt.diagnostics()["answer/sampled_step"])]


@each_method
def test_steps_leave_torchs_random_stream_alone(method):
    opt = method([zeros()], output="sampled")
    before = torch.get_rng_state()
    drift(opt, 5)
    method([zeros()])
    assert torch.equal(torch.get_rng_state(), before)


@each_method
def test_the_sampled_answer_survives_a_checkpoint_and_a_copy(method):
    torch.manual_seed(0)
    opt, file = method([zeros()], output="sampled", lr_power=0.0), io.BytesIO()
    middle = drift(opt, 2)[-1]
    torch.save(opt.state_dict(), file)
    x = torch.tensor([middle], dtype=torch.float64, requires_grad=True)
    resumed, twin = method([x], output="sampled"), copy.deepcopy(opt)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    seen = set()
    for _ in range(30):
        for each in (opt, resumed, twin):
            drift(each, 1)
        assert answers(opt) == answers(resumed) == answers(twin)
        seen.update(answers(opt))
    assert len(seen) > 1


def test_a_scheduler_cannot_take_the_step_past_the_weak_convexity():
    opt = tb.SMD([zeros()], lr=0.1, weak_convexity=2.0)
    opt.param_groups[0]["lr"] = 0.5
    with pytest.raises(ValueError, match="weak_convexity must be below 1"):
        drift(opt, 1)


@each_method
@pytest.mark.parametrize("as_closure", [False, True])
def test_a_vanishing_weight_selects(method, as_closure):
    """Of the solutions of x₀ + 2·x₁ = 5, (1, 2) has the least norm."""

    def run(**options):
        x = torch.tensor([7.0, -1.0], dtype=torch.float64, requires_grad=True)
        outer = {"outer_closure": lambda: x @ x / 2} if as_closure else {"regularizer": tb.L2()}
        opt = method([x], lr=0.15, lr_power=0.05, **outer, **options)
        for _ in range(250):
            opt.step(lambda: (x[0] + 2 * x[1] - 5) ** 2)
        return (x.detach() - torch.tensor([1.0, 2.0])).norm()

    assert run(outer_weight=2.0, outer_power=0.6) < 0.05
    if not as_closure:
        assert run(outer_weight=2.0) > 0.3  # a fixed weight is biased
