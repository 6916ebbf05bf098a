"""``max_loss`` and ``combine``: the feedback, where it ends, and what it refuses."""

import copy
import io
import math
import pickle

import cvxpy
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_bilevel as tb
from tests.optim.iradamw.budgets import (
    BUDGET,
    ROWS,
    Fit,
    X,
    Y,
    by_combine,
    least_h,
    losses,
    new_model,
    ridge,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHORT = 30


def short(**options):
    """The first steps of a long run."""
    return Fit(100, **options).run(SHORT)


def assert_same(fit, other, tolerance=0.0):
    torch.testing.assert_close(fit.model.weight, other.model.weight, rtol=tolerance, atol=tolerance)
    assert fit.weight == pytest.approx(other.weight, rel=10 * tolerance, abs=0)


def assert_optimal(fit):
    f, h = fit.levels
    assert f == pytest.approx(BUDGET, rel=0.08)
    assert h == pytest.approx(least_h(f), rel=0.02)


def transformed(change):
    def step(opt, model, rows):
        opt.zero_grad()
        opt.combine(*change(*losses(model, rows))).backward()
        opt.step()

    return step


# The feedback.


def longhand_weights(pairs, max_loss, total):
    m = a = b = s = noise = 0.0
    release = 1.0
    r, pace, side, peak, hs, last = 1.0, 1.0, 0, -math.inf, [], None
    for k, (f, h) in enumerate(pairs, 1):
        x, t = f - max_loss, min(k / total, 1)
        window = max(1, min(k / 12, total / 40))
        m += (x - m) / window
        a += (x - a) / (1 + (k - 1) / 10)
        b += (x - b) / (1 + (k - 1) / 5)
        s += (abs(x) - s) / (1 + (k - 1) / 10)
        if last is not None:
            noise += (abs(x - last) - noise) / (1 + (k - 2) / 5)
        last, hs = x, [*hs, h]
        opening = 10 * sum(map(bool, hs[1:])) / total
        if opening <= 1:
            peak = max(peak, min(b, m))
            gain = max(peak - m - 3 * noise, (noise + max(-m, 0)) * opening**2)
            span = max(hs) - min(hs)
            if k > 8 and m > 0 and 0 < h - min(hs) < span / 100 and hs[0] - min(hs) < span / 2:
                release = max(release / 3, 1e-4)
        if abs(m) > 1.5 * noise / math.sqrt(window):
            pace = max(pace / 3, 3e-3) if m * side < 0 else min(pace * math.exp(5 / total), 1)
            side = m
        ahead = 7 * max(b - a, (b - a) / 2) * (1 - t) ** 1.5
        room = math.tanh(min(ahead - m, max(-m, 0) + s / 4) / s)
        if span := max(max(hs) - min(hs), abs(h) / 1000):
            r *= math.exp(pace * room * min(25 / total / math.sqrt(t + 0.02), 1))
            r = max(r, min(1.5 * (1 - t) ** 4 * min(s / gain, 1), 1))
        yield (
            release * r * math.exp(0.7 * math.sqrt(pace) * room) * gain / (10 * span)
            if span
            else 0.0
        )


@pytest.mark.filterwarnings("ignore:the training loss ends")
def test_a_run_is_adamw_on_the_longhand_weights():
    pairs, weights = [], []

    def step(opt, model, rows):
        pairs.append([float(each.detach()) for each in losses(model, rows)])
        by_combine(opt, model, rows)
        weights.append(opt.diagnostics()["schedule/outer_weight"])

    fit = Fit(155, step, decay=False).run(160)
    assert weights == pytest.approx(list(longhand_weights(pairs, BUDGET, 155)), rel=2e-3)
    model = new_model()
    adamw = torch.optim.AdamW(model.parameters(), 0.015, weight_decay=0)
    for rows, weight in zip(ROWS[:160], [0.0, *weights], strict=False):
        f, h = losses(model, rows)
        adamw.zero_grad()
        (f + weight * h).backward()
        adamw.step()
    torch.testing.assert_close(fit.model.weight, model.weight)


@pytest.mark.parametrize("decay", [True, False])
def test_it_ends_at_the_budget_with_the_least_h(decay):
    fit = Fit(600, decay=decay).run()
    assert_optimal(fit)
    report = fit.opt.diagnostics()
    assert report["budget/max_loss"] == BUDGET
    assert report["budget/mean_loss"] == pytest.approx(BUDGET, rel=0.15)
    assert fit.opt.within_budget


def test_from_a_fitted_model_it_spends_the_slack():
    model = new_model()
    model.weight.data = torch.linalg.lstsq(X, Y).solution.T.contiguous()
    assert_optimal(Fit(model=model).run())


def test_with_exact_gradients():
    assert_optimal(Fit(step=lambda opt, model, _: by_combine(opt, model, slice(None))).run())


def test_a_negative_h():
    assert_optimal(Fit(400, transformed(lambda f, h: (f, h - 100))).run())


def test_a_noisy_h():
    def estimated(f, h):
        scale, shift = torch.randn(2, generator=noise)
        return f, h * (1 + scale / 2) + 10 * shift

    noise = torch.Generator().manual_seed(0)
    assert_optimal(Fit(400, transformed(estimated)).run())


def test_an_h_that_is_cheap_to_hold_at_zero_is_let_go():
    """Most of the loss is an offset, and learning that leaves ``h`` alone."""

    def levels(model):
        return (model(X) - Y - 10).square().mean(), model.weight[0, 2].square()

    def step(opt, model, _):
        opt.step(lambda: opt.combine(*levels(model)))

    model = torch.nn.Linear(8, 1)
    torch.nn.utils.vector_to_parameters(torch.full((9,), 1e-3), model.parameters())
    Fit(800, step, model=model, max_loss=0.4).run()
    f, h = levels(model)
    assert f < 0.42
    assert h < torch.linalg.lstsq(X, Y).solution[2].square() / 2


def test_an_h_that_stays_zero_for_a_while():
    free = 0.8 * least_h(BUDGET)
    step = transformed(lambda f, h: (f, (h - free).relu()))
    assert_optimal(Fit(400, step).run())


@pytest.mark.parametrize(
    ("change", "max_loss", "factor"),
    [
        (lambda f, h: (f, 1e6 * h), BUDGET, 1e-6),
        (lambda f, h: (f, 1e-6 * h), BUDGET, 1e6),
        (lambda f, h: (f - 7, h), BUDGET - 7, 1),
        (lambda f, h: (f.double() + 1e9, h), BUDGET + 1e9, 1),
        (lambda f, h: (1e3 * f, h), 1e3 * BUDGET, 1e3),
    ],
)
def test_units_and_constants_do_not_matter(change, max_loss, factor):
    usual, changed = short(), short(step=transformed(change), max_loss=max_loss)
    torch.testing.assert_close(changed.model.weight, usual.model.weight, rtol=0, atol=1e-3)
    assert changed.weight == pytest.approx(factor * usual.weight, rel=1e-2)


def by_closures(opt, model, rows):
    opt.step(lambda: losses(model, rows)[0], lambda: losses(model, rows)[1])


def by_value(opt, model, rows):
    opt.zero_grad()
    f = losses(model, rows)[0]
    f.backward()
    opt.step(f.detach, lambda: losses(model, rows)[1])


def by_combine_in_a_closure(opt, model, rows):
    opt.step(lambda: opt.combine(*losses(model, rows)))


def by_halves_of_h(opt, model, rows):
    f, h = losses(model, rows)
    opt.step(lambda: opt.combine(f, h / 2), lambda: losses(model, rows)[1] / 2)


def by_accumulation(opt, model, rows):
    opt.zero_grad()
    for part in rows.chunk(4):
        (opt.combine(*losses(model, part)) / 4).backward()
    opt.step()


def beside_validation(opt, model, rows):
    with torch.inference_mode():
        opt.combine(torch.tensor(100.0), torch.tensor(100.0))
    by_combine(opt, model, rows)


def checkpointed(reentrant):
    def step(opt, model, rows):
        opt.zero_grad()
        x = X[rows].requires_grad_()
        f = (checkpoint(model, x, use_reentrant=reentrant) - Y[rows]).square().mean()
        opt.combine(f, model.weight.square().sum()).backward()
        opt.step()

    return step


@pytest.mark.parametrize(
    "step",
    [
        by_closures,
        by_value,
        by_combine_in_a_closure,
        by_halves_of_h,
        by_accumulation,
        beside_validation,
        checkpointed(True),
        checkpointed(False),
    ],
)
def test_every_way_to_give_the_losses_is_the_same_run(step):
    fit, usual = short(step=step), short()
    assert_same(fit, usual, 1e-4)
    assert fit.opt.diagnostics() == pytest.approx(usual.opt.diagnostics(), rel=1e-3)


def test_a_regularizer_ends_at_the_least_l1_norm():
    def step(opt, model, rows):
        opt.step(lambda: losses(model, rows)[0])

    fit = Fit(400, step, regularizer=tb.L1(1e3)).run()
    f, x = fit.levels[0], cvxpy.Variable((8, 1))
    fits = cvxpy.sum_squares(X.numpy() @ x - Y.numpy()) <= f * len(X)
    least = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(x)), [fits]).solve()
    assert f == pytest.approx(BUDGET, rel=0.08)
    assert float(fit.model.weight.detach().abs().sum()) == pytest.approx(least, rel=0.02)


