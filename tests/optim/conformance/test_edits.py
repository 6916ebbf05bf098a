"""The weights belong to the user: loaded, masked, clamped or pruned between steps."""

import copy

import pytest
import torch
from torch import nn

import torch_bilevel as tb
from tests.optim.conformance.test_checkpoints import through_a_file
from tests.optim.registry import Trial, assert_same_run, each_method, frozen, new_model
from torch_bilevel.optim.core import _watch

# A method with a share of zeros to meet rightly prunes dense weights.
each_free_method = each_method(lambda method: not method.options.get("sparsity"))


def creep(trial):
    """One step too short to move anything."""
    trial.opt.param_groups[0]["lr"] = 1e-7
    return trial.run(1)


def load(trial, factor=-0.5):
    for p, other in zip(trial.model.parameters(), new_model().parameters(), strict=True):
        p.data.copy_(factor * other.data)
    return trial.weights()


@each_free_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_loaded_weights_are_the_answer_and_the_next_start(method, dtype, mode):
    trial = Trial(method, dtype).run(9)
    getattr(trial.opt, mode)()
    loaded = load(trial)
    assert frozen(trial.answer()) == frozen(loaded)
    trial.opt.train()
    assert frozen(trial.weights()) == frozen(loaded)
    creep(trial)
    torch.testing.assert_close([trial.weights(), trial.answer()], [loaded] * 2, atol=2e-3, rtol=0)


@each_free_method
@pytest.mark.parametrize("before_saving", [True, False])
def test_an_edit_outlives_a_checkpoint(method, before_saving):
    trial, fresh = Trial(method).run(9), Trial(method)
    if before_saving:
        load(trial)
    fresh.opt.load_state_dict(through_a_file(trial.opt.state_dict()))
    loaded = load(fresh)
    torch.testing.assert_close(creep(fresh).answer(), loaded, atol=2e-3, rtol=0)


@each_method(lambda method: method.is_elementwise)
@pytest.mark.parametrize("masks", ["weights", "gradient"])
def test_pruned_weights_stay_zero(method, masks):
    trial, mask = Trial(method).run(5), torch.arange(12).reshape(3, 4) % 2
    weight = trial.model.weight
    weight.data.mul_(mask)
    if masks == "gradient":
        if method.name == "IRAdamW":
            pytest.skip("Adam's momentum carries a weight on, as under AdamW")
        weight.register_hook(mask.mul)
    for _ in range(6):
        trial.run(1)
        if masks == "weights":
            weight.data.mul_(mask)
    assert not trial.answer()[0][mask == 0].any()


@pytest.mark.parametrize(
    "build",
    [
        lambda x: tb.IRDA(x, lr=0.5, regularizer=tb.L2(), outer_weight=0.01),
        lambda x: tb.IRSMD(x, lr=0.4, lr_power=0.3),
        lambda x: tb.ACSA(x, lr=0.2),
    ],
)
def test_clamping_after_each_step_finds_the_constrained_minimiser(build):
    x = torch.zeros(4, requires_grad=True)
    opt, target = build([x]), torch.tensor([2.0, 0.5, -0.25, 0.1])
    for _ in range(150):
        opt.step(lambda: (x - target).square().sum())
        x.data.clamp_(-1, 1)
    opt.eval()
    torch.testing.assert_close(x.detach(), target.clamp(-1, 1), atol=2e-3, rtol=0)


def test_setting_one_entry_leaves_the_run_of_irdas_others():
    def run(edit):
        x = torch.tensor([1.0, 0.01, -1.0], requires_grad=True)
        opt = tb.IRDA([x], regularizer=tb.L1(), outer_weight=0.5)
        for k in range(20):
            opt.step(
                lambda k=k: (x - torch.tensor([2.0, 0.0, -2.0])).square().sum() + (k == 12) * x[1]
            )
            if k == 10 and edit:
                x.data[0] = 3.0
        return x.detach()

    edited, plain = run(True), run(False)
    assert torch.equal(edited[1:], plain[1:])
    assert plain[1] == 0
    assert edited[0] > 2 > plain[0]


@each_method()
def test_a_nudge_that_is_taken_back_is_no_edit(method):
    def sharpness_aware(trial):
        trial.opt.step(trial.loss)
        trial.model.weight.data.add_(0.05).sub_(0.05)

    assert_same_run(Trial(method).run(6, sharpness_aware), Trial(method).run(6), 1e-3)


