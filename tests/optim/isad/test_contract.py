"""What the step contract means for ISAD's groups, options and closures."""

import pytest
import torch
from torch.nn import functional

import torch_bilevel as tb
from tests.optim.isad.problems import RULES, Fit, conditioned, distance, gaussian, stream
from tests.optim.registry import frozen

MEAN = conditioned(3, 6, condition=1.0)
TARGET = gaussian(6, seed=1)


def leaves(*sizes):
    return [torch.ones(size, dtype=torch.float64, requires_grad=True) for size in sizes]


def run(opt, tensors, steps=3):
    for _ in range(steps):
        opt.step(lambda: (torch.cat([p.flatten() for p in tensors]) - TARGET).square().sum() / 2)
    return torch.cat([p.detach().flatten() for p in tensors])


@pytest.mark.parametrize("rule", RULES)
def test_the_run_does_not_depend_on_how_x_is_split_or_on_empty_and_frozen_tensors(rule):
    whole, split, frozen_one = leaves(6), leaves((2, 2), 0, 2), torch.ones(3)
    options = {"operator": MEAN, "regularizer": tb.L1(0.2), "penalty_rule": rule}
    expected = run(tb.ISAD(whole, **options), whole)
    assert torch.equal(run(tb.ISAD([frozen_one, *split], **options), split), expected)
    assert torch.equal(frozen_one, torch.ones(3))


@pytest.mark.parametrize("steps_before", [0, 2])
def test_a_frozen_tensor_that_the_operator_sees_is_a_constant(steps_before):
    a, b = tensors = leaves(4, 2)
    opt = tb.ISAD(tensors, operator=MEAN, regularizer=tb.L2(), penalty_rule="fixed")
    run(opt, tensors, steps_before)
    held = b.requires_grad_(False).clone()
    run(opt, tensors, 40)
    system = torch.eye(6) + MEAN.T @ MEAN
    assert torch.equal(b, held)
    assert distance(a, torch.linalg.solve(system[:4, :4], TARGET[:4] - system[:4, 4:] @ b)) < 1e-6
    b.requires_grad_()
    assert distance(run(opt, tensors, 40), torch.linalg.solve(system, TARGET)) < 1e-6


@pytest.mark.parametrize("how", ["unfrozen", "added"])
def test_a_tensor_that_joins_later_is_not_seen_and_takes_gradient_steps(how):
    a, b = tensors = leaves(4, 2)
    b.requires_grad_(how == "added")
    opt = tb.ISAD(
        [a] if how == "added" else tensors, 0.5, operator=MEAN[:, :4], regularizer=tb.L1()
    )
    run(opt, tensors)
    if how == "added":
        opt.add_param_group({"params": [b]})
    b.requires_grad_()
    run(opt, tensors, 2)
    torch.testing.assert_close(b.detach(), TARGET[4:] + (1 - TARGET[4:]) / 4)


@pytest.mark.parametrize(("rule", "left"), [("bounded", 1 / 2), ("general", 2 / 3)])
def test_a_further_group_moves_while_the_first_rests(rule, left):
    a, b = tensors = leaves(4, 2)
    groups = [{"params": [a], "lr": 0.0}, {"params": [b]}]
    opt = tb.ISAD(groups, 0.5, operator=[], penalty_rule=rule)
    run(opt, tensors, 1)
    torch.testing.assert_close(b.detach(), TARGET[4:] + (1 - TARGET[4:]) * left)
    assert a.eq(1).all()


@pytest.mark.parametrize("rule", RULES)
def test_closures_of_both_styles_and_none(rule):
    fits = [Fit(stream(conditioned(6, 10)), penalty_rule=rule) for _ in range(3)]

    def with_backward(fit):
        fit.opt.zero_grad()
        loss = fit.loss()
        loss.backward()
        return loss

    for _ in range(3):
        fits[0].run(1)
        fits[1].opt.step(lambda: with_backward(fits[1]))
        with_backward(fits[2])
        if rule == "general":
            with pytest.raises(RuntimeError, match=r"needs a closure.*balanced"):
                fits[2].opt.step()
        else:
            fits[2].opt.step()
            assert torch.equal(fits[2].x, fits[0].x)
    assert torch.equal(fits[1].x, fits[0].x)


