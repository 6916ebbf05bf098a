"""The recursions of AutoIR's docstring, written out with every sequence that they name."""

import numpy as np
import pytest
import torch
from numpy.linalg import norm

import torch_bilevel as tb
from tests.optim.autoir.problems import A, B, randn

MATRIX, TARGET = A.numpy(), B.numpy()


def gradient(y):
    return MATRIX.T @ (MATRIX @ y - TARGET)


def soft(dual, weight):
    return np.sign(dual) * np.maximum(abs(dual) - weight, 0)


def stage_mean(points):
    t = np.arange(1, len(points) + 1)
    return np.average(points, axis=0, weights=t * (len(points) + 1 - t))


def test_the_first_stage_and_the_second_look():
    x = z = y = answer = randn(9, seed=2).numpy()
    param = torch.tensor(y, requires_grad=True)
    opt = tb.AutoIR([param], regularizer=tb.L1())
    size, steepest, previous, points = norm(y), norm(gradient(y)), 0, []
    weight = 0.4 * steepest / norm(np.sign(z))
    noise = 0.0
    for k in range(10, 20):
        g, slope = gradient(y), norm(np.sign(z))
        weight, steepest = weight * max(1, norm(g) / steepest), max(steepest, norm(g))
        noise += (norm(g - previous) ** 2 - noise) * max(1 / (k - 9), 1 / (1 + 0.07 * k))
        step = size / np.sqrt(noise * k)
        p = np.clip(step * weight * slope * k / size / 200, 0.8, 5)
        z = soft(z + 3.5 / k * (answer - z) - step / p * g, step / p * weight)
        x = x + p / k * (z - x)
        y = x + p / k * (z - x)
        points.append(z)
        t = np.arange(1, len(points) + 1)
        answer = np.average(points, axis=0, weights=t * (11 - t))

        param.grad = torch.from_numpy(gradient(param.detach().numpy()))
        opt.step()
        assert opt.diagnostics()["schedule/outer_weight"] == pytest.approx(weight)
        assert opt.diagnostics()["schedule/lr"] == pytest.approx(step / p)
        np.testing.assert_allclose(param.detach(), y, atol=1e-12)
        weight, previous = weight * (1 - p / k), g
    with opt.solution():
        np.testing.assert_allclose(param.detach(), stage_mean(points), atol=1e-12)

    for moves in (False, True):
        param.grad = torch.from_numpy(gradient(param.detach().numpy()))
        opt.step()
        assert np.allclose(param.detach(), y, atol=1e-12, rtol=0) != moves


def plain_path(gradient, x, size, stages):
    """A whole run on exact gradients of a quadratic, for ``h = ‖x‖²/2``, with dense matrices."""
    g, curvature, ends, steps = gradient(x), np.zeros((len(x), len(x))), [], 0
    weight, accuracy, damping, answer = 0.1 * norm(g) / size, 1e-2, 0.3, x
    while len(ends) < stages and steps < 100:
        sigma = damping * weight  # κ λ H / R, and here H = R
        metric = curvature + sigma * np.eye(len(x))
        step = -np.linalg.solve(metric + weight * np.eye(len(x)), g + weight * x)
        pull, size = metric @ step, max(norm(x), 0.9 * size)
        is_last = max(norm(step), norm(pull) / weight) <= accuracy * size
        step *= min(1, 3 * size / norm(step))
        change, steps = gradient(x + step) - g, steps + 1

        surprise = change - curvature @ step
        if surprise @ step > 1e-9 * change @ step:  # SR1, which on a quadratic never overshoots
            curvature = curvature + np.outer(surprise, surprise) / (surprise @ step)
        if sigma * step @ step > step @ curvature @ step and change @ step < pull @ step / 2:
            damping /= 2
        if change @ step <= 1.8 * pull @ step:
            x, g = x + step, g + change
            if is_last:
                ends.append((weight, x, accuracy, steps))
                accuracy = max(1e-2 * norm(x - answer) / max(norm(x), norm(x - answer)), 1e-7)
                weight, damping, answer = weight / 10, min(4 * damping, 0.3), x
    return ends


