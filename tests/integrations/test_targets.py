"""Under each framework, a fit with IRAdamW ends at its sparsity target, or warns."""

import itertools

import pytest
import skorch
import torch
import transformers
from lightning.pytorch import callbacks
from lightning.pytorch.tuner import Tuner

from tests.integrations import runners
from tests.integrations.plain import BATCH_SIZE, X, Y, loader
from tests.optim.registry import Method

pytestmark = pytest.mark.filterwarnings("error:.*sparsity target")
SPARSE = Method("IRAdamW", {"sparsity": 0.5})
STEPS = len(X) // BATCH_SIZE


def share(weight):
    return float((weight == 0).float().mean())


def test_lightnings_best_checkpoint_is_the_best_at_the_target():
    best = callbacks.ModelCheckpoint("best", monitor="score")
    stopper = callbacks.EarlyStopping("score", patience=2)
    trainer = runners.lightning_trainer(8, best, stopper, enable_checkpointing=True)
    runners.lightning_fit(trainer, runners.Regression(SPARSE, map(float, itertools.count())))
    saved = torch.load(best.best_model_path)
    assert (saved["epoch"], stopper.stopped_epoch) == (3, 5)
    assert share(saved["state_dict"]["net.weight"]) == 0.5


def test_the_trainers_best_checkpoint_is_the_best_at_the_target():
    scores = itertools.count()
    trainer = runners.transformers_trainer(
        SPARSE,
        8,
        transformers.EarlyStoppingCallback(2),
        metrics=lambda _: {"score": -next(scores)},
        metric_for_best_model="score",
        load_best_model_at_end=True,
        eval_strategy="epoch",
        save_strategy="epoch",
    )
    trainer.train()
    assert (trainer.state.best_global_step, trainer.state.global_step) == (4 * STEPS, 6 * STEPS)
    assert share(trainer.model.net.weight) == 0.5


def test_skorchs_best_epoch_is_the_best_at_the_target():
    score = skorch.callbacks.EpochScoring(lambda net, *_: len(net.history), name="score")
    stopper = skorch.callbacks.EarlyStopping("score", patience=2, load_best=True)
    method = Method("IRAdamW", {"sparsity": 0.5, "total_steps": 8 * STEPS})
    net = runners.skorch_net(method, 8, score, stopper).fit(X, Y)
    assert net.history[:, "score_best"] == [True] * 4 + [False] * 2
    assert stopper.best_epoch_ == 4
    assert share(net.module_.weight) == 0.5


@pytest.mark.parametrize("name", ["EMAWeightAveraging", "StochasticWeightAveraging"])
def test_lightnings_average_has_the_models_zeros(name):
    if not hasattr(callbacks, name):
        pytest.skip("this Lightning has none")
    options = {"decay": 0.9} if "EMA" in name else {"swa_lrs": 0.01, "swa_epoch_start": 1}
    trainer = runners.lightning_trainer(4, getattr(callbacks, name)(**options))
    averaged = runners.lightning_fit(trainer, runners.Regression(SPARSE)).net.weight
    last = runners.lightning_fit(runners.lightning_trainer(4), runners.Regression(SPARSE))
    assert 0.5 <= share(averaged) < 0.6  # a weight may have been zero whenever it was averaged
    assert not torch.allclose(averaged, last.net.weight)


def test_weights_that_another_callback_fills_get_a_warning():
    fill = callbacks.LambdaCallback(on_train_end=lambda _, own: own.net.weight.data.add_(1))
    trainer = runners.lightning_trainer(2)
    trainer.callbacks.append(fill)
    with pytest.warns(RuntimeWarning, match="short of.*Denser weights"):
        runners.lightning_fit(trainer, runners.Regression(SPARSE))


def test_too_large_a_total_gets_a_warning_at_each_end():
    trainer = runners.transformers_trainer(
        Method("IRAdamW", {"sparsity": 0.5, "total_steps": 99}), 1
    )
    with pytest.warns(RuntimeWarning, match="total_steps") as said:
        trainer.train()
    first, last = (str(each.message) for each in said if "total_steps" in str(each.message))
    assert f"only {STEPS} steps" in first
    assert "finish()" in last


def test_a_search_for_the_rate_runs_and_leaves_the_fit_its_own_steps():
    trainer, module = runners.lightning_trainer(2), runners.Regression(SPARSE)
    found = Tuner(trainer).lr_find(module, loader(), num_training=5, update_attr=False)
    assert len(found.results["loss"]) == 5
    assert share(runners.lightning_fit(trainer, module).net.weight) == 0.5
    assert trainer.optimizers[0].param_groups[0]["total_steps"] == 2 * STEPS


def test_the_callback_tells_bare_parameters_from_the_model():
    trainer = runners.transformers_trainer(SPARSE, 2)
    trainer.model.lookup = torch.nn.Embedding(30, 4)
    trainer.optimizer.add_param_group({"params": trainer.model.lookup.parameters()})
    with pytest.warns(RuntimeWarning, match="'lookup.weight'"):
        trainer.train()
    assert (share(trainer.model.lookup.weight), share(trainer.model.net.weight)) == (0, 0.5)
