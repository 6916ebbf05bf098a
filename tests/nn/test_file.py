"""``tb.nn.save`` and ``tb.nn.load``."""

import copy
import json
import os
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import torch_bilevel as tb

EXAMPLE = torch.arange(10).view(5, 2)


def build(width=12):
    hidden = nn.Flatten(), nn.Linear(32, width), nn.BatchNorm1d(width), nn.ReLU()
    model = nn.Sequential(nn.Embedding(40, 16), *hidden, nn.Linear(width, 16), nn.Linear(16, 40))
    model[6].weight = model[0].weight
    return model.eval()


def narrowed():
    """With no random number in it, since a recorded file holds it too."""
    model = build()
    for p in model.parameters():
        places = torch.arange(p.numel()).view(p.shape)
        p.data = (places % 13 + 1) / 16 * ((places % 5 == 0) | (p.dim() == 1))
    for p in [*model[2].parameters(), *model[3].parameters()]:
        p.data[::3] = 0
    return tb.nn.remove_dead_channels(model, EXAMPLE)


@pytest.fixture
def path(tmp_path):
    tb.nn.save(narrowed(), tmp_path / "model")
    return tmp_path / "model"


def assert_same(model, other):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)


def assert_refused(model, path, message):
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match=message):
        tb.nn.load(model, path)
    assert_same(model, before)


def test_format_1_opens():
    model = tb.nn.load(build(), Path(__file__).parent / "files" / "format-1.safetensors")
    assert_same(model, narrowed())
    assert model[2].out_features == model[3].num_features == model[5].in_features == 8


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_nine_zeros_in_ten_take_a_seventh_of_the_bytes(dtype, tmp_path):
    torch.manual_seed(0)
    model = nn.Linear(400, 500, bias=False).to(dtype)
    model.weight.data.view(-1)[torch.randperm(200_000)[:180_000]] = 0
    model.weight.data[0, :2] = torch.tensor([torch.inf, torch.finfo(dtype).tiny])
    tb.nn.save(model, tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 0.14 * model.weight.nbytes
    assert_same(tb.nn.load(nn.Linear(400, 500, bias=False).to(dtype), tmp_path / "model"), model)


def test_a_narrowed_model_loads_stays_tied_and_can_be_saved_again(path):
    model = tb.nn.load(build(), path)
    assert model[6].weight is model[0].weight
    assert not any(name.startswith("6.weight") for name in safetensors.torch.load_file(path))
    torch.testing.assert_close(model(EXAMPLE), narrowed()(EXAMPLE))
    tb.nn.save(model, again := path.with_name("again"))
    assert again.read_bytes() == path.read_bytes()
    assert_same(tb.nn.load(narrowed(), path), model)


def test_other_memory_layouts_and_a_tensor_of_zeros_survive(tmp_path):
    model = nn.Sequential(nn.Conv2d(8, 8, 3), nn.Conv2d(8, 8, 3), nn.Conv2d(8, 8, 3))
    fresh = copy.deepcopy(model)
    model.to(memory_format=torch.channels_last)
    model[0].weight.data[:, 1:], model[1].weight.data[:] = 0, 0
    model[2].weight.data += 1
    tb.nn.save(nn.DataParallel(model), tmp_path / "new" / "model")
    assert_same(tb.nn.load(fresh, tmp_path / "new" / "model"), model)


def test_another_model_is_refused(path):
    assert_refused(build(16), path, r"another model: its 2.weight was built with .*\[12, 32\]")
    assert_refused(build()[:-1], path, "has no 6.bias, 6.weight")
    assert_refused(build().append(nn.Linear(2, 2)), path, "lacks 7.weight")
    untied = build()
    untied[6] = nn.Linear(16, 40)
    tb.nn.save(untied, path)
    assert_refused(build(), path, "tied")


def test_damage_anywhere_is_refused(path):
    content = path.read_bytes()
    header = 8 + int.from_bytes(content[:8], "little")
    for place in [*range(0, header - 8, 61), *range(header, len(content), 97)]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        assert_refused(build(), path, "damaged|not one that")
    for length in (0, 5, header, len(content) - 1):
        path.write_bytes(content[:length])
        assert_refused(build(), path, "damaged")


def test_files_of_other_kinds_are_named(path):
    torch.save(build().state_dict(), path)
    assert_refused(build(), path, "not a model file")
    safetensors.torch.save_file({"x": torch.ones(1)}, path)
    assert_refused(build(), path, "not one that tb.nn.save wrote")
    newer = {"torch_bilevel.network": json.dumps({"format": 2})}
    safetensors.torch.save_file({"x": torch.ones(1)}, path, newer)
    assert_refused(build(), path, "upgrade")
    with pytest.raises(FileNotFoundError, match="no such"):
        tb.nn.load(build(), path.parent)
    with pytest.raises(TypeError, match="first argument is the model"):
        tb.nn.save(path, build())


def test_a_save_that_fails_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        tb.nn.save(build(), path)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [before]