def test_a_whole_run_on_exact_gradients():
    scaled = MATRIX * np.geomspace(100, 0.1, 9)

    def raw_gradient(x):
        return scaled.T @ (scaled @ x - TARGET)

    param, points, answers = randn(9, seed=2).requires_grad_(), [], {}
    opt = tb.AutoIR([param], regularizer=tb.L2())
    for _ in range(120):
        points.append(param.detach().numpy().copy())
        param.grad = torch.from_numpy(raw_gradient(points[-1]))
        weight = opt.diagnostics()["schedule/outer_weight"]
        opt.step()
        if len(points) > 12 and opt.diagnostics()["schedule/outer_weight"] != weight:
            with opt.solution():
                answers[weight] = param.detach().numpy().copy(), len(points) - 12

    size = opt.param_groups[0]["schedule"]["slope"]  # as the first ten steps left it
    ends = plain_path(raw_gradient, points[11], size, stages=6)
    assert len(ends) == 6
    for (weight, x, accuracy, _), (our_weight, (ours, _)) in zip(
        ends, answers.items(), strict=False
    ):
        assert our_weight == pytest.approx(weight)
        assert norm(ours - x) <= 3 * accuracy * norm(x)
    assert list(answers.values())[3][1] == pytest.approx(ends[3][3], abs=2)
    opt.eval()
    np.testing.assert_allclose(param.detach(), np.linalg.pinv(scaled) @ TARGET, atol=1e-7)


def test_a_rough_stage():
    def batch_gradient(y, k):
        row = MATRIX[k % 4]
        return np.sign(row @ y - TARGET[k % 4]) * row

    def step(k):
        param.grad = torch.from_numpy(batch_gradient(param.detach().numpy(), k))
        opt.step()

    param = randn(9, seed=2).requires_grad_()
    opt = tb.AutoIR([param], regularizer=tb.L2())
    for calls in range(1, 400):
        step(calls)
        group = opt.param_groups[0]
        if group["schedule"]["steps"] == group["schedule"]["stage_start"] > 200:
            break
    found, state = group["schedule"], opt.state[param]
    assert found["rough"]
    assert found["noisy"]

    y, z, previous = (
        each.detach().numpy().copy() for each in (param, state["point"], state["gradient"])
    )
    x = (y - 0.07 * z) / 0.93
    weight, noise, points = found["outer_weight"], found["noise_square"], []
    for k in range(found["steps"] + 10, found["stage_end"] + 10):
        calls += 1
        g = batch_gradient(y, calls)
        over_noise = found["ratio"] * np.sqrt(noise / k) / found["regularizer_slope"]
        weight = min(over_noise, weight * (1 + 2 / k))
        noise += (norm(g - previous) ** 2 - noise) / (1 + 0.07 * k)
        size = found["radius"] / np.sqrt(noise * k)
        z = (z - size * g) / (1 + size * weight)
        x = x + 8.5 / k * (z - x)
        y, previous = x + 0.07 * (z - x), g
        points.append(z)
        step(calls)
    np.testing.assert_allclose(param.detach(), y, atol=1e-10)
    np.testing.assert_allclose(state["mean"], stage_mean(points), atol=1e-10)


def test_a_large_tensor_steps_as_its_pieces_do():
    """One takes the fused kernel, and the other torch's operations on a list."""
    start, target = randn(2**16), randn(2**16, seed=1)

    def run(pieces):
        params = [piece.clone().requires_grad_() for piece in start.chunk(pieces)]
        opt = tb.AutoIR(params, regularizer=tb.ElasticNet())
        for k in range(33):
            for p, wanted in zip(params, target.chunk(pieces), strict=True):
                p.grad = (p.detach() - wanted) * (wanted > k % 2)  # two batches in turn
            opt.step()
        iterate = torch.cat(params).detach()
        opt.eval()
        return iterate, torch.cat(params).detach()

    torch.testing.assert_close(run(1), run(4))