@pytest.mark.parametrize("method", [tb.IRDA, tb.IRSMD, tb.ACSA])
@pytest.mark.parametrize("check_finite", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_the_same_where_a_look_would_wait_for_a_device(method, check_finite, dtype, monkeypatch):
    def start():
        build = lambda params, _: method(params, regularizer=tb.L1(), check_finite=check_finite)  # noqa: E731
        return Trial(build, dtype).run(9)

    expected = start()
    monkeypatch.setattr(_watch, "is_on_host", lambda _: False)
    trial = start()
    assert_same_run(trial, expected)
    loaded = load(trial)
    creep(trial)
    torch.testing.assert_close([trial.weights(), trial.answer()], [loaded] * 2, atol=2e-3, rtol=0)


@each_method(lambda method: not method.has_operator and not method.options.get("certify"))
def test_a_regularizer_that_comes_late_owes_nothing(method):
    trial = Trial(method, regularizer=None, outer_weight=0.5).run(40)
    before = trial.weights()
    trial.opt.param_groups[0]["regularizer"] = tb.L1()
    torch.testing.assert_close(creep(trial).weights(), before, atol=0.02, rtol=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda group: group.update(regularizer=None),
        lambda group: group.update(mirror=tb.Euclidean()),
        lambda group: group.update(mirror=tb.PNorm(1.5), regularizer=tb.L1()),
        lambda group: setattr(group["regularizer"], "l1", 5.0),
    ],
)
def test_irda_goes_on_from_its_weights_when_its_geometry_changes(change):
    trial = Trial(lambda params, _: tb.IRDA(params, regularizer=tb.ElasticNet(), outer_weight=0.1))
    before = trial.run(20).weights()
    change(trial.opt.param_groups[0])
    torch.testing.assert_close(creep(copy.deepcopy(trial)).weights(), before, atol=1e-4, rtol=0)
    torch.testing.assert_close(creep(trial).weights(), before, atol=1e-4, rtol=0)


def test_geometry_that_is_put_in_late_is_checked_and_binds_the_answer():
    x = nn.Parameter(torch.full((2,), 5.0))
    opt = tb.IRSMD([x])
    opt.step(x.sum)
    opt.param_groups[0]["constraint"] = tb.L1
    with pytest.raises(TypeError, match="constraint"):
        opt.step(x.sum)
    opt.param_groups[0]["constraint"] = tb.Box(-1, 1)
    opt.step(x.sum)
    opt.eval()
    assert x.max() <= 1


@pytest.mark.parametrize("method", [tb.IRSMD, tb.ACSA])
@pytest.mark.parametrize("on_host", [True, False])
def test_an_edit_to_a_resting_group_does_not_hide_the_answer_for_good(method, on_host, monkeypatch):
    monkeypatch.setattr(_watch, "is_on_host", lambda _: on_host)
    groups = lambda params: [{"params": [p]} for p in params]  # noqa: E731
    trial = Trial(lambda params, _: method(groups(params), check_finite=False)).run(3)
    trial.opt.param_groups[1]["lr"] = 0.0
    trial.model.bias.data.zero_()
    weight, bias = trial.run(9).answer()
    assert not torch.equal(weight, trial.model.weight)
    assert not bias.any()


@pytest.mark.parametrize(
    ("dtype", "habit"),
    [
        (torch.bfloat16, lambda model: model.weight.data.add_(0.05).sub_(0.05)),
        (torch.float32, lambda model: model.half().float()),
    ],
)
def test_half_precisions_rounding_is_no_edit(dtype, habit):
    trial = Trial(lambda params, _: tb.IRSMD(params), dtype)
    trial.run(9, lambda t: (t.opt.step(t.loss), habit(t.model)))
    assert trial.opt.state[trial.model.weight]["weight_sum"] == 10


def test_an_edit_to_a_tensor_of_zeros_is_seen_after_loading():
    x = torch.zeros(2, requires_grad=True)
    opt = tb.IRSMD([x], regularizer=tb.L1(1e6))
    opt.step(x.sum)
    opt.load_state_dict(opt.state_dict())
    x.data.fill_(5)
    opt.eval()
    assert x.tolist() == [5, 5]


def test_irda_follows_a_layer_that_is_cut_down_with_its_state():
    x = nn.Parameter(torch.tensor([1.0, 2.0, 3.0]))
    opt = tb.IRDA([x], regularizer=tb.L1())
    opt.step(x.sum)
    cut, state = nn.Parameter(x.detach()[:2].clone()), opt.state.pop(x)
    state.update({name: v[:2].clone() for name, v in state.items() if torch.is_tensor(v)})
    opt.state[cut], opt.param_groups[0]["params"] = state, [cut]
    whole = nn.Parameter(torch.tensor([1.0, 2.0, 3.0]))
    reference = tb.IRDA([whole], regularizer=tb.L1())
    for each, weights in ((reference, whole), (reference, whole), (opt, cut)):
        each.step(weights.sum)
    torch.testing.assert_close(cut, whole[:2])
