"""What AutoIR says when it has not done what was asked, each time with a way out."""

from torch_bilevel.optim.methods._autoir._averaged import Schedule
from torch_bilevel.optim.methods._autoir._progress import Progress

_RESCALE = (
    "optimise z = x * scale, with a scale for each weight that evens out the gradients, and write "
    "both levels in terms of x = z / scale. Normalising the data alone would change the answer"
)


def shortfall(progress: Progress, tolerance: float, max_loss: float | None) -> str | None:
    """Why more steps will not bring the answer within the tolerance, if that is known."""
    path, schedule = progress.path, progress.schedule
    if progress.misses_budget and path is not None:
        way_out = "rescale the weights" if path.eps < 1e-10 else "use float64"
        return (
            f"max_loss={max_loss:g} cannot be met: the least loss found is "
            f"{path.landmarks[0].loss:.6g}. "
            "Of the fits with that loss, the answer has the least outer objective. "
            f"Raise max_loss. If you know of a better fit, rounding has hidden it: {way_out}"
        )
    if progress.is_badly_scaled:
        way_out = (
            "Give it the loss on all the data, as in opt.solve(closure), which does not mind "
            "scales. If that is too much, "
            if schedule.noisy
            else "It could not learn the curvature, as happens with many weights or kinks, and "
            "with sharded, non-convex or half-precision problems. So "
        )
        return (
            "AutoIR may end far from the solution: the loss's gradient is about "
            f"{progress.spread:,.0f} times larger in one direction than in another, and its steps "
            f"here have one size. {way_out}{_RESCALE}"
        )
    if progress.misses_budget:
        return (
            f"max_loss={max_loss:g} has not been met in {schedule.steps:,} steps: the mean loss is "
            f"{schedule.mean_loss:.6g}. AutoIR goes on towards the best fit. Raise max_loss, or "
            "take more steps"
        )
    if progress.is_over and progress.uncertainty > tolerance:
        return (
            f"AutoIR has gone as far as rounding lets it, and its answer may be off by "
            f"{min(progress.uncertainty, 1):.0e} of its norm or more. Put the parameters and the "
            "data in float64. If they are, the loss may have no minimiser, as a logistic loss has "
            "none on separable data: give max_loss"
        )
    return None


def unfinished(steps: int, tolerance: float) -> str:
    return (
        f"AutoIR has not converged to {tolerance:g} in {steps:,} steps. The parameters hold its "
        "answer so far: call solve() again to go on, or raise max_steps or the tolerance"
    )


def unbounded(schedule: Schedule) -> str:
    cause = (
        "the outer objective seems to be unbounded below on the loss's minimisers"
        if schedule.outer_falls
        else "the loss seems to be unbounded below"
    )
    return (
        f"the parameters have grown to a norm of {schedule.size:.1e} and are still growing: "
        f"{cause}. Check its sign, or add a constraint or a regularizer"
    )


def no_gradient(level: str) -> str:
    return (
        f"the {level} closure gives no gradient, so AutoIR cannot minimise it. It must compute "
        "its value from the parameters with differentiable operations: look for detach(), "
        "item(), no_grad() or rounding"
    )
