import copy
import runpy
import sys

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import (
    BaseFinetuning,
    EarlyStopping,
    GradientAccumulationScheduler,
    LambdaCallback,
    LearningRateFinder,
    ModelCheckpoint,
    ModelPruning,
)
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader

import torch_bilevel as tb
from tests.integrations.plain import (
    AVERAGED,
    CLIP,
    DUAL_AVERAGING,
    VALID_X,
    VALID_Y,
    PlainLoop,
    X,
    Y,
    assert_equal,
    loader,
    read_events,
    score,
    weights,
)
from tests.integrations.runners import Regression, half_precision
from tests.integrations.runners import lightning_fit as fit
from tests.integrations.runners import lightning_trainer as new_trainer
from tests.optim.registry import Method, each_method, new_model, penalty
from torch_bilevel.integrations.lightning import BilevelCallback


def saved_weights(path):
    return torch.load(path, weights_only=True)["state_dict"].values()


def test_without_the_callback_it_trains_but_never_shows_the_answer():
    plain = PlainLoop(AVERAGED).run(2)
    module = fit(new_trainer(2, bilevel=False), Regression(AVERAGED))
    assert_equal(module, plain.iterates[-1])
    assert_equal(module.validated[-1], plain.iterates[-1])


def test_validation_scores_the_answer_even_between_micro_batches():
    plain = PlainLoop(AVERAGED, accumulate=2).run(1)
    trainer = new_trainer(1, val_check_interval=1, accumulate_grad_batches=2)
    module = fit(trainer, Regression(AVERAGED))
    first, second = plain.answers
    assert_equal(module.validated, [weights(new_model()), first, first, second])


@pytest.mark.parametrize("save_weights_only", [False, True])
@pytest.mark.parametrize("when", [None, False], ids=["epoch's end", "validation's end"])
def test_the_best_checkpoint_holds_the_weights_that_were_scored(save_weights_only, when):
    best = ModelCheckpoint(
        monitor="score", save_weights_only=save_weights_only, save_on_train_epoch_end=when
    )
    trainer = new_trainer(9, best, EarlyStopping("score", patience=1), enable_checkpointing=True)
    module = fit(trainer, Regression(AVERAGED, scores=[2.0, 1.0, 3.0]))
    answers = PlainLoop(AVERAGED).run(3).epoch_answers
    assert_equal(module.validated, answers)
    assert_equal(module, answers[2])
    assert_equal(saved_weights(best.best_model_path), answers[1])

    module.scores = None
    [result] = trainer.validate(module, loader(VALID_X, VALID_Y), "best", verbose=False)
    assert result["score"] == pytest.approx(score(answers[1]))
    assert_equal(module, answers[1])


def test_a_checkpoint_with_no_validation_before_it_holds_the_answer():
    every = ModelCheckpoint(
        ".", "{step}", every_n_train_steps=1, save_top_k=-1, save_weights_only=True
    )
    new_trainer(1, every, enable_checkpointing=True).fit(Regression(AVERAGED), loader())
    for step, answer in enumerate(PlainLoop(AVERAGED).run(1).answers, 1):
        assert_equal(saved_weights(f"step={step}.ckpt"), answer)


def test_reading_or_copying_the_module_in_mid_run_changes_nothing():
    def copy_it(trainer, module, *_):
        copy.deepcopy(module).state_dict()
        assert trainer.optimizers[0].training

    meddler = LambdaCallback(
        on_before_backward=lambda _, module, loss: module.state_dict(), on_train_epoch_end=copy_it
    )
    module = fit(new_trainer(1, meddler, limit_val_batches=0), Regression(AVERAGED))
    assert_equal(module, PlainLoop(AVERAGED).run(1).answer)
    assert not module._state_dict_pre_hooks


@each_method()
@pytest.mark.parametrize("training", [False, True], ids=["eval mode", "train mode"])
def test_resuming_is_exact(method, training):
    last = ModelCheckpoint(".")
    fit(new_trainer(1, last, bilevel=not training, enable_checkpointing=True), Regression(method))
    [saved] = torch.load(last.best_model_path, weights_only=True)["optimizer_states"]
    assert saved["param_groups"][0]["training"] == training
    module = fit(new_trainer(2), Regression(method), ckpt_path=last.best_model_path)
    assert_equal(module, PlainLoop(method).run(2).answer)


def test_resuming_with_no_step_left_leaves_the_answer():
    first = new_trainer(1, bilevel=False)
    fit(first, Regression(AVERAGED))
    first.save_checkpoint("done.ckpt")
    module = Regression(AVERAGED)
    new_trainer(1).fit(module, loader(), ckpt_path="done.ckpt")
    assert_equal(module, PlainLoop(AVERAGED).run(1).answer)


