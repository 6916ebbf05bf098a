import copy

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_bilevel as tb

IMAGES = torch.randn(3, 2, 6, 6, generator=torch.Generator().manual_seed(0))


def stage(inputs, outputs, **options):
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, **options)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.inner, self.outer = stage(2, 8), stage(8, 6), stage(6, 8)
        self.head = nn.Linear(8, 4)

    def forward(self, x):
        x = self.stem(x)
        return self.head((x + self.outer(self.inner(x))).mean((2, 3)))


class Joined(nn.Module):
    """Two branches under one BatchNorm, then a depthwise and a transposed convolution."""

    def __init__(self):
        super().__init__()
        self.left, self.right, self.norm = stage(2, 4), stage(2, 6), nn.BatchNorm2d(10)
        self.tail = nn.Sequential(
            stage(10, 8),
            stage(8, 8, groups=8),
            nn.ConvTranspose2d(8, 4, 2),
            nn.Flatten(),
            nn.Linear(4 * 7 * 7, 4),
        )

    def forward(self, x):
        return self.tail(self.norm(torch.cat([self.left(x), self.right(x)], 1)))


class Rotary(nn.Module):
    """A gated feed-forward layer after attention, with slices that are joined again."""

    def __init__(self):
        super().__init__()
        self.query, self.gate, self.up = nn.Linear(6, 6), nn.Linear(6, 8), nn.Linear(6, 8)
        self.down = nn.Linear(8, 6)

    def forward(self, x):
        q = self.query(x)
        q = q + torch.cat([-q[..., 3:], q[..., :3]], -1)
        x = x + functional.scaled_dot_product_attention(q, q, x)
        return {"logits": self.down(functional.silu(self.gate(x)) * self.up(x))}


def perceptron(*between):
    layers = nn.Linear(72, 8), *between, nn.Linear(8, 6), nn.ReLU(), nn.Linear(6, 4)
    return nn.Sequential(nn.Flatten(), *layers)


def trained(model):
    torch.manual_seed(0)
    for tensor in [*model.parameters(), *model.buffers()]:
        if tensor.is_floating_point() and tensor.dim() == 1:
            tensor.data.uniform_(0.5, 1.5)
    return model.eval()


def kill_odd_channels(model):
    for members in tb.nn.coupled_channels(model, IMAGES):
        for module, name, dim, index in members:
            getattr(module, name).data.movedim(dim, 0)[(index >= 0) & (index % 2 == 1)] = 0
    return model


def named_sets(model):
    names = {p: name for name, p in model.named_parameters()}
    sets = tb.nn.coupled_channels(model, IMAGES)
    return [{names[getattr(*member[:2])] for member in members} for members in sets]


def of_stages(*names):
    return {f"{name}.{i}.{kind}" for name in names for i in (0, 1) for kind in ("weight", "bias")}


def test_a_residual_connection_couples_its_layers_and_the_output_is_left_out():
    assert named_sets(Residual()) == [of_stages("stem", "outer"), of_stages("inner")]


@pytest.mark.parametrize(
    ("network", "widths"), [(Residual, [4, 3, 4, 4]), (Joined, [2, 3, 4, 4, 2, 4])]
)
def test_the_smaller_model_computes_the_same(network, widths):
    model = kill_odd_channels(trained(network()))
    before = copy.deepcopy(model.state_dict())
    smaller = tb.nn.remove_dead_channels(model, IMAGES)
    layers = [m for m in smaller.modules() if isinstance(m, nn.Linear | nn.modules.conv._ConvNd)]
    assert [len(layer.bias) for layer in layers] == widths
    fresh = torch.randn(5, 2, 6, 6)
    torch.testing.assert_close(smaller(fresh), model(fresh))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "between",
    [nn.Sigmoid(), nn.Softmax(1), nn.LayerNorm(8), nn.GroupNorm(2, 8, affine=False)],
    ids=lambda layer: type(layer).__name__,
)
def test_channels_that_matter_even_at_zero_are_left_out(between):
    assert named_sets(perceptron(between)) == [{"3.weight", "3.bias"}]


