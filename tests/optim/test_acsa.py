"""AC-SA against a longhand version, the paper's bounds, and CVXPY."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import torch_bilevel as tb

rng = np.random.default_rng(0)
A, B = rng.normal(size=(9, 6)) / 3, rng.normal(size=9)
CURVATURES = np.linalg.eigvalsh(A.T @ A)
MU, L = CURVATURES[0], CURVATURES[-1]


def least_squares(x):
    return (torch.tensor(A) @ x - torch.tensor(B)).square().sum() / 2


def start(value=1 / 6):
    return torch.full((6,), value, dtype=torch.float64, requires_grad=True)


def answer(opt, x):
    with opt.solution():
        return x.detach().clone()


def euclidean(x, x_md, g, alpha, gamma, mu):
    v = (alpha * mu * x_md + ((1 - alpha) * mu + gamma) * x - alpha * g) / (mu + gamma)
    return np.clip(np.sign(v) * np.maximum(abs(v) - 0.1 * alpha / (mu + gamma), 0), -1, 1)


def entropic(x, x_md, g, alpha, gamma, mu):
    y = x * np.exp(-alpha * g / gamma)
    return y / y.sum()


def p_norm(x, x_md, g, alpha, gamma, mu):
    def link(v, p):
        return np.sign(v) * abs(v) ** (p - 1) * np.linalg.norm(v, p) ** (2 - p)

    return link(link(x, 1.5) - alpha * g / gamma, 3)


LASSO_IN_A_BOX = {"regularizer": tb.L1(0.1), "constraint": tb.Box(-1, 1)}


@pytest.mark.parametrize(
    ("smoothness", "damping", "mu", "nu", "geometry", "step"),
    [
        (2 * L, 0, 0, 1, LASSO_IN_A_BOX, euclidean),
        (L, 0.3, 0, 1, LASSO_IN_A_BOX, euclidean),
        (L, 0, MU, 1, LASSO_IN_A_BOX, euclidean),
        (0, 0, 2.0, 1, LASSO_IN_A_BOX, euclidean),
        (0, 2.0, 0, 1, LASSO_IN_A_BOX, euclidean),
        (L, 0.3, 0, 1, {"mirror": tb.Entropy(), "constraint": tb.Simplex()}, entropic),
        (2 * L, 0, 0, 0.5, {"mirror": tb.PNorm(1.5)}, p_norm),
    ],
)
def test_longhand(smoothness, damping, mu, nu, geometry, step):
    param, lr = start(), 1 / smoothness if smoothness else math.inf
    opt = tb.ACSA([param], lr, damping=damping, strong_convexity=mu, **geometry)
    x = x_ag = x_md = np.full(6, 1 / 6)
    for t in range(1, 26):
        alpha = 2 / (t + 1)
        gamma = 4 * smoothness / (nu * t * (t + 1)) + 2 * damping / (nu * math.sqrt(t))
        if t > 1:
            x_md = (1 - alpha) * (mu + gamma) * x_ag + alpha * ((1 - alpha) * mu + gamma) * x
            x_md /= gamma + (1 - alpha**2) * mu
        np.testing.assert_allclose(param.detach(), x_md, atol=1e-11)
        x = step(x, x_md, A.T @ (A @ x_md - B), alpha, gamma, mu)
        x_ag = alpha * x + (1 - alpha) * x_ag
        opt.zero_grad()
        least_squares(param).backward()
        opt.step()
        np.testing.assert_allclose(answer(opt, param), x_ag, atol=1e-11)


def test_the_error_falls_as_one_over_t_squared():
    # A spectrum that is dense near zero, so that no linear rate sets in.
    curvatures = torch.logspace(-10, 0, 300, dtype=torch.float64)
    x = torch.ones(300, dtype=torch.float64, requires_grad=True)
    opt, errors = tb.ACSA([x], lr=0.5), []
    for t in range(1, 801):
        x.grad = curvatures * x.detach()
        opt.step()
        if t in (100, 200, 400, 800):
            errors.append(float(curvatures @ answer(opt, x).square()) / 2)
    assert np.polyfit(np.log([100, 200, 400, 800]), np.log(errors), 1)[0] == pytest.approx(
        -2, abs=0.05
    )


def bound_4_4(t, gamma, variance, divergence):
    return 4 * gamma * divergence / (t * (t + 1)) + 4 * variance * (t + 2) / (3 * gamma)


def bound_4_14(t, damping, variance, divergence):
    noisy = 2 * damping * divergence + 8 * math.sqrt(2) * variance / (3 * damping)
    return 4 * L * divergence / (t * (t + 1)) + noisy / math.sqrt(t)


@pytest.mark.parametrize("policy", ["4.4", "4.14", "4.21"])
def test_the_mean_error_is_under_the_papers_bound(policy):
    steps, seeds, sigma = 300, 40, 2.0
    best = np.linalg.lstsq(A, B, rcond=None)[0]
    reach = math.ceil(abs(best).max())
    near, far = best @ best / 2, np.square(abs(best) + reach).sum() / 2
    lr, damping = tb.ACSA.optimal_lr(L, sigma, near, steps), tb.ACSA.optimal_damping(sigma, far)
    options, bound = {
        "4.4": ({"lr": lr}, bound_4_4(steps, 1 / lr, sigma**2, near)),
        "4.14": ({"lr": 1 / L, "damping": damping}, bound_4_14(steps, damping, sigma**2, far)),
        "4.21": (
            {"lr": 1 / L, "strong_convexity": MU},
            (4 * L * near / steps + 8 * sigma**2 / MU) / (steps + 1),
        ),
    }[policy]

    def mean_error(**options):
        # A box acts on each coordinate, so each row is an independent run.
        x = torch.zeros(seeds, 6, dtype=torch.float64, requires_grad=True)
        opt, noise = (
            tb.ACSA([x], constraint=tb.Box(-reach, reach), **options),
            np.random.default_rng(1),
        )
        for _ in range(steps):
            exact = (x.detach().numpy() - best) @ A.T @ A
            x.grad = torch.tensor(exact + noise.normal(0, sigma / 6**0.5, (seeds, 6)))
            opt.step()
        return np.square((answer(opt, x).numpy() - best) @ A.T).sum() / 2 / seeds

    assert mean_error(**options) < bound
    assert mean_error(**options) < mean_error(lr=0.5 / L) / 2  # under which noise accumulates


def test_the_helpers_minimise_the_bounds():
    def argmin(bound):
        return minimize_scalar(bound, bounds=(1e-3, 1e5), options={"xatol": 1e-8}).x

    assert 1 / tb.ACSA.optimal_lr(L, 3, 2, 100) == pytest.approx(
        argmin(lambda g: bound_4_4(100, g, 9, 2))
    )
    assert tb.ACSA.optimal_damping(3, 2) == pytest.approx(
        argmin(lambda d: bound_4_14(100, d, 9, 2))
    )
    assert tb.ACSA.optimal_lr(L, 0, 2, 100) == 1 / (2 * L)
    assert tb.ACSA.optimal_lr(L, 3, 1, 100, modulus=0.5) == tb.ACSA.optimal_lr(L, 3, 2, 100)
    assert tb.ACSA.optimal_damping(3, 1, modulus=0.5) == tb.ACSA.optimal_damping(3, 2)
    with pytest.raises(ValueError, match="smoothness or noise"):
        tb.ACSA.optimal_lr(0, 0, 1, 10)
    with pytest.raises(ValueError, match="divergence"):
        tb.ACSA.optimal_damping(1, 0)


@pytest.mark.parametrize("in_eval_mode", [False, True])
def test_a_restart_is_a_new_run_from_the_answer(in_eval_mode):
    x = start()
    opt = tb.ACSA([x], 0.5 / L, certify=True, **LASSO_IN_A_BOX)
    for _ in range(7):
        opt.step(lambda: least_squares(x))
    y = answer(opt, x).requires_grad_()
    fresh = tb.ACSA([y], 0.5 / L, certify=True, **LASSO_IN_A_BOX)
    if in_eval_mode:
        opt.eval()
    opt.restart()
    opt.train()
    assert opt.certificate().gap == math.inf
    for _ in range(5):
        assert opt.step(lambda: least_squares(x)) == fresh.step(lambda: least_squares(y))
    assert opt.certificate() == fresh.certificate()


def optimum(penalty=lambda x: 0, within=lambda x: []):
    x = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + penalty(x)), within(x))
    return problem.solve(cp.CLARABEL)


def l1(x):
    return 0.1 * cp.norm1(x)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"strong_convexity": MU, "regularizer": tb.L1(0.1)}, (l1,)),
        ({"regularizer": tb.ElasticNet(0.1, 0.4)}, (lambda x: l1(x) + 0.2 * cp.sum_squares(x),)),
        (LASSO_IN_A_BOX, (l1, lambda x: [cp.abs(x) <= 1])),
        (
            {"regularizer": tb.L1(0.1), "constraint": tb.L1Ball(1)},
            (l1, lambda x: [cp.norm1(x) <= 1]),
        ),
        (
            {"regularizer": tb.L1(0.1), "constraint": tb.L2Ball(1)},
            (l1, lambda x: [cp.norm2(x) <= 1]),
        ),
        (
            {"regularizer": tb.L1(0.1), "constraint": tb.Simplex(), "mirror": tb.Entropy()},
            (l1, lambda x: [x >= 0, cp.sum(x) == 1]),
        ),
    ],
)
def test_the_certificate_brackets_the_optimum_and_closes(options, problem):
    best, x = optimum(*problem), start()
    opt = tb.ACSA([x], 0.5 / L, certify=True, **options)
    for _ in range(200):
        opt.step(lambda: least_squares(x))
        lower, upper, gap = opt.certificate()
        assert lower - 1e-7 <= best <= upper + 1e-7
    assert gap == upper - lower == opt.diagnostics()["certificate/gap"] < 5e-3


def test_the_certificate_covers_groups_and_an_outer_closure():
    best = optimum(lambda x: 0.5 * cp.sum_squares(x - 1), lambda x: [cp.abs(x[:2]) <= 0.1])
    head, tail = (part.detach().requires_grad_() for part in start(5.0).split([2, 4]))
    groups = [
        {"params": head, "constraint": tb.Box(-0.1, 0.1)},
        {"params": tail, "strong_convexity": 1},
    ]
    opt = tb.ACSA(groups, 0.1, certify=True, outer_weight=0.5)
    opt.outer_closure = lambda: (torch.cat([head, tail]) - 1).square().sum()
    for _ in range(600):
        opt.step(lambda: least_squares(torch.cat([head, tail])))
        assert opt.certificate().lower - 1e-7 <= best <= opt.certificate().upper + 1e-7
    assert opt.certificate().gap < 1e-2


def test_the_certificate_is_the_papers_window_scored_on_the_next_sample():
    x, rows = start(), rng.integers(9, size=12)
    opt = tb.ACSA([x], 0.1, certify=True, constraint=tb.L2Ball(2.0))
    slopes, offsets, lowers, uppers = [], [], [], []
    for t, i in enumerate(rows, 1):
        z, a, b = x.detach().numpy().copy(), A[i], B[i]
        uppers.append((a @ answer(opt, x).numpy() - b) ** 2)
        slopes.append(2 * (a @ z - b) * a)
        offsets.append((a @ z - b) ** 2 - slopes[-1] @ z)
        weights = np.arange(1, t + 1)
        slope = np.average(slopes, 0, weights)
        lowers.append(np.average(offsets, 0, weights) - 2 * np.linalg.norm(slope))
        opt.step(lambda a=a, b=b: (torch.tensor(a) @ x - b) ** 2)
    window = np.arange(6, 12)
    expected = [np.average(np.array(each)[window - 1], 0, window) for each in (lowers, uppers[1:])]
    assert list(opt.certificate()[:2]) == pytest.approx(expected)


def test_with_noise_the_certificate_brackets_on_average():
    best, bounds = optimum(lambda x: 0.5 * cp.sum_squares(x)), []
    for seed in range(30):
        x, noise = start(0.0), torch.Generator().manual_seed(seed)
        opt = tb.ACSA([x], 1 / L, damping=0.5, certify=True, regularizer=tb.L2())
        for shift in torch.randn(30, 6, generator=noise, dtype=torch.float64):
            opt.step(lambda x=x, shift=shift: least_squares(x) + shift @ x / 2)
        bounds.append(opt.certificate())
    lower, upper, gap = np.mean(bounds, 0)
    assert lower < best < upper
    assert gap < 0.1 * best


def test_a_changed_objective_starts_a_new_certificate():
    x = start()
    opt = tb.ACSA([x], 0.5 / L, certify=True, regularizer=tb.L2())
    for _ in range(5):
        opt.step(lambda: least_squares(x))
    opt.param_groups[0]["outer_weight"] = 3.0
    opt.step(lambda: least_squares(x))
    assert opt.certificate().gap == math.inf


def test_certify_refuses_closures_that_do_not_give_the_gradients_loss():
    x = start()
    opt = tb.ACSA([x], 0.1, certify=True, regularizer=tb.L2())

    def micro_batch():
        loss = least_squares(x)
        loss.backward()
        return loss

    loss = micro_batch()
    with pytest.raises(RuntimeError, match="accumulate"):
        opt.step(micro_batch)
    with pytest.raises(TypeError, match="computes the loss"):
        opt.step(loss.detach)
    with pytest.raises(TypeError, match="returned None"):
        opt.step(lambda: least_squares(x).backward())
    with pytest.raises(RuntimeError, match="certify=True"):
        tb.ACSA([x]).certificate()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": math.inf}, "damping or strong_convexity"),
        ({"damping": -1.0}, "damping"),
        ({"strong_convexity": -1.0}, "strong_convexity"),
        ({"outer_power": 2.0}, "outer_power"),
        ({"mirror": tb.AdaGrad()}, "fixed mirror map"),
        ({"mirror": tb.Polynomial([0, 1])}, "modulus 0"),
        ({"mirror": tb.PNorm(1.5), "strong_convexity": 1.0}, "quadratically"),
        ({"certify": True, "mirror": tb.Entropy(), "constraint": tb.L1Ball()}, "stays positive"),
        ({"certify": True}, "no finite lower bound"),
        ({"certify": True, "regularizer": tb.L1(), "constraint": tb.NonNegative()}, "unbounded"),
        ({"certify": True, "regularizer": tb.L2(), "outer_power": 1.0}, "outer_power=0"),
        ({"certify": True, "constraint": tb.TopK(2), "strong_convexity": 1.0}, "convex set"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tb.ACSA([start()], **options)


def test_divergence_says_what_to_change():
    x = start()
    opt = tb.ACSA([x], lr=1e6)
    with pytest.raises(FloatingPointError, match=r"lower lr.*raise damping"):
        for _ in range(200):
            opt.step(lambda: least_squares(x))


def test_estimate_smoothness_of_a_layer_with_no_second_derivative():
    layer, rows = tb.SparseLinear(6, 1, bias=False), torch.tensor(A)
    estimate = tb.estimate_smoothness(
        lambda: (layer(rows) - 1).square().sum() / 2, layer.parameters()
    )
    assert estimate == pytest.approx(L, rel=1e-2)
    assert not layer.weight.any()


def test_estimate_smoothness():
    head, tail = (part.detach().requires_grad_() for part in start().split([2, 4]))
    unused, linear, random_state = start(), start(), torch.get_rng_state()

    def loss():
        return least_squares(torch.cat([head, tail])) + linear.sum()

    estimate = tb.estimate_smoothness(loss, [head, tail, unused, linear])
    assert 0.999 * L < estimate <= L
    assert tb.estimate_smoothness(lambda: -loss(), [head, tail]) == pytest.approx(L, rel=1e-3)
    assert tb.estimate_smoothness(linear.sum, linear) == 0
    assert head.grad is None
    assert torch.equal(random_state, torch.get_rng_state())
    with pytest.raises(TypeError, match="graph"):
        tb.estimate_smoothness(lambda: loss().detach(), [head])
