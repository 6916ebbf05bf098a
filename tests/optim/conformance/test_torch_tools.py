"""Schedulers, mixed precision, hooks, devices and torch.compile."""

import pytest
import torch
from torch.optim import lr_scheduler

from tests.optim.registry import Trial, assert_same_run, each_method, loss_at

SCHEDULERS = {
    "warm-up": lambda opt: lr_scheduler.LambdaLR(opt, lambda step: min(step / 3, 1)),
    "cosine": lambda opt: lr_scheduler.CosineAnnealingLR(opt, 5),
    "plateau": lambda opt: lr_scheduler.ReduceLROnPlateau(opt, patience=1),
    "one-cycle": lambda opt: lr_scheduler.OneCycleLR(opt, 0.1, 8, cycle_momentum=False),
}


@each_method()
@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_equals_setting_lr_by_hand(method, name):
    scheduled, by_hand = Trial(method), Trial(method)
    scheduler = SCHEDULERS[name](scheduled.opt)
    for _ in range(7):
        by_hand.opt.param_groups[0]["lr"] = scheduled.opt.param_groups[0]["lr"]
        by_hand.run(1)
        scheduled.run(1)
        scheduler.step(*([1.0] if name == "plateau" else []))
    assert_same_run(scheduled, by_hand)
    assert not torch.equal(scheduled.model.weight, Trial(method).run(7).model.weight)


@each_method()
def test_a_tensor_lr(method):
    assert_same_run(Trial(method, lr=torch.tensor(0.125)).run(4), Trial(method, lr=0.125).run(4))


@each_method()
def test_step_hooks_fire_once(method):
    trial, calls = Trial(method), []
    trial.opt.register_step_pre_hook(lambda *_: calls.append("before"))
    trial.opt.register_step_post_hook(lambda *_: calls.append("after"))
    trial.run(2)
    assert calls == ["before", "after"] * 2


@each_method(lambda method: not method.needs_closure)
def test_grad_scaler_skips_a_step_and_leaves_the_outer_gradient_unscaled(method):
    scaler = torch.amp.GradScaler("cpu", init_scale=1024.0)

    def scaled(trial):
        for overflow in [torch.inf, 1.0] if trial.steps == 2 else [1.0]:
            trial.opt.zero_grad()
            scaler.scale(trial.loss() * overflow).backward()
            scaler.step(trial.opt)
            scaler.update()

    trial, expected = Trial(method), Trial(method)
    trial.opt.outer_closure, expected.opt.outer_closure = trial.penalty, expected.penalty
    assert_same_run(trial.run(5, scaled), expected.run(5))
    assert scaler.get_scale() == 512


@each_method(lambda method: not method.needs_closure)
def test_autocast_reaches_the_closure_and_not_the_update(method):
    def around_the_step(trial):
        with torch.autocast("cpu", torch.bfloat16):
            trial.opt.step(trial.loss)

    def around_the_loss(trial):
        trial.opt.step(torch.autocast("cpu", torch.bfloat16)(trial.loss))

    assert_same_run(Trial(method).run(4, around_the_step), Trial(method).run(4, around_the_loss))


@each_method(lambda method: method.needs_closure)
def test_autocast_does_not_serve_stale_weights_to_a_second_call(method):
    trial, seen = Trial(method), []

    def closure():
        eye = torch.eye(4)
        used = torch.nn.functional.linear(eye, trial.model.weight).T
        seen.append(torch.equal(used, trial.model.weight.bfloat16()))
        return trial.loss()

    for _ in range(3):
        with torch.autocast("cpu", torch.bfloat16):
            trial.opt.step(closure)
    assert len(seen) >= 3
    assert all(seen)


@each_method()
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_half_precision_keeps_steps_that_would_round_away(method, dtype):
    def travel(dtype):
        trial = Trial(method, dtype, lr=2e-4)
        torch.nn.init.constant_(trial.model.weight, 0.5)
        trial.run(3, lambda t: t.opt.step(lambda: loss_at(t.model, 0)))
        state = trial.opt.state[trial.model.weight]
        floats = [v for v in state.values() if torch.is_tensor(v) and v.is_floating_point()]
        assert all(value.element_size() >= 4 for value in floats)
        precise = trial.model.weight if dtype == torch.float32 else state["iterate"]
        is_shrunk = "sparsity" in method.options  # then the steps are taken by the dense weights
        return (state["dense"] if is_shrunk else precise).detach().float() - 0.5

    expected = travel(torch.float32)
    assert (travel(dtype) - expected).norm() < 0.1 * expected.norm()


@each_method()
def test_state_follows_a_model_that_is_cast_in_mid_run(method):
    trial = Trial(method).run(3)
    trial.model.double()
    trial.run(3).model.float()
    assert_same_run(trial, Trial(method).run(6), 1e-3)


@each_method(lambda method: not method.has_operator)
def test_state_is_made_on_the_parameters_device(method):
    weight = torch.nn.Parameter(torch.ones(3, device="meta"))
    opt = method([weight], lr=0.0)
    opt.step()
    assert all(v.is_meta for v in opt.state[weight].values() if torch.is_tensor(v))
    assert opt.state[weight]


@each_method()
def test_a_compiled_step_is_not_compiled_again(method):
    torch.compiler.reset()
    trial = Trial(method)
    step = torch.compile(trial.opt.step, backend="eager")
    trial.run(2, lambda t: step(t.loss))
    with torch._dynamo.config.patch(error_on_recompile=True):
        trial.run(4, lambda t: step(t.loss))
    assert_same_run(trial, Trial(method).run(6))


@each_method()
def test_a_compiled_model(method):
    torch.compiler.reset()
    trial = Trial(method)
    trial.model.compile(backend="aot_eager")
    assert_same_run(trial.run(4), Trial(method).run(4), 1e-5)
