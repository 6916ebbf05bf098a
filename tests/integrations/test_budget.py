"""A loss budget under Lightning and transformers equals the plain loop's, and is logged."""

import lightning
import pytest
import torch
import transformers
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.nn.functional import mse_loss

import torch_bilevel as tb
from tests.integrations import runners
from tests.integrations.plain import BATCHES, X, Y, assert_equal, loader, read_events, weights
from tests.optim.registry import new_model
from torch_bilevel.integrations.transformers import BilevelCallback

EPOCHS, BUDGET = 4, 50.0


def optimizer(net, max_loss=BUDGET, **options):
    return tb.IRAdamW(net.parameters(), 0.05, max_loss=max_loss, **options)


def losses(prediction, y):
    return mse_loss(prediction, y), prediction.abs().mean()


def plain_loop(accumulate, logs=None):
    net = new_model()
    opt = optimizer(net, total_steps=EPOCHS * BATCHES // accumulate)
    if logs:
        tb.TensorBoardLogger(opt, logs, every=1)
    for count, (x, y) in enumerate(list(loader()) * EPOCHS, 1):
        (opt.combine(*losses(net(x), y)) / accumulate).backward()
        if count % accumulate == 0:
            opt.step()
            opt.zero_grad()
    return weights(net), opt.diagnostics()


class Combining(lightning.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.net, self.options = new_model(), options

    def training_step(self, batch):
        return self.optimizers().combine(*losses(self.net(batch[0]), batch[1]))

    def validation_step(self, batch):
        self.optimizers().combine(*losses(self.net(batch[0]), batch[1]))

    def configure_optimizers(self):
        return optimizer(self.net, **self.options)


@pytest.mark.parametrize("accumulate", [1, 2])
def test_lightnings_training_step(accumulate):
    logger = TensorBoardLogger("logs", default_hp_metric=False)
    options = {"accumulate_grad_batches": accumulate, "logger": logger, "log_every_n_steps": 1}
    module = runners.lightning_fit(runners.lightning_trainer(EPOCHS, **options), Combining())
    expected, report = plain_loop(accumulate)
    assert_equal(module.net, expected)
    events = read_events(logger.log_dir)
    assert {tag: events[tag][-1][1] for tag in report} == pytest.approx(report)


def test_lightning_refuses_a_share_of_the_loss():
    class Returning(Combining):
        def training_step(self, batch):
            return mse_loss(self.net(batch[0]), batch[1])

    module = Returning(regularizer=tb.L1())
    trainer = runners.lightning_trainer(EPOCHS, accumulate_grad_batches=2)
    with pytest.raises(ValueError, match="combine"):
        runners.lightning_fit(trainer, module)
    assert_equal(module.net, weights(new_model()))


def test_a_fit_that_stops_early_over_budget_warns():
    with pytest.warns(RuntimeWarning, match="over max_loss"):
        module = Combining(max_loss=-50, total_steps=1000)
        runners.lightning_fit(runners.lightning_trainer(1), module)


@pytest.mark.parametrize("accumulate", [1, 2])
def test_the_trainers_compute_loss(accumulate):
    class Trainer(transformers.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, **_):
            outputs = model(**inputs)
            total = opt.combine(*losses(outputs["logits"], inputs["labels"]))
            return (total, outputs) if return_outputs else total

    model, rows = runners.WithLoss(), [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    opt = optimizer(model.net)
    options = {"gradient_accumulation_steps": accumulate, "eval_strategy": "epoch"}
    arguments = runners.transformers_arguments(EPOCHS, **options)
    trainer = Trainer(model, arguments, None, rows, rows[:8], optimizers=(opt, None))
    trainer.add_callback(BilevelCallback(trainer))
    trainer.train()
    torch.testing.assert_close(weights(model.net), plain_loop(accumulate)[0])


def test_tensorboard_draws_the_loss_against_its_budget():
    _, report = plain_loop(1, "logs")
    events = read_events("logs")
    assert {tag: curve[-1][1] for tag, curve in events.items()} == pytest.approx(report)
    (config,) = EventAccumulator("logs").Reload().Tensors("custom_scalars__config__")
    (category,) = Layout.FromString(config.tensor_proto.string_val[0]).category
    charts = [[tag.rstrip("$") for tag in chart.multiline.tag] for chart in category.chart]
    assert charts[0] == ["budget/mean_loss", "budget/max_loss"]
    assert [tag for chart in charts for tag in chart if tag not in events] == []
