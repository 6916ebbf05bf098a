"""What IRAdamW makes of a model: which tensors get zeros, and whether it is at its target."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.flop_counter import FlopCounterMode

import torch_bilevel as tb
from tests.optim.iradamw.networks import inputs, matrices, network, step_on_noise, train, zeros

pytestmark = pytest.mark.filterwarnings("error:IRAdamW")
each_target = pytest.mark.parametrize(
    "target",
    [
        {"sparsity": 0.75},
        {"pattern": "2:4"},
        {"sparsity": 0.5, "pattern": "channels", "example_inputs": inputs(0), "round_to": 1},
        {"flops": 0.5, "example_inputs": inputs(0), "round_to": 1},
    ],
    ids=["share", "2:4", "channels", "flops"],
)


class Conv1D(nn.Module):
    """As in GPT-2: a linear layer whose weight is (inputs, outputs)."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, outputs))
        self.bias = nn.Parameter(torch.randn(outputs))


class Zoo(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.norm = nn.Embedding(20, 8), nn.LayerNorm((4, 8))
        self.cls_token = nn.Parameter(torch.randn(1, 1, 8))
        self.layer_scale = nn.Parameter(torch.randn(8, 1, 1))
        self.experts = nn.Parameter(torch.randn(3, 4, 8))
        self.gpt, self.up = Conv1D(8, 12), nn.ConvTranspose2d(8, 4, 2)
        self.rnn, self.attention = nn.GRU(8, 4), nn.MultiheadAttention(8, 2)
        self.head = nn.Linear(8, 20, bias=False)
        self.head.weight = self.embedding.weight


INPUT_DIMS = {"experts": 2, "gpt.weight": 0, "up.weight": 0}
INPUT_DIMS |= dict.fromkeys(["rnn.weight_ih_l0", "rnn.weight_hh_l0"], 1)
INPUT_DIMS |= dict.fromkeys(["attention.in_proj_weight", "attention.out_proj.weight"], 1)


def sparse_names(model, opt):
    for _ in range(2):
        step_on_noise(opt, [p for p in model.parameters() if p.requires_grad])
    return {name for name, p in model.named_parameters() if not p.all()}


def wide():
    torch.manual_seed(0)
    stages = nn.Conv2d(4, 32, 1), nn.BatchNorm2d(32), nn.ReLU(), nn.Conv2d(32, 100, 2), nn.GELU()
    return nn.Sequential(*stages, nn.Flatten(), nn.Linear(400, 40), nn.ReLU(), nn.Linear(40, 3))


def multiply_adds(model):
    with FlopCounterMode(display=False) as counter:
        model(inputs(0))
    return counter.get_total_flops()


@pytest.mark.parametrize("way", ["model", "groups", "names"])
def test_two_of_four_lies_along_the_inputs_of_layers_and_nowhere_else(way):
    model, options = Zoo(), {"pattern": "2:4", "total_steps": 2}
    if way == "names":
        with pytest.warns(RuntimeWarning, match="'embedding.weight'.*whole tokens"):
            names = sparse_names(model, tb.IRAdamW(model.named_parameters(), **options))
    elif way == "groups":
        names = sparse_names(model, opt := tb.IRAdamW(model.parameters(), model=model, **options))
        assert opt.diagnostics()["sparsity/layers/gpt.weight"] == 0.5
    else:
        names = sparse_names(model, tb.IRAdamW(model, **options))
    assert names == set(INPUT_DIMS)
    for name, dim in INPUT_DIMS.items():
        runs = model.get_parameter(name).movedim(dim, -1).reshape(-1, 4)
        assert set(runs.count_nonzero(1).tolist()) == {2}, name


@pytest.mark.parametrize("exclude", ["rnn", ["rnn.weight_*"], nn.GRU])
def test_what_is_excluded_stays_dense_and_the_rest_meets_the_share(exclude):
    model = Zoo()
    opt = tb.IRAdamW(model, sparsity=0.5, total_steps=2, exclude=exclude)
    names = sparse_names(model, opt)
    assert names == {name for name in INPUT_DIMS if "rnn" not in name}
    weights = [model.get_parameter(name) for name in names]
    assert 2 * zeros(weights) == sum(p.numel() for p in weights)


def test_an_embedding_gets_zeros_from_a_target_of_its_own():
    model = Zoo()
    groups = [{"params": [model.embedding.weight], "sparsity": 0.5}, {"params": [model.experts]}]
    assert sparse_names(model, tb.IRAdamW(groups, model=model, total_steps=2)) >= {
        "embedding.weight"
    }
    assert zeros([model.embedding.weight, model.experts]) == 80


def test_a_layer_with_a_bias_is_no_embedding_whatever_its_name():
    model = nn.ModuleDict({"time_embed": nn.Linear(8, 8), "head": nn.Linear(8, 8)})
    opt = tb.IRAdamW(model.named_parameters(), pattern="2:4", total_steps=2)
    assert sparse_names(model, opt) == {"time_embed.weight", "head.weight"}


def test_a_run_that_began_with_zeros_in_an_embedding_goes_on_so():
    model = nn.ModuleDict({"embedding": nn.Embedding(8, 8), "head": nn.Linear(8, 8)})
    sparse_names(model, unnamed := tb.IRAdamW(model.parameters(), pattern="2:4", total_steps=2))
    resumed = tb.IRAdamW(model.named_parameters(), pattern="2:4")
    resumed.load_state_dict(unnamed.state_dict())
    assert sparse_names(model, resumed) == {"embedding.weight", "head.weight"}


def test_roles_outlast_the_replacement_of_parameters_and_an_added_group():
    model, extra = Zoo(), nn.Linear(4, 4)
    opt = tb.IRAdamW(model, pattern="2:4", total_steps=2, exclude="experts")
    model = copy.deepcopy(model)
    opt.param_groups[0]["params"] = list(model.parameters())
    opt.add_param_group({"params": extra.parameters()})
    assert sparse_names(model, opt) == set(INPUT_DIMS) - {"experts"}


def test_without_tracing_a_last_convolution_keeps_its_classes():
    model = nn.Sequential(nn.Conv2d(4, 8, 1), nn.Conv2d(8, 6, 1))
    opt = tb.IRAdamW(model.parameters(), sparsity=0.5, pattern="channels", total_steps=2)
    with pytest.warns(RuntimeWarning, match="output layer"):
        assert sparse_names(model, opt) == {"0.weight"}


@pytest.mark.parametrize("given", [True, False])
def test_frozen_weights_are_named_in_brief_and_are_not_at_the_target(given):
    model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(6)))
    model[:5].requires_grad_(False)
    params = model[5].parameters() if given else model.named_parameters()
    opt = tb.IRAdamW(params, model=model if given else None, sparsity=0.5, total_steps=2)
    with pytest.warns(RuntimeWarning, match="'2.weight' and 2 more dense.*frozen"):
        sparse_names(model, opt)
    assert not opt.at_target
    assert not opt.ramping


