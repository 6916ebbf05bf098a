import copy
from functools import partial

import pytest
import torch
from accelerate import Accelerator
from accelerate.optimizer import AcceleratedOptimizer
from torch.nn.functional import mse_loss

from tests.integrations.plain import (
    AVERAGED,
    CLIP,
    PlainLoop,
    X,
    Y,
    assert_equal,
    loader,
    read_events,
    weights,
)
from tests.integrations.runners import AccelerateLoop
from tests.optim.registry import each_method, new_model, penalty


@each_method()
@pytest.mark.parametrize("training", [False, True], ids=["eval mode", "train mode"])
def test_resuming_is_exact(method, training):
    first = AccelerateLoop(method).run(1, closure=True)
    if training:
        first.opt.train()
    first.accelerator.save_state("state")
    second = AccelerateLoop(method)
    second.accelerator.load_state("state")
    assert second.bilevel.training == training
    assert_equal(second.run(1, closure=True).net, PlainLoop(method).run(2).answer)


@each_method()
def test_preparing_in_mid_run_loses_nothing(method):
    plain = PlainLoop(method).run(1)
    Accelerator(cpu=True).prepare(plain.model, plain.opt)
    assert_equal(plain.run(1).answer, PlainLoop(method).run(2).answer)


@each_method()
def test_parameters_may_be_replaced_after_construction(method):
    loop = AccelerateLoop(method)
    old, loop.model = loop.net, copy.deepcopy(loop.net)
    # What prepare() does where it has to build new parameters.
    loop.opt._switch_parameters(dict(zip(old.parameters(), loop.model.parameters(), strict=True)))
    loop.bilevel.outer_closure = partial(penalty, loop.model)
    assert_equal(loop.run(1, closure=True).model, PlainLoop(method).run(1).answer)
    assert_equal(old, weights(new_model()))


def test_mixed_bfloat16():
    loop = AccelerateLoop(AVERAGED, 2, mixed_precision="bf16").run(2, CLIP)
    assert_equal(loop.net, PlainLoop(AVERAGED, 2, CLIP, torch.bfloat16).run(2).answer)


def test_a_scaler_does_not_scale_the_outer_gradient():
    loop = AccelerateLoop(AVERAGED)
    loop.accelerator.scaler = torch.amp.GradScaler("cpu")  # accelerate makes one only on a GPU
    loop.opt = AcceleratedOptimizer(loop.bilevel, scaler=loop.accelerator.scaler)
    assert_equal(loop.run(2).net, PlainLoop(AVERAGED).run(2).answer)


def test_diagnostics_reach_a_tracker():
    loop = AccelerateLoop(AVERAGED, log_with="tensorboard", project_dir=".")
    loop.accelerator.init_trackers("logs")
    report = loop.run(1, closure=True).bilevel.diagnostics()
    loop.accelerator.log(report, step=4)
    loop.accelerator.end_training()
    assert read_events("logs") == {tag: [(4, pytest.approx(v))] for tag, v in report.items()}


def test_under_accumulation_accelerate_calls_only_the_last_closure():
    """The docs warn of this, since no optimizer can notice it."""
    loop, calls = AccelerateLoop(AVERAGED, accumulate=2), []
    for number in range(4):
        with loop.accelerator.accumulate(loop.model):
            loop.opt.step(partial(calls.append, number))
    assert calls == [1, 3]


@each_method(lambda method: method.needs_closure)
def test_the_last_micro_batchs_loss_is_not_taken_for_the_whole(method):
    loop = AccelerateLoop(method, accumulate=2)
    with pytest.raises((TypeError, RuntimeError), match="closure"):
        for x, y in loader():
            with loop.accelerator.accumulate(loop.model):
                loop.opt.step(loop.backward(x, y).detach)
                loop.opt.zero_grad()
    assert_equal(loop.net, weights(new_model()))


@each_method(lambda method: method.needs_closure)
def test_accumulating_inside_the_closure_works(method):
    def closure():
        loop.opt.zero_grad()
        losses = [mse_loss(loop.model(x), y) / 4 for x, y in loader(X, Y)]
        for loss in losses:
            loop.accelerator.backward(loss)
        return sum(losses).detach()

    loop = AccelerateLoop(method)
    for _ in range(2):
        loop.opt.step(closure)
    loop.opt.eval()
    assert_equal(loop.net, PlainLoop(method, accumulate=4).run(2).answer)
