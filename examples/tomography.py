"""A CT image from too few X-rays: of all that fit them, the one with the least total variation.

A few projections give fewer equations than there are pixels, so many images match them exactly.
The inner loss is the misfit, and ``NonNegative`` keeps the densities physical. The image of least
norm is streaked. The image of least total variation, which has the fewest edges, is the true one.

``TotalVariation`` has an exact prox along one axis only. The variation along both is therefore an
ordinary function here, which ``solve`` takes as its outer closure.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torch_bilevel as tb

# The density that each adds, its centre and its half-axes, in an image that spans -1 to 1.
ELLIPSES = [
    (1.0, 0.0, 0.0, 0.9, 0.75),
    (-0.6, 0.0, 0.0, 0.75, 0.6),
    (0.4, -0.3, 0.15, 0.25, 0.25),
    (-0.4, 0.3, -0.2, 0.3, 0.15),
]


def phantom(side):
    """A slice through a head: a skull, soft tissue, a growth and a cavity."""
    grid = torch.linspace(-1, 1, side, dtype=torch.float64)
    image = grid.new_zeros(side, side)
    for density, row, column, height, width in ELLIPSES:
        image[torch.hypot((grid[:, None] - row) / height, (grid - column) / width) <= 1] += density
    return image


def scanner(side, angles):
    """The matrix that takes a flattened image to its projections, with a row for each ray."""
    grid = torch.arange(side, dtype=torch.float64) - (side - 1) / 2
    down, across = torch.cartesian_prod(grid, grid).T
    detectors = torch.arange(-side, side + 1)[:, None]
    views = []
    for view in range(angles):
        angle = math.pi * (view + 0.5) / angles
        shadows = down * math.cos(angle) + across * math.sin(angle)
        # Each pixel is shared between the two detectors that its shadow falls between.
        rays = (1 - (shadows - detectors).abs()).relu()
        views.append(rays[rays.sum(1) > 1])
    return torch.cat(views)


def total_variation(image):
    return image.diff(dim=0).abs().sum() + image.diff(dim=1).abs().sum()


def reconstruct(rays, measured, outer, max_steps):
    """The non-negative image with the least ``outer`` among those that fit the measurements."""
    side = math.isqrt(rays.shape[1])
    image = rays.new_zeros(side, side, requires_grad=True)
    opt = tb.AutoIR([image], constraint=tb.NonNegative())
    result = opt.solve(
        lambda: (rays @ image.flatten() - measured).square().mean(),
        lambda: outer(image),
        max_steps=max_steps,
    )
    return image.detach(), result


def plot(images, path):
    figure = Figure(figsize=(9, 3.3), dpi=100, layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(name)
        axes.set_axis_off()
    figure.savefig(path)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=32, help="the side of the image, in pixels")
    parser.add_argument("--angles", type=int, default=8, help="the number of projections")
    parser.add_argument("--steps", type=int, default=5000, help="at most, for each image")
    parser.add_argument("--out", type=Path, default=Path("runs/tomography"))
    args = parser.parse_args(argv)

    truth, rays = phantom(args.size), scanner(args.size, args.angles)
    measured = rays @ truth.flatten()
    print(f"{len(rays)} rays for {truth.numel()} pixels")

    images, errors = {"truth": truth}, {}
    for name, outer in {"least norm": tb.L2(), "least total variation": total_variation}.items():
        images[name], result = reconstruct(rays, measured, outer, args.steps)
        errors[name] = float((images[name] - truth).norm() / truth.norm())
        ending = "converged" if result.converged else "not converged"
        print(f"{name:>21}: {errors[name]:.2%} from the truth, {ending} at step {result.steps:,}")

    args.out.mkdir(parents=True, exist_ok=True)
    plot(images, args.out / "tomography.png")
    print(f"wrote {args.out / 'tomography.png'}")
    return errors


if __name__ == "__main__":
    main()