def test_a_size_fixed_in_forward_is_left_out():
    model = perceptron(nn.Unflatten(1, (2, 4)), nn.Flatten())
    assert named_sets(model) == [{"4.weight", "4.bias"}]


def test_a_layer_that_a_zero_gate_hides_is_still_judged():
    model = perceptron(nn.Sigmoid())
    nn.init.zeros_(model[3].weight)
    assert named_sets(model) == [{"3.weight", "3.bias"}]


def test_attention_is_left_out_and_a_gated_layer_is_coupled():
    assert named_sets(Rotary()) == [{"gate.weight", "gate.bias", "up.weight", "up.bias"}]


def test_a_filter_of_zeros_with_a_live_norm_stays_and_is_named():
    model = trained(Residual())
    model.inner[0].weight.data[0] = 0
    with pytest.warns(UserWarning, match="inner.0"):
        smaller = tb.nn.remove_dead_channels(model, IMAGES)
    torch.testing.assert_close(smaller.state_dict(), model.state_dict())


def test_only_the_removal_that_changes_the_outputs_is_given_up():
    model = trained(perceptron(nn.Sigmoid()))
    for layer in (model[1], model[3]):
        layer.weight.data[:2] = layer.bias.data[:2] = 0
    with pytest.warns(UserWarning, match="kept in 1,"):
        smaller = tb.nn.remove_dead_channels(model, IMAGES)
    assert smaller[3].weight.shape == (4, 8)
    torch.testing.assert_close(smaller(IMAGES), model(IMAGES))


def test_a_layer_keeps_its_last_channel():
    model = trained(perceptron(nn.ReLU()))
    model[1].weight.data[:] = model[1].bias.data[:] = 0
    assert tb.nn.remove_dead_channels(model, IMAGES)[1].out_features == 1


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_modes_and_frozen_layers_carry_over(context):
    model = kill_odd_channels(trained(Residual())).train()
    model.stem.requires_grad_(False).eval()
    with context():
        smaller = tb.nn.remove_dead_channels(model, (IMAGES.clone(),))
    assert smaller.stem[0].out_channels == 4
    assert [m.training for m in smaller.modules()] == [m.training for m in model.modules()]
    flags = [[p.requires_grad for p in each.parameters()] for each in (smaller, model)]
    assert flags[0] == flags[1]


class Chunked(nn.Module):
    """A detector's block, which splits a feature map and joins the parts again."""

    def __init__(self):
        super().__init__()
        self.before, self.branch, self.after = stage(2, 8), stage(4, 4), stage(12, 6)
        self.head = nn.Conv2d(6, 5, 1)

    def forward(self, x):
        left, right = self.before(x).chunk(2, 1)
        return self.head(self.after(torch.cat([left, right, right + self.branch(right)], 1)))


def test_the_halves_of_a_chunk_shrink_alike():
    model = kill_odd_channels(trained(Chunked()))
    smaller = tb.nn.remove_dead_channels(model, IMAGES)
    assert smaller.after[0].weight.shape[:2] == (3, 6)
    torch.testing.assert_close(smaller(IMAGES), model(IMAGES))


def test_finding_nothing_says_why():
    model = nn.Sequential(nn.Flatten(), nn.Linear(72, 8), nn.LayerNorm(8), nn.Linear(8, 4))
    with pytest.warns(UserWarning, match="1.weight, since layer_norm.*3.weight, since.*outputs"):
        assert tb.nn.coupled_channels(model, IMAGES) == []
    with pytest.warns(UserWarning, match="none is all zeros"):
        tb.nn.remove_dead_channels(Residual(), IMAGES)


def test_bad_inputs_are_named():
    with pytest.raises(RuntimeError, match="example_inputs"):
        tb.nn.coupled_channels(Residual(), torch.ones(3))