def test_a_second_fit_with_a_new_optimizer_starts_from_the_answer():
    trainer = new_trainer(1)
    module = fit(trainer, Regression(AVERAGED))
    plain = PlainLoop(AVERAGED, model=copy.deepcopy(module.net)).run(1)
    trainer.fit_loop.max_epochs = 2
    assert_equal(fit(trainer, module), plain.answer)


def test_a_second_fit_with_the_same_optimizer_continues():
    module, trainer = Regression(AVERAGED), new_trainer(1)
    opt = module.configure_optimizers()
    module.configure_optimizers = lambda: opt
    fit(trainer, module)
    trainer.fit_loop.max_epochs = 2
    assert_equal(fit(trainer, module), PlainLoop(AVERAGED).run(2).answer)


def test_a_failed_fit_leaves_the_answer_and_later_weights_alone():
    x = X.clone()
    x[-1] = torch.nan
    module, trainer = Regression(AVERAGED), new_trainer(1)
    with pytest.raises(FloatingPointError):
        trainer.fit(module, loader(x))
    assert_equal(module, PlainLoop(AVERAGED).run(1).answers[2])
    assert not module._state_dict_pre_hooks
    module.net.load_state_dict(new_model().state_dict())
    trainer.validate(module, loader(VALID_X, VALID_Y), verbose=False)
    assert_equal(module, weights(new_model()))


def test_the_search_for_a_learning_rate_leaves_no_trace():
    module, trainer = Regression(AVERAGED), new_trainer(1)
    Tuner(trainer).lr_find(module, loader(), min_lr=0.01, num_training=3, update_attr=False)
    assert_equal(module, weights(new_model()))
    assert_equal(fit(trainer, module), PlainLoop(AVERAGED).run(1).answer)


def test_a_scheduler_that_warms_up_from_zero():
    def warm_up(opt):
        return torch.optim.lr_scheduler.LambdaLR(opt, lambda step: min(step / 3, 1))

    class Scheduled(Regression):
        def configure_optimizers(self):
            opt = super().configure_optimizers()
            return [opt], [{"scheduler": warm_up(opt), "interval": "step"}]

    module = fit(new_trainer(2), Scheduled(AVERAGED))
    assert_equal(module, PlainLoop(AVERAGED, scheduler=warm_up).run(2).answer)


def test_a_skipped_batch_is_no_step():
    class Skipping(Regression):
        def training_step(self, batch):
            return None if torch.equal(batch[0], X[-8:]) else super().training_step(batch)

        def configure_optimizers(self):
            return AVERAGED(self.parameters())

    module, expected = Skipping(AVERAGED), Skipping(AVERAGED)
    trainer = new_trainer(1)
    trainer.fit(module, loader())
    new_trainer(1).fit(expected, loader(X[:-8], Y[:-8]))
    assert trainer.optimizers[0].param_groups[0]["step"] == 3
    assert_equal(module, weights(expected))


@each_method()
def test_mixed_bfloat16(method):
    class Mixed(Regression):
        def training_step(self, batch):
            return mse_loss(self.net(batch[0]).float(), batch[1])

    module = fit(new_trainer(1, precision="bf16-mixed"), Mixed(method))
    assert_equal(module, PlainLoop(method, autocast=torch.bfloat16).run(1).answer)


def test_true_bfloat16():
    module = fit(new_trainer(2, precision="bf16-true"), Regression(AVERAGED))
    assert_equal(module, PlainLoop(AVERAGED, model=new_model(torch.bfloat16)).run(2).answer)


def test_steps_that_the_scaler_skips_are_not_counted():
    precision = half_precision()
    precision.scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
    trainer = new_trainer(3, plugins=precision)
    plain = PlainLoop(AVERAGED, autocast=torch.float16)
    plain.scaler = copy.deepcopy(precision.scaler)
    assert_equal(fit(trainer, Regression(AVERAGED)), plain.run(3).answer)
    assert 0 < trainer.optimizers[0].param_groups[0]["step"] < 12


@pytest.mark.parametrize("half", [False, True], ids=["closure", "scaler"])
def test_diagnostics_reach_the_logger_with_the_whole_steps_loss(half):
    logger = TensorBoardLogger("logs", default_hp_metric=False)
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": CLIP, "log_every_n_steps": 2}
    plugins = half_precision() if half else None
    fit(new_trainer(3, logger=logger, plugins=plugins, **options), Regression(DUAL_AVERAGING))
    plain = PlainLoop(DUAL_AVERAGING, 2, CLIP, torch.float16 if half else None).run(3)
    curves = read_events(logger.log_dir)
    for tag in {"inner/loss", *plain.reports[-1]}:
        values = plain.losses if tag == "inner/loss" else [each[tag] for each in plain.reports]
        assert curves[tag] == [(step, pytest.approx(values[step])) for step in (1, 3, 5)]


