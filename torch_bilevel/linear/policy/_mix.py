"""Let held-out rows choose the outer objective's mix, and then how few weights will do.

Where the evidence is spread over many rare features, ``h`` should be mostly the squared norm; where
a few decide, mostly ‖w‖₁. Short trials on the folds choose, the path runs until its score levels
off, and thinning takes it back to few weights.
"""

from dataclasses import replace

from torch_bilevel.linear.kernels import Problem, Targets
from torch_bilevel.linear.policy._measures import Measure
from torch_bilevel.linear.policy._path import Path, follow_to_the_end
from torch_bilevel.linear.policy._progress import Progress
from torch_bilevel.linear.policy._settings import Settings
from torch_bilevel.linear.policy._thinning import Shortlist, thin
from torch_bilevel.linear.policy._training import Trainer
from torch_bilevel.linear.policy._walk import Walk, held_out_scores

_PRICE_OF_DOUBLING = 0.0005
_MORE_L2 = 6.0  # from one trial to the next
_MOST_TRIALS = 4
_LEVEL_EPOCHS, _LEVEL_GAIN = 2, 0.001  # a score that gains less than this in so many is level
# Few rows make few steps an epoch, so a run goes on until it has met this many.
_LEAST_ROWS_MET, _LEAST_EPOCHS, _MOST_EPOCHS_FOR_THAT = 8000, 4, 20
_LEAST_TRUSTED_ROWS = 200  # fewer cannot tell two mixes apart
# A few rows of each class cannot show which features to drop, and the test texts need them all.
_FEW_ROWS, _FEW_ROWS_A_CLASS = 2000, 32
_FEW_ROWS_EPOCHS, _FEW_ROWS_L1 = 20, 1 / 75  # of the usual weight of ‖w‖₁
_FEW_ROWS_L2 = 200.0
_FEW_ROWS_LR, _FEW_ROWS_INTERCEPT_LR = 0.6, 0.25  # long steps would leave the last rows' mark


def _least_epochs(n_rows: int) -> int:
    return min(_MOST_EPOCHS_FOR_THAT, max(_LEAST_EPOCHS, _LEAST_ROWS_MET // n_rows))


def trial(trainer: Trainer, problem: Problem, measure: Measure) -> float:
    """The held-out score after a few epochs."""
    trainer.start(problem, judges_only=True)
    for _ in range(_least_epochs(trainer.n_rows) - 1):
        trainer.epoch()
    return measure(held_out_scores(trainer))[1]


def choose_mix(trainer: Trainer, problem: Problem, measure: Measure) -> Problem:
    """Raise ``l2`` from the problem's for as long as that scores better."""
    if measure.n_rows < _LEAST_TRUSTED_ROWS:
        return problem
    best = trial(trainer, problem, measure)
    for _ in range(_MOST_TRIALS - 1):
        rival = replace(problem, l2=problem.l2 * _MORE_L2)
        score = trial(trainer, rival, measure)
        if not score > best:
            break
        problem, best = rival, score
    return problem


def are_few(n_rows: int, n_comparable: int, targets: Targets) -> bool:
    """Whether the rows are too few to choose by. ``n_comparable`` of them can be held out."""
    is_thin = n_rows <= _FEW_ROWS_A_CLASS * targets.n_classes
    return is_thin and n_comparable <= _FEW_ROWS and not targets.multilabel


def keep_nearly_all(
    trainer: Trainer,
    problem: Problem,
    measure: Measure | None,
    settings: Settings,
    progress: Progress,
) -> Path:
    """A run on little but the squared norm, as a dense SVM has. Held-out rows only watch."""
    weaker = _FEW_ROWS_L1 if settings.strength == "auto" else 1.0
    problem = replace(
        problem,
        strength=problem.strength * weaker,
        l2=problem.l2 * _FEW_ROWS_L2,
        lr=problem.lr * _FEW_ROWS_LR,
        intercept_lr=problem.intercept_lr * _FEW_ROWS_INTERCEPT_LR,
    )
    epochs, trim = min(settings.epochs, _FEW_ROWS_EPOCHS), settings.max_nonzero is None
    walk = Walk(trainer, problem, measure, epochs, progress, trim)
    return follow_to_the_end(walk, settings.max_nonzero)


def grow_and_thin(
    trainer: Trainer,
    problem: Problem,
    measure: Measure,
    epochs: int,
    max_nonzero: int | None,
    progress: Progress,
) -> Path:
    walk = Walk(trainer, problem, measure, epochs, progress)
    shortlist = Shortlist(_PRICE_OF_DOUBLING, trainer.n_rows)
    # Half of the epochs are kept back for dropping weights, unless there is only one.
    _until_level(walk, shortlist, max(1, epochs // 2), max_nonzero if epochs == 1 else None)
    if (
        max_nonzero is not None
        and max(shortlist.choice.size, walk.records[-1].nonzero) > max_nonzero
    ):
        _until_level(walk, shortlist, walk.epochs_left, max_nonzero)
    return Path(walk, thin(walk, shortlist))


def _until_level(walk: Walk, shortlist: Shortlist, epochs: int, max_nonzero: int | None) -> None:
    """Train until the score stops rising. The points within the limit make a new shortlist."""
    least, scores = _least_epochs(walk.trainer.n_rows), []
    for _ in range(epochs):
        point = walk.advance(max_nonzero)
        walk.publish()
        if point.size > (max_nonzero or point.size):
            continue
        scores.append(point.score)
        if len(scores) <= least:  # An early lead is luck, and the longer run the safer model.
            shortlist.clear()
        shortlist.offer(point)
        if len(scores) >= least and max(scores) - max(scores[:-_LEVEL_EPOCHS]) < _LEVEL_GAIN:
            break