def test_the_general_rule_refuses_accumulation_and_a_changing_batch():
    fit = Fit(conditioned(6, 10), penalty_rule="general")
    fit.run(1)
    before, scales = frozen([fit.x, fit.opt.state_dict()]), iter(range(1, 9))

    def last_micro_batch():
        loss = fit.loss()
        loss.backward()
        return loss

    with pytest.raises(RuntimeError, match="accumulate"):
        fit.opt.step(last_micro_batch)
    with pytest.raises(RuntimeError, match=r"same batch.*balanced"):
        fit.opt.step(lambda: next(scales) * fit.loss())
    assert frozen([fit.x, fit.opt.state_dict()]) == before


def test_the_general_rule_replays_dropout():
    def ending(draw_inside):
        torch.manual_seed(0)
        (x,) = leaves(6)
        opt = tb.ISAD([x], operator=MEAN, penalty_rule="general")
        for _ in range(3):
            mask = None if draw_inside else functional.dropout(torch.ones(6))

            def loss(mask=mask):
                weights = functional.dropout(torch.ones(6)) if draw_inside else mask
                return (weights * (x - TARGET) ** 2).sum()

            opt.step(loss)
        return x.tolist(), torch.rand(()).item()

    assert ending(draw_inside=True) == ending(draw_inside=False)


def test_a_closure_that_raises_in_the_inner_iteration_changes_nothing():
    fit, clean = (Fit(stream(conditioned(6, 10)), penalty_rule="general") for _ in range(2))
    fit.run(2)
    before, calls = frozen([fit.x, fit.opt.state_dict()]), iter(range(3))
    with pytest.raises(IndexError):
        fit.opt.step(lambda: [fit.loss][next(calls, 3) // 3]())
    assert frozen([fit.x, fit.opt.state_dict()]) == before
    fit.run(2)
    clean.run(4)
    assert torch.equal(fit.x, clean.x)


def test_an_optimizer_built_on_anothers_groups_starts_afresh():
    fit = Fit(conditioned(6, 10))
    fit.run(1)
    assert tb.ISAD(fit.opt.param_groups, operator=torch.eye(10)).y is None


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"penalty": 0.0}, "penalty must be positive"),
        ({"penalty_slack": 0.0}, "penalty_slack must be positive"),
        ({"penalty_rule": "auto"}, "penalty_rule must be one of"),
        ({"sampling_power": 1.0}, "sampling_power must be above 1"),
        ({"mirror": tb.Entropy()}, 'needs penalty_rule="general"'),
        ({"mirror": tb.AdaGrad(), "penalty_rule": "general"}, "AdaGrad"),
        ({"regularizer": tb.L0(), "constraint": tb.L2Ball()}, "no exact prox"),
    ],
)
def test_bad_options(options, match):
    with pytest.raises(ValueError, match=match):
        tb.ISAD(leaves(6), operator=MEAN, **options)


@pytest.mark.parametrize("option", [{"regularizer": tb.L1()}, {"penalty": 2.0}, {"operator": MEAN}])
def test_a_further_group_takes_nothing_of_the_operators(option):
    opt = tb.ISAD(leaves(6), operator=MEAN)
    with pytest.raises(ValueError, match=next(iter(option))):
        opt.add_param_group({"params": leaves(1), **option})
    assert len(opt.param_groups) == 1


def test_a_constraint_that_does_not_fit_the_output_is_refused():
    x = leaves((2, 3))
    with pytest.raises(ValueError, match=r"output, of shape \(3,\)"):
        run(tb.ISAD(x, operator=MEAN, constraint=tb.LowRank(1)), x)


def test_a_penalty_on_rows_is_refused_where_the_output_has_none():
    params = [torch.ones(2, 2, requires_grad=True) for _ in range(2)]
    opt = tb.ISAD(params, operator=torch.eye(8), regularizer=tb.GroupL1())
    with pytest.raises(ValueError, match="a matvec can give that any shape"):
        opt.step(lambda: params[0].sum() + params[1].sum())