def test_a_target_that_covers_nothing_warns():
    model = nn.Embedding(5, 4)
    opt = tb.IRAdamW(model, sparsity=0.5, total_steps=2)
    with pytest.warns(RuntimeWarning, match="covers no weight"):
        assert not sparse_names(model, opt)
    assert not opt.at_target


def test_it_is_at_the_target_when_a_floor_protects_a_layer():
    model = wide()
    model[3].weight.data *= 1e-9
    opt = tb.IRAdamW(model, 1e-12, sparsity=0.913, total_steps=2)
    assert train(model, opt, 3, lambda: opt.at_target) == [True] * 3
    assert model[3].weight.any()


@each_target
def test_at_target_follows_the_ramp_and_the_weights(target):
    model = network()
    opt, dense = tb.IRAdamW(model, 0.01, total_steps=8, **target), network().state_dict()
    states = train(model, opt, 5, lambda: (opt.at_target, opt.ramping))
    assert states[0] == (False, True)
    assert [ramping for _, ramping in states] == [True] * 3 + [False] * 2
    assert states[3:] == [(True, False)] * 2
    assert tb.IRAdamW(model, **target).at_target
    model.load_state_dict(dense)
    assert not opt.at_target
    opt.finish()
    assert opt.at_target


@each_target
@pytest.mark.parametrize(("steps", "dtype"), [(0, torch.bfloat16), (0, None), (3, None)])
def test_finish_meets_the_target_at_once_and_training_stays_there(target, steps, dtype):
    model = network(dtype := dtype or torch.float32)
    if "example_inputs" in target:
        target = {**target, "example_inputs": inputs(0, dtype)}
    opt = tb.IRAdamW(model, 0.01, total_steps=1000, **target)
    train(model, opt, steps)
    assert not opt.at_target
    opt.finish()
    assert opt.at_target
    if "pattern" not in target and "flops" not in target:
        assert zeros(matrices(model)) == 0.75 * sum(p.numel() for p in matrices(model))
    assert all(p.any() for p in model.parameters())
    finished = copy.deepcopy(model.state_dict())
    opt.finish()
    torch.testing.assert_close(model.state_dict(), finished)
    assert all(train(model, opt, 3, lambda: opt.at_target))


@each_target
def test_an_average_takes_the_models_zeros(target):
    model = network()
    opt, average = tb.IRAdamW(model, 0.01, total_steps=8, **target), AveragedModel(model)
    train(model, opt, 6, lambda: average.update_parameters(model))
    expected = [
        mean * (p != 0) for p, mean in zip(model.parameters(), average.parameters(), strict=True)
    ]
    assert not tb.IRAdamW(average.module, **target).at_target
    tb.nn.copy_zeros(model, average)
    torch.testing.assert_close(list(average.parameters()), expected)
    assert tb.IRAdamW(average.module, **target).at_target
    with pytest.raises(ValueError, match="shapes"):
        tb.nn.copy_zeros(model, wide())