def test_any_regularizer_is_weighed_by_its_value():
    def step(opt, model, rows):
        opt.step(lambda: losses(model, rows)[0])

    by_norms, by_call = (short(step=step, regularizer=r) for r in (tb.L1(), tb.L1(torch.ones(8))))
    assert_same(by_norms, by_call, 1e-4)


def test_beside_a_sparsity_target():
    """Half of the inputs are of no use, so the target leaves the best answer within reach."""

    def step(opt, model, rows):
        useless = torch.randn(len(rows), 8, generator=noise)
        f = (model(torch.cat([X[rows], useless], 1)) - Y[rows]).square().mean()
        opt.step(lambda: opt.combine(f, model.weight.square().sum()))

    noise, model = torch.Generator().manual_seed(0), torch.nn.Linear(16, 1, bias=False)
    torch.nn.init.constant_(model.weight, 0.01)
    fit = Fit(400, step, model=model, sparsity=0.5).run()
    assert fit.opt.at_target
    assert not model.weight[:, 8:].any()
    fit.model = new_model()
    fit.model.weight.data = model.weight.data[:, :8]
    assert_optimal(fit)


def test_a_budget_out_of_reach_ends_as_without_h_and_warns_once():
    best = ridge(0)[0]
    with pytest.warns(RuntimeWarning, match="over max_loss") as caught:
        fit = Fit(max_loss=best / 2).run()
    assert len(caught) == 1
    assert not fit.opt.within_budget
    assert fit.levels[0] == pytest.approx(best, rel=0.02)