def test_diagnostics_can_be_turned_off():
    logger = TensorBoardLogger("logs", default_hp_metric=False)
    quiet = BilevelCallback(log_diagnostics=False)
    trainer = new_trainer(1, quiet, bilevel=False, logger=logger, log_every_n_steps=1)
    fit(trainer, Regression(AVERAGED))
    assert read_events(logger.log_dir).keys() == {"score", "epoch"}


@each_method(lambda method: method.needs_closure)
@pytest.mark.parametrize("half", [False, True], ids=["accumulation", "scaler"])
def test_without_the_callback_the_optimizer_itself_refuses(method, half):
    options = {"plugins": half_precision()} if half else {"accumulate_grad_batches": 2}
    module = Regression(method)
    with pytest.raises((TypeError, RuntimeError), match="closure"):
        fit(new_trainer(2, bilevel=False, **options), module)
    assert_equal(module, weights(new_model()))


def test_accumulation_that_starts_in_mid_run_is_refused():
    method = Method("ProxLinear")
    module = Regression(method)
    with pytest.raises(ValueError, match="only the last micro-batch"):
        fit(new_trainer(2, GradientAccumulationScheduler({1: 2})), module)
    assert_equal(module, PlainLoop(method).run(1).answer)


def test_another_optimizer_is_left_alone_with_a_warning():
    module, expected = Regression(None), Regression(None)
    for each in (module, expected):
        each.configure_optimizers = lambda each=each: torch.optim.Adam(each.parameters())
    with pytest.warns(UserWarning, match="no torch_bilevel optimizer"):
        fit(new_trainer(1), module)
    assert_equal(module, weights(fit(new_trainer(1, bilevel=False), expected)))


def test_with_only_the_older_package_installed(monkeypatch):
    older = pytest.importorskip("pytorch_lightning")

    class Older(older.LightningModule):
        training_step = Regression.training_step
        configure_optimizers = Regression.configure_optimizers

    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "lightning.pytorch", None)
        names = runpy.run_path(sys.modules[BilevelCallback.__module__].__file__)
    callback = names["BilevelCallback"]()
    assert isinstance(callback, older.Callback)
    module = Older()
    module.net, module.method = new_model(), AVERAGED
    trainer = older.Trainer(max_epochs=1, accelerator="cpu", logger=False, callbacks=[callback])
    trainer.fit(module, loader())
    assert_equal(module, PlainLoop(AVERAGED).run(1).answer)


