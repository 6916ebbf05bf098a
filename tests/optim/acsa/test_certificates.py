"""False minorants, confidence, the window's point, and low precision."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binomtest

import torch_bilevel as tb
from tests.optim.test_acsa import MU, A, B, L, answer, least_squares, optimum, start
from torch_bilevel.optim.methods._acsa import _ledger

pytestmark = pytest.mark.filterwarnings("error")


def run(opt, closure, steps):
    for _ in range(steps):
        opt.step(closure)
    return opt.certificate()


@pytest.mark.parametrize("excess", [2, 50])
def test_an_overstated_mu_is_reported_and_can_be_put_right(excess):
    x = start()
    opt = tb.ACSA([x], 1 / L, strong_convexity=excess * MU, certify=True)
    with pytest.warns(RuntimeWarning, match="strong_convexity is too high"):
        assert run(opt, lambda: least_squares(x), 60).gap == math.inf
    opt.param_groups[0]["strong_convexity"] = MU
    opt.restart()
    lower, upper, gap = run(opt, lambda: least_squares(x), 150)
    assert lower - 1e-9 <= optimum() <= upper + 1e-9
    assert gap < 1e-2


def test_a_loss_that_is_not_convex_is_reported():
    x = start()
    opt = tb.ACSA([x], 0.1, constraint=tb.Box(-9, 9), certify=True)
    with pytest.warns(RuntimeWarning, match="not convex"):
        assert run(opt, lambda: x.cos().sum(), 20).gap == math.inf


def test_mu_is_false_of_a_tensor_that_the_loss_ignores():
    x, unused = start(), start(1.0)
    groups = [{"params": x}, {"params": unused, "regularizer": tb.L1()}]
    opt = tb.ACSA(groups, 1 / L, strong_convexity=MU, certify=True)
    with pytest.warns(RuntimeWarning, match="strong_convexity is too high"):
        run(opt, lambda: least_squares(x), 20)


def test_a_group_that_holds_the_gap_open_is_named():
    x, unused = start(), start(1.0)
    opt = tb.ACSA([{"params": x}, {"params": unused}], 0.5 / L, regularizer=tb.L2(), certify=True)
    with pytest.warns(RuntimeWarning, match="cannot close"):
        assert run(opt, lambda: least_squares(x), 100).gap == pytest.approx(3, abs=0.01)
    unused.requires_grad_(False)
    assert run(opt, lambda: least_squares(x), 20).gap < 1e-3


@pytest.mark.parametrize("noise", ["rows", "two batches", "gradient only", "drawn inside"])
def test_noise_is_not_taken_for_a_false_minorant(noise):
    x, rng, calls = start(), np.random.default_rng(0), []
    opt = tb.ACSA([x], 1 / L, strong_convexity=MU, damping=1.0, certify=True)

    def loss(rows):
        calls.append(None)
        rows = rng.integers(9, size=2) if noise == "drawn inside" else rows
        return 4.5 * (torch.tensor(A[rows]) @ x - torch.tensor(B[rows])).square().mean()

    for k in range(60):
        rows = slice(k % 2, None, 2) if noise == "two batches" else rng.integers(9, size=1)
        tilt = torch.tensor(rng.normal(size=6))
        if noise == "gradient only":
            opt.step(lambda tilt=tilt: loss(slice(None)) + tilt @ (x - x.detach()))
        else:
            opt.step(lambda rows=rows: loss(rows))
    assert opt.certificate().gap < math.inf
    assert len(calls) <= 120 + (0 if noise == "drawn inside" else 2)


def test_rounding_is_not_taken_for_a_false_minorant():
    x, target = torch.zeros(6, requires_grad=True), torch.arange(6.0)
    opt = tb.ACSA([x], 1.0, strong_convexity=1.0, certify=True)
    assert abs(run(opt, lambda: x @ x / 2 - x @ target + target @ target / 2, 200).gap) < 1e-4


def test_a_change_that_leaves_no_bound_is_refused_by_name():
    x = start()
    opt = tb.ACSA([x], 0.1, regularizer=tb.L2(), certify=True)
    run(opt, lambda: least_squares(x), 3)
    for name, value, message in [("outer_weight", 0, "no finite"), ("outer_power", 1, "power=0")]:
        opt.param_groups[0][name] = value
        assert opt.certificate().gap == math.inf
        with pytest.raises(ValueError, match=message):
            opt.step(lambda: least_squares(x))


def test_an_outer_closure_given_to_one_step_and_a_large_tensor_changed_in_place():
    x, box = torch.zeros(100, requires_grad=True), tb.Box(-1, torch.ones(100))
    opt = tb.ACSA([x], 0.1, constraint=box, certify=True)
    assert run(opt, lambda: -x.sum(), 3).gap < math.inf
    opt.step(lambda: -x.sum(), lambda: x.square().sum())
    assert opt.certificate().gap == math.inf
    assert run(opt, lambda: -x.sum(), 1).gap == math.inf
    assert run(opt, lambda: -x.sum(), 1).gap < math.inf
    box.high[7] = 50
    assert opt.certificate().gap == math.inf


def test_a_tensor_that_the_loss_stops_using_makes_another_problem():
    x, y = start(), start()
    opt = tb.ACSA([x, y], 0.5 / L, regularizer=tb.L2(), certify=True)
    alone = run(opt, lambda: least_squares(x) + least_squares(y), 30).upper / 2
    assert run(opt, lambda: least_squares(x), 1).gap == math.inf
    lower, upper, _ = run(opt, lambda: least_squares(x), 60)
    assert lower <= alone and upper == pytest.approx(alone, rel=1e-2)


def test_confidence_covers_where_the_plain_bounds_do_not():
    # The noise is a sign on the value and on the gradient, so |F − f| ≤ 1.2 and |G − g| ≤ 0.2.
    best, seeds, covered = 0.125, 40, np.zeros(2, int)
    stated = {"confidence": 0.95, "value_noise": 1.2, "gradient_noise": 0.2, "radius": 2.0}
    for seed in range(seeds):
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        opt = tb.ACSA([x], 1.0, strong_convexity=1.0, constraint=tb.Box(-1, 1), certify=True)
        for a, b in np.random.default_rng(seed).choice([-1.0, 1.0], (16, 2)):
            opt.step(lambda x=x, a=a, b=b: ((x - 1.5).square() / 2 + a + 0.2 * b * x).sum())
        plain, wide = opt.certificate(), opt.certificate(**stated)
        covered += [each.lower <= best <= each.upper for each in (plain, wide)]
    assert covered[1] >= 0.95 * seeds
    assert binomtest(covered[0], seeds, 0.95, "less").pvalue < 1e-6

    window, multiple = np.arange(8, 16), math.sqrt(3 * math.log(40))
    norms = [np.linalg.norm(np.arange(1, t + 1)) / (t * (t + 1) / 2) for t in window]
    assert plain.lower - wide.lower == pytest.approx(multiple * 1.6 * np.average(norms, 0, window))
    assert wide.upper - plain.upper == pytest.approx(
        multiple * 1.2 * np.linalg.norm(window) / window.sum()
    )


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"confidence": 0.95}, "needs value_noise and gradient_noise and radius"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"radius": 1.0}, "without confidence"),
        ({"confidence": 0.9, "value_noise": -1, "gradient_noise": 0}, "value_noise"),
    ],
)
def test_confidence_needs_its_constants(stated, message):
    with pytest.raises(ValueError, match=message):
        tb.ACSA([start()], regularizer=tb.L2(), certify=True).certificate(**stated)


@pytest.mark.parametrize("is_short_of_memory", [False, True])
def test_the_windows_point_and_its_bound_cover_the_same_steps(is_short_of_memory, monkeypatch):
    if is_short_of_memory:
        monkeypatch.setattr(_ledger, "_ENTRIES", 1)
    x, points = start(), []
    opt = tb.ACSA([x], 0.02, constraint=tb.L2Ball(9.0), certify=True, keep_window=True)
    with pytest.raises(RuntimeError, match="empty"):
        opt.window_average()
    for last in range(100):
        opt.step(lambda: least_squares(x))
        points.append(answer(opt, x))
        if last:
            window = opt.param_groups[0]["ledger"][-2]
            first, paper = window[0][0], math.ceil(last / 2)
            assert 0.85 * paper <= first <= paper if is_short_of_memory else first == paper
            weights, kept = np.arange(first, last + 1), points[first - 1 : last]
            np.testing.assert_allclose(opt.window_average()[0], np.average(kept, 0, weights))
    scores = [float(least_squares(point)) for point in kept]
    assert opt.certificate().upper == pytest.approx(np.average(scores, 0, weights))
    assert len(window) <= (14 if is_short_of_memory else 50)


def test_the_window_survives_a_checkpoint_and_can_be_added_to_one(tmp_path):
    x = start()
    options = {"lr": 0.1, "regularizer": tb.L2(), "certify": True}
    for was_kept in (True, False):
        opt = tb.ACSA([x], keep_window=was_kept, **options)
        fresh = tb.ACSA([x], keep_window=True, **options)
        run(opt, lambda: least_squares(x), 5)
        torch.save(opt.state_dict(), tmp_path / "opt.pt")
        fresh.load_state_dict(torch.load(tmp_path / "opt.pt", weights_only=True))
        if was_kept:
            assert torch.equal(fresh.window_average()[0], opt.window_average()[0])
        assert (fresh.certificate() == opt.certificate()) == was_kept


def test_the_bounds_of_the_first_release_are_kept():
    x = start()
    opt = tb.ACSA([x], 0.1, regularizer=tb.L2(), certify=True)
    run(opt, lambda: least_squares(x), 9)
    stated = {"confidence": 0.9, "value_noise": 1.0, "gradient_noise": 0.0}
    before, saved = opt.certificate(**stated), opt.state_dict()
    saved["param_groups"][0]["ledger"] = ["[(6, 1.0, 0.0)]", *opt.param_groups[0]["ledger"][1:4]]
    opt.load_state_dict(saved)
    assert opt.certificate(**stated) == pytest.approx(before)
    opt.param_groups[0]["weight_decay"] = 1.0
    assert opt.certificate().gap == math.inf


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_running_slope_does_not_freeze(dtype):
    x = torch.zeros(2, dtype=dtype, requires_grad=True)
    opt = tb.ACSA([x], 0.1, constraint=tb.Box(-1, 1), certify=True)
    run(opt, lambda: 1024 * x.float().sum(), 2)
    # As late in a long run: each step's share of the change is far below the slope's last bit.
    ledger, age, steps = opt.param_groups[0]["ledger"], 2**18, 100
    for sums in ledger[2:5]:
        sums += [sums[-1]] * age
    ledger[-1] = ("noisy",)
    run(opt, lambda: 1028 * x.float().sum() if dtype == torch.float32 else 1032 * x.sum(), steps)
    t = age + 2
    share = 1 - t * (t + 1) / ((t + steps) * (t + steps + 1))
    moved = (opt.state[x]["slope"].double() + opt.state[x]["slope_carry"] - 1024).tolist()
    assert moved == pytest.approx([(4 if dtype == torch.float32 else 8) * share] * 2, rel=1e-3)


def test_in_half_precision_the_bounds_allow_for_its_rounding():
    x = torch.zeros(6, dtype=torch.bfloat16, requires_grad=True)
    target = torch.linspace(1, 4, 6).bfloat16()
    opt = tb.ACSA([x], 0.5, regularizer=tb.L2(0.3), certify=True)
    best = float(target.double().square().sum()) / 2 * 0.3 / 1.3
    for _ in range(100):
        lower, upper, gap = run(opt, lambda: (x - target).square().sum() / 2, 1)
        assert lower <= best <= upper
    assert gap < 0.1 * best


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("which", ["moving", "resting"])
def test_rounding_keeps_the_certificate_and_an_edit_voids_it(dtype, mode, which):
    params = {
        name: torch.ones(3, dtype=dtype, requires_grad=True) for name in ("moving", "resting")
    }
    groups = [{"params": params["moving"]}, {"params": params["resting"], "lr": 0.0}]
    opt = tb.ACSA(groups, 0.1, constraint=tb.Box(-2, 2), certify=True)

    def loss():
        return sum((p - 0.7).square().sum() for p in params.values())

    before, x = run(opt, loss, 9), params[which].data
    getattr(opt, mode)()
    x[0] = x[0].nextafter(x.new_tensor(9.0))
    assert before.gap < math.inf
    assert opt.certificate() == before
    opt.train()
    assert run(opt, loss, 1).gap < math.inf  # where a new run would need two steps
    getattr(opt, mode)()
    x[0] *= 1.05
    assert opt.certificate().gap == math.inf