def test_finish_warns_of_a_run_that_stopped_over_budget():
    fit = Fit().run(10)
    with pytest.warns(RuntimeWarning, match="over max_loss"):
        fit.opt.finish()


def test_a_budget_that_never_binds_ends_at_the_least_h():
    model = new_model()
    torch.nn.init.ones_(model.weight)
    fit = Fit(300, model=model, max_loss=1e3).run()
    assert math.isfinite(fit.weight)
    assert fit.levels[1] < 1e-4


def test_without_a_budget_combine_follows_the_schedule():
    options = {"max_loss": None, "outer_weight": 2.0}
    assert_same(short(**options), short(step=by_closures, **options), 1e-5)


# Where AdamW works.


def test_clipping_autocast_and_a_scaler_that_skips_steps():
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**18)

    def step(opt, model, rows):
        opt.zero_grad()
        with torch.autocast("cpu", torch.float16):
            total = opt.combine(*losses(model, rows))
        scaler.scale(total).backward()
        scaler.unscale_(opt)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 5.0)
        scaler.step(opt)
        scaler.update()

    fit = Fit(400, step).run()
    assert fit.opt.param_groups[0]["step"] < 600
    assert_optimal(fit)


def test_a_batch_that_overflows_leaves_no_trace():
    fit = Fit(100).run(10)
    fit.opt.zero_grad()
    f, h = losses(fit.model)
    fit.opt.combine(f * math.inf, h).backward()
    with pytest.raises(FloatingPointError):
        fit.opt.step()
    assert_same(fit.run(SHORT, start=10), short(), 1e-6)


def test_a_compiled_step_is_compiled_once():
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    @torch.compile(backend=backend)
    def total(opt, model, rows):
        return opt.combine(*losses(model, rows))

    def step(opt, model, rows):
        opt.zero_grad()
        total(opt, model, rows).backward()
        opt.step()

    assert_same(short(step=step), short())
    assert len(graphs) == 1