@pytest.mark.parametrize(("round_to", "widths"), [(None, [24, 72, 24]), (1, [22, 70, 28])])
def test_widths_are_rounded_and_keep_zeros_holds_whole_channels(round_to, widths):
    model = wide()
    options = {"pattern": "channels", "example_inputs": inputs(0), "round_to": round_to}
    train(model, tb.IRAdamW(model, sparsity=0.3, total_steps=2, **options), 2)
    train(model, tb.IRAdamW(model.parameters(), 0.1, keep_zeros=True), 3)
    smaller = tb.nn.remove_dead_channels(model, inputs(0))
    assert [len(p) for p in matrices(smaller)] == [*widths, 3]


def test_rounding_that_leaves_every_channel_warns():
    model = network()
    options = {"pattern": "channels", "example_inputs": inputs(0), "total_steps": 2}
    opt = tb.IRAdamW(model, sparsity=0.1, **options)
    with pytest.warns(RuntimeWarning, match="round_to"):
        train(model, opt, 2)
    assert not opt.at_target


@pytest.mark.parametrize(("flops", "unit"), [(0.7, 1), (0.3, 1), (0.7, 8), (0.3, 8)])
def test_flops_is_met_and_reported_as_torch_counts_it(flops, unit):
    model = wide()
    opt = tb.IRAdamW(model, flops=flops, example_inputs=inputs(0), round_to=unit, total_steps=12)
    train(model, opt, 7)
    smaller, report = tb.nn.remove_dead_channels(model, inputs(0)), opt.diagnostics()
    left = multiply_adds(smaller) / multiply_adds(model)
    assert flops - 0.01 * unit < left <= flops
    assert report["sparsity/flops_left"] == pytest.approx(left)
    sizes = [sum(p.numel() for p in each.parameters()) for each in (smaller, model)]
    assert report["sparsity/parameters_left"] == pytest.approx(sizes[0] / sizes[1])
    assert all(len(p) % unit == 0 or len(p) == 100 for p in matrices(smaller)[:-1])


def test_flops_takes_the_cut_from_the_branch_that_matters_least():
    class Branches(nn.ModuleList):
        def forward(self, x):
            return self[0](x.flatten(1)) + 1e-3 * self[1](x.flatten(1))

    torch.manual_seed(0)
    model = Branches(nn.Sequential(nn.Linear(36, 32), nn.Tanh(), nn.Linear(32, 3)) for _ in "ab")
    train(model, tb.IRAdamW(model, flops=0.626, example_inputs=inputs(0), total_steps=20), 10)
    assert [int(branch[0].bias.count_nonzero()) for branch in model] == [32, 8]


def test_a_run_under_flops_resumes_exactly():
    def start():
        model = wide()
        return model, tb.IRAdamW(model, 0.01, flops=0.4, example_inputs=inputs(0), total_steps=160)

    (model, opt), (fresh, resumed) = start(), start()
    train(model, opt, 3)
    fresh.load_state_dict(model.state_dict())
    resumed.load_state_dict(opt.state_dict())
    for run in [(model, opt), (fresh, resumed), pickle.loads(pickle.dumps((model, opt)))]:
        train(*run, range(3, 8))
        torch.testing.assert_close(run[0].state_dict(), model.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="only the checkpoint has flops"):
        tb.IRAdamW(fresh, sparsity=0.5).load_state_dict(opt.state_dict())


def test_a_dense_run_goes_on_under_flops():
    model = wide()
    train(model, adamw := torch.optim.AdamW(model.parameters()), 2)
    opt = tb.IRAdamW(model, flops=0.5, example_inputs=inputs(0), total_steps=10)
    opt.load_state_dict(adamw.state_dict())
    assert train(model, opt, 4, lambda: opt.at_target)[::3] == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flops": 0.5}, "example_inputs"),
        ({"pattern": "channels", "sparsity": 0.5}, "example_inputs"),
        ({"sparsity": 0.5, "example_inputs": inputs(0)}, "only for pattern"),
        ({"flops": 0.5, "sparsity": 0.5, "example_inputs": inputs(0)}, "in place of"),
        ({"flops": 50, "example_inputs": inputs(0)}, "flops must"),
        ({"flops": 0.01, "example_inputs": inputs(0)}, "out of reach"),
        ({"flops": 0.5, "example_inputs": inputs(0), "round_to": 0}, "round_to must"),
        ({"sparsity": 0.5, "round_to": 8}, "round_to is only"),
        ({"sparsity": 0.5, "exclude": "haed"}, "matches no parameter"),
        ({"capturable": True}, "capturable"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tb.IRAdamW(network(), **options)


def test_adamws_own_defaults_are_accepted():
    defaults = dict(torch.optim.AdamW(network().parameters()).defaults)
    defaults.pop("decoupled_weight_decay", None)  # which is no argument
    assert tb.IRAdamW(network(), **defaults).at_target
