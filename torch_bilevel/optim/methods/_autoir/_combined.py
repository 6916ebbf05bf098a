"""Two levels that share a forward pass, kept apart until the step that uses them."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_bilevel.optim.core import Closure, Gradients, has_graph


@dataclass
class Combined:
    """The values that ``combine`` was given since the last step, and the gradients of ``h``."""

    losses: list[Tensor] = field(default_factory=list)
    outer_values: list[Tensor | float] = field(default_factory=list)
    gradients: Gradients = field(default_factory=dict)

    def add(self, f: Tensor, h: Tensor | float, params: list[Tensor]) -> None:
        for name, value in (("f", f), ("h", torch.as_tensor(h))):
            if not isinstance(value, Tensor) or value.numel() != 1:
                raise TypeError(f"combine takes {name} as a tensor of one value, got {value!r}")
        if isinstance(h, Tensor) and has_graph(h):
            found = torch.autograd.grad(h, params, retain_graph=True, allow_unused=True)
            for p, gradient in zip(params, found, strict=True):
                if gradient is not None:
                    self.gradients[p] = gradient + self.gradients.get(p, 0)
        self.losses.append(f.detach())
        self.outer_values.append(h.detach() if isinstance(h, Tensor) else h)

    @property
    def loss(self) -> Tensor:
        return torch.stack(self.losses).mean()

    def outer_closure(self, other: Closure | None) -> Closure | None:
        """A closure with the mean value and gradient of ``h``, or the other if ``h`` had none."""
        if not self.gradients:
            return other
        if other is not None:
            raise ValueError("give the outer objective to combine() or as a closure, and not both")

        def linear() -> Tensor:
            terms = [((p - p.detach()) * g).sum() for p, g in self.gradients.items()]
            return (torch.stack(terms).sum() + sum(self.outer_values)) / len(self.losses)

        return linear
