"""Magnitude pruning, as hooks that run after each step of a torch optimizer."""

import copy

import torch
from torch.utils.flop_counter import FlopCounterMode

RAMP_START, RAMP_END, INTERVAL = 0.1, 0.7, 10
ONE_SHOT = 0.3
# Torch-Pruning takes a share of channels, which is found by bisection. It may end with a few more
# multiply-adds than its rival.
CUTS, BISECTIONS, SLACK = 3, 6, 1.02


def adamw(params, lr, after_step=None):
    optimizer = torch.optim.AdamW(params, lr, fused=True)
    if after_step:
        optimizer.register_step_post_hook(after_step)
    return optimizer


class Masking:
    """Keeps the weights at zero where ``self.masks``, which a subclass chooses, is false."""

    def __init__(self, weights, steps):
        self.weights = [w for w in weights if w.dim() > 1]
        self.steps, self.step, self.masks = steps, 0, {}

    @torch.no_grad()
    def __call__(self, *_):
        self.step += 1
        self.apply()
        if masks := self.choose():
            self.masks = masks
            self.apply()

    def apply(self):
        for weight, mask in self.masks.items():
            weight.mul_(mask)


class GradualPruning(Masking):
    """One global magnitude mask, on Zhu and Gupta's cubic ramp."""

    def __init__(self, weights, steps, sparsity):
        super().__init__(weights, steps)
        self.sparsity = sparsity

    def choose(self):
        start, end = round(RAMP_START * self.steps), round(RAMP_END * self.steps)
        if not start < self.step <= end or (end - self.step) % INTERVAL:
            return None
        share = self.sparsity * (1 - ((end - self.step) / (end - start)) ** 3)
        sizes = torch.cat([w.abs().flatten() for w in self.weights])
        threshold = sizes.kthvalue(max(1, round(share * len(sizes)))).values
        return {w: (w.abs() > threshold).to(w.dtype) for w in self.weights}


class TwoOfFour(Masking):
    """The two largest of each four inputs, chosen once."""

    def choose(self):
        if self.step != round(ONE_SHOT * self.steps):
            return None
        masks = {}
        for w in (w for w in self.weights if w.shape[1] % 4 == 0):
            fours = w.abs().unflatten(1, (-1, 4))
            masks[w] = torch.zeros_like(fours).scatter(2, fours.topk(2, 2).indices, 1).flatten(1, 2)
        return masks


def multiply_adds(model, example):
    """As torch counts them, so that neither contender's own count is trusted."""
    was_training = model.training
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        model.eval()(example)
    model.train(was_training)
    return counter.get_total_flops() // 2


class ChannelPruning:
    """Torch-Pruning's group magnitude, ranked over all layers, with widths rounded to 8.

    It cuts a few times early in the run, until ``flops`` of the multiply-adds is left. Adam's
    moments are cut alike.
    """

    def __init__(self, model, example, steps, flops, options):
        """``options(model, ratio)`` gives the pruner's further arguments."""
        self.model, self.example, self.options, self.step = model, example, options, 0
        dense = multiply_adds(model, example)
        self.due = {
            round(ONE_SHOT * steps * cut / CUTS): SLACK * dense * flops ** (cut / CUTS)
            for cut in range(1, CUTS + 1)
        }

    def cut(self, model, ratio):
        import torch_pruning as tp

        model.requires_grad_()  # its trace would miss a frozen layer
        importance = tp.importance.GroupMagnitudeImportance(p=2)
        options = {"global_pruning": True, "round_to": 8, **self.options(model, ratio)}
        tp.pruner.BasePruner(model, self.example, importance, pruning_ratio=ratio, **options).step()
        return model.train()

    def __call__(self, optimizer, *_):
        self.step += 1
        if self.step not in self.due:
            return
        low, high = 0.0, 0.64
        for _ in range(BISECTIONS):
            trial = self.cut(copy.deepcopy(self.model), middle := (low + high) / 2)
            is_enough = multiply_adds(trial, self.example) <= self.due[self.step]
            low, high = (low, middle) if is_enough else (middle, high)
        # Torch-Pruning cuts gradients too. Filled with positions, they show what it has kept.
        trained = {name: p for name, p in self.model.named_parameters() if p in optimizer.state}
        for p in trained.values():
            p.grad = torch.arange(p.numel(), dtype=torch.int32).view(p.dtype).view(p.shape)
        self.cut(self.model, high)
        optimizer.param_groups[0]["params"] = list(self.model.parameters())
        states = {name: optimizer.state.pop(p) for name, p in trained.items()}
        for name, p in self.model.named_parameters():
            p.requires_grad_(name in states)
            if state := states.get(name):
                kept = p.grad.view(torch.int32)
                for moment in ("exp_avg", "exp_avg_sq"):
                    state[moment] = torch.empty_like(p).copy_(state[moment].flatten()[kept])
                optimizer.state[p] = state