def test_a_step_does_not_read_the_device():
    """A meta tensor has no values, so any read of one raises."""
    model = new_model().to("meta")
    opt = tb.IRAdamW(model.parameters(), max_loss=1.0, total_steps=100, check_finite=False)
    for _ in range(20):
        opt.combine(model(X.to("meta")).mean(), model.weight.sum()).backward()
        opt.step()
    assert opt.param_groups[0]["budget_feedback"].is_meta


def reloaded(saved):
    file = io.BytesIO()
    torch.save(saved, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("stop", [0, 5, 20])
def test_resuming_is_exact(stop):
    first, second = Fit(100).run(stop), Fit(100)
    second.model.load_state_dict(first.model.state_dict())
    second.opt.load_state_dict(reloaded(first.opt.state_dict()))
    whole = short()
    for fit in (second, copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        assert_same(fit.run(SHORT, start=stop), whole)


def test_a_budget_can_take_over_from_adamw():
    fit = Fit(400)
    adamw = torch.optim.AdamW(fit.model.parameters(), 0.05, weight_decay=0)
    for rows in ROWS[:150]:
        adamw.zero_grad()
        losses(fit.model, rows)[0].backward()
        adamw.step()
    fit.opt.load_state_dict(adamw.state_dict())
    assert_optimal(fit.run(start=150))


# What it refuses, and what it warns of.


@pytest.mark.parametrize("max_loss", [math.nan, math.inf, "0.3", True, [0.3], torch.ones(2)])
def test_a_bad_budget_is_refused(max_loss):
    with pytest.raises((TypeError, ValueError), match="max_loss must be"):
        Fit(max_loss=max_loss)


def test_options_that_contradict_a_budget_are_refused():
    with pytest.raises(ValueError, match="drop maximize"):
        Fit(maximize=True)
    groups = [{"params": new_model().parameters(), "max_loss": each} for each in (1.0, 2.0)]
    with pytest.raises(ValueError, match="same in every group"):
        tb.IRAdamW(groups)


def without_a_value(fit):
    losses(fit.model)[0].backward()
    fit.opt.step()


def without_an_outer_value(fit):
    fit.opt.step(lambda: losses(fit.model)[0], lambda: losses(fit.model)[1].backward())


def with_a_loss_for_each_row(fit):
    fit.opt.combine(fit.model(X), losses(fit.model)[1])


def with_a_damaged_checkpoint(fit):
    saved = fit.opt.state_dict()
    saved["param_groups"][0]["budget_feedback"] = torch.zeros(2)
    fit.opt.load_state_dict(saved)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (without_a_value, r"closure.*loss\.detach.*combine"),
        (without_an_outer_value, "outer closure must return"),
        (with_a_loss_for_each_row, r"f has shape \(256, 1\)"),
        (with_a_damaged_checkpoint, "damaged"),
    ],
)
def test_a_mistake_raises_and_changes_nothing(mistake, message):
    fit = Fit(100).run(10)
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        mistake(fit)
    assert_same(fit.run(SHORT, start=10), short())


def test_it_needs_total_steps():
    fit = Fit(total_steps=None)
    with pytest.raises(ValueError, match="max_loss needs total_steps"):
        fit.run(1)
    assert not fit.model.weight.any()


def test_a_budget_with_no_outer_objective_warns():
    with pytest.warns(RuntimeWarning, match="no outer objective"):
        short(step=lambda opt, model, rows: opt.step(lambda: losses(model, rows)[0]))


def test_a_faint_outer_closure_warns_once_and_names_max_loss():
    with pytest.warns(RuntimeWarning, match="max_loss") as caught:
        Fit(300, by_closures, max_loss=None, outer_weight=1e-5).run()
    assert len(caught) == 1


def test_an_outer_closure_that_starts_faint_but_has_an_effect_does_not_warn():
    def step(opt, model, rows):
        opt.param_groups[0]["lr"] *= min(1, (opt.param_groups[0]["step"] + 1) / 200)
        by_closures(opt, model, rows)

    fit = Fit(400, step, max_loss=None, outer_weight=0.02, outer_power=0).run()
    assert fit.levels[1] < 0.98 * ridge(0)[1]