class Manual(lightning.LightningModule):
    """Two models, of which the second gives ``ProxLinear`` its residuals."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.first, self.second = new_model(), new_model()

    def configure_optimizers(self):
        return AVERAGED(self.first.parameters()), tb.ProxLinear(self.second.parameters())

    def training_step(self, batch):
        self.take_steps(*self.optimizers(), *batch)

    def take_steps(self, first, second, x, y):
        first.step(lambda: mse_loss(self.first(x), y), outer_closure=lambda: penalty(self.first))
        second.step(lambda: self.second(x) - y)
        with first.solution():
            assert not first.training


def test_manual_optimization_with_two_optimizers():
    module, expected = Manual(), Manual()
    logger = TensorBoardLogger("logs")
    new_trainer(1, logger=logger, log_every_n_steps=8).fit(module, loader())
    optimizers = expected.configure_optimizers()
    for batch in loader():
        expected.take_steps(*optimizers, *batch)
    assert_equal(module.first, PlainLoop(AVERAGED).run(1).answer)
    assert_equal(module.second, weights(expected.second))
    [(_, logged)] = read_events(logger.log_dir)["optimizer_1/inner/loss"]
    assert logged == pytest.approx(optimizers[1].diagnostics()["inner/loss"])


def test_an_outer_closure_set_through_lightnings_wrapper_is_kept():
    class Late(Regression):
        def configure_optimizers(self):
            return AVERAGED(self.parameters())

        def on_train_start(self):
            self.optimizers().outer_closure = lambda: penalty(self.net)

    assert_equal(fit(new_trainer(1), Late(AVERAGED)), PlainLoop(AVERAGED).run(1).answer)


class Words(lightning.LightningModule):
    def __init__(self, lazy):
        super().__init__()
        self.net, self.lazy, self.scores = tb.SparseLinear(40, 3), lazy, []

    def training_step(self, batch):
        return mse_loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        if not self.trainer.sanity_checking:
            self.scores.append(self.training_step(batch).item())

    def configure_optimizers(self):
        opt = tb.IRDA(self.parameters(), lr=0.5, regularizer=tb.L1(), outer_weight=0.02)
        if self.lazy:
            opt.enable_lazy(self)
        return opt


def fit_words(module, epochs, *callbacks, resume=None, **options):
    rows = torch.rand(32, 40, generator=torch.Generator().manual_seed(0))
    data = tb.SparseDataset(rows * (rows > 0.93), Y)
    batches = DataLoader(data, batch_size=4, collate_fn=tb.sparse_collate)
    options |= {"accumulate_grad_batches": 2, "gradient_clip_val": 0.3}
    trainer = new_trainer(epochs, *callbacks, **options)
    trainer.fit(module, batches, batches, ckpt_path=resume)
    return module


@pytest.mark.parametrize("bilevel", [True, False], ids=["callback", "no callback"])
def test_lazy_rows_validate_save_and_resume_as_eager_ones(bilevel):
    eager = fit_words(Words(lazy=False), 2)
    assert 0 < eager.net.weight.count_nonzero() < 120
    stale = []
    spy = LambdaCallback(
        on_train_batch_end=lambda trainer, *_: stale.extend(
            each.stale for each in trainer.optimizers[0].deferred.values()
        )
    )
    last = ModelCheckpoint(".")
    first = fit_words(Words(lazy=True), 1, last, spy, bilevel=bilevel, enable_checkpointing=True)
    assert any(stale)
    second = fit_words(Words(lazy=True), 2, resume=last.best_model_path, bilevel=bilevel)
    assert first.scores + second.scores == pytest.approx(eager.scores)
    torch.testing.assert_close(second.state_dict(), eager.state_dict())


def test_lazy_rows_end_up_to_date_and_survive_a_second_fit():
    lazy, eager = Words(lazy=True), Words(lazy=False)
    for _ in range(2):
        for module in (lazy, eager):
            fit_words(module, 1, limit_val_batches=0)
        torch.testing.assert_close(weights(lazy), weights(eager))


@pytest.mark.parametrize("method", [AVERAGED, DUAL_AVERAGING], ids=str)
def test_a_tuner_that_saves_and_then_trains_without_callbacks(method):
    class Finder(LearningRateFinder):
        def on_fit_start(self, *_):
            pass

        def on_train_epoch_start(self, trainer, module):
            if self.optimal_lr is None:
                self.lr_find(trainer, module)

    finder = Finder(min_lr=1e-3, max_lr=0.1, num_training_steps=3, update_attr=False)
    module = fit(new_trainer(3, finder), Regression(method))
    assert len(finder.optimal_lr.results["loss"]) >= 2
    assert score(weights(module)) < score(weights(new_model()))


def test_a_callback_that_saves_the_live_groups_resumes_exactly():
    class Keeper(BaseFinetuning):
        def freeze_before_training(self, module):
            pass

        def finetune_function(self, *_):
            pass

    first = new_trainer(1, Keeper())
    fit(first, Regression(AVERAGED))
    first.save_checkpoint("run.ckpt")
    assert torch.load("run.ckpt", weights_only=True)["callbacks"]
    module = fit(new_trainer(2, Keeper()), Regression(AVERAGED), ckpt_path="run.ckpt")
    assert_equal(module, PlainLoop(AVERAGED).run(2).answer)


@pytest.mark.parametrize("method", [AVERAGED, DUAL_AVERAGING], ids=str)
def test_lottery_ticket_pruning_ends_with_its_zeros(method):
    class NoOuterClosure(Regression):  # which would read the masked weight of the last forward
        def configure_optimizers(self):
            return method(self.net.parameters(), regularizer=None)

    pruning = ModelPruning("l1_unstructured", parameter_names=["weight"], amount=0.5)
    module = fit(new_trainer(2, pruning), NoOuterClosure(method))
    assert module.net.weight.count_nonzero() <= 3


def test_fabric_is_told_to_run_the_backward_pass_and_then_works():
    fabric, model = lightning.Fabric(accelerator="cpu", precision="bf16-mixed"), new_model()
    model, opt = fabric.setup(model, tb.IRSMD(model.parameters(), outer_weight=1.0))
    start = weights(model)

    def size():
        return model(X).square().mean()

    for closures in ((size, None), (None, size)):
        with pytest.raises(RuntimeError, match=r"fabric\.backward\(loss\) inside the .*closure"):
            opt.optimizer.step(*closures)
    assert_equal(model, start)
    opt.outer_closure = lambda: fabric.backward(size())
    opt.step()
    assert not torch.equal(model.weight, start[0])
