"""Removing the heads and feed-forward channels of transformers, and loading the result."""

import copy

import pytest
import torch
import transformers

import torch_bilevel as tb

SIZES = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4, "vocab_size": 20}
WIDE = {**SIZES, "intermediate_size": 32}
MODELS = {
    "BertForSequenceClassification": WIDE,
    "DistilBertForSequenceClassification": {**SIZES, "hidden_dim": 32},
    "GPT2LMHeadModel": {**SIZES, "n_positions": 8, "bos_token_id": 0, "eos_token_id": 0},
    "LlamaForCausalLM": {**WIDE, "num_key_value_heads": 2},
    "ViTForImageClassification": {**WIDE, "image_size": 8, "patch_size": 4},
}


def build(name):
    kind = getattr(transformers, name)
    return kind(kind.config_class(**MODELS[name])).eval()


def batch(name, rows=2, length=5):
    if "ViT" in name:
        return {"pixel_values": torch.randn(rows, 3, 8, 8)}
    return {"input_ids": torch.randint(1, 20, (rows, length))}


def narrow(name, **target):
    torch.manual_seed(0)
    model, example = build(name), batch(name)
    opt = tb.IRAdamW(model, example_inputs=example, pattern="channels", total_steps=2, **target)
    opt.step(lambda: model(**example).logits.square().mean())
    assert opt.at_target
    return model, tb.nn.remove_dead_channels(model, example)


def size(model, word):
    return sum(p.numel() for name, p in model.named_parameters() if word in name)


@pytest.mark.parametrize("name", MODELS)
def test_heads_and_channels_go_and_the_file_loads_into_a_usual_model(name, tmp_path):
    model, smaller = narrow(name, flops=0.65)
    assert size(smaller, "att") < 0.85 * size(model, "att")
    assert size(smaller, "") - size(smaller, "att") < size(model, "") - size(model, "att")
    tb.nn.save(smaller, tmp_path / "model")
    loaded, other = tb.nn.load(build(name), tmp_path / "model"), batch(name, 3, 7)
    for each in (smaller, loaded):
        torch.testing.assert_close(each(**other).logits, model(**other).logits)
    if model.can_generate():
        options = {"max_new_tokens": 1 + ("Llama" in name), "do_sample": False, "pad_token_id": 0}
        assert torch.equal(loaded.generate(**other, **options), model.generate(**other, **options))


@pytest.mark.filterwarnings("ignore:IRAdamW leaves.*config could not describe")
@pytest.mark.parametrize("name", MODELS)
def test_under_a_share_it_survives_save_pretrained(name, tmp_path):
    model, smaller = narrow(name, sparsity=0.5)
    config = copy.deepcopy(build(name).config)
    smaller.save_pretrained(tmp_path)
    loaded, other = type(model).from_pretrained(tmp_path), batch(name)
    assert size(loaded, "") == size(smaller, "") < size(model, "")
    assert model.config.to_dict() == config.to_dict()
    torch.testing.assert_close(loaded(**other).logits, model(**other).logits)


def test_heads_that_a_config_cannot_describe_are_named():
    with pytest.warns(RuntimeWarning, match="query.weight.*more dense.*flops="):
        narrow("BertForSequenceClassification", sparsity=0.5)
