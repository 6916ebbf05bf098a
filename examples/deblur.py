"""Deblur a photograph whose blur kernel is seen only through noisy samples.

ISAD minimises ``TV(x) + ‖E[K] * x − blurred‖²/2``, where the total variation is the smooth loss and
the misfit is ``P``. The operator is matrix-free, so only the kernel is stored. A blur is nearly
singular, so the penalty is fixed. The same solve from one sample of the kernel is shown beside it.

The photograph is scikit-learn's ``china.jpg``, by danielbuechele on Flickr, under CC BY 2.0.
"""

import argparse
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from torch.nn import functional
from torchvision.transforms import v2

import torch_bilevel as tb

WIDTH = 11  # of the kernel
TV_WEIGHT, TV_ROUNDING = 4e-4, 0.02


class Misfit(tb.Regularizer):
    """Half the squared distance from the blurred photograph."""

    def __init__(self, observed):
        super().__init__()
        self.observed = observed

    def forward(self, y):
        return (y - self.observed).square().sum() / 2

    def prox(self, y, weight):
        return (y + weight * self.observed) / (1 + weight)


def convolve(kernel, image):
    """Linear in each argument, with the mirrored edges of torchvision's blur."""
    padded = functional.pad(image, [WIDTH // 2] * 4, mode="reflect")
    size = [-(-side // 16) * 16 for side in padded.shape[-2:]]  # which the FFT is quick at
    full = torch.fft.irfft2(torch.fft.rfft2(padded, size) * torch.fft.rfft2(kernel, size), size)
    return full[:, WIDTH - 1 : padded.shape[-2], WIDTH - 1 : padded.shape[-1]]


def total_variation(image):
    down, across = image.diff(dim=1)[:, :, 1:], image.diff(dim=2)[:, 1:]
    return TV_WEIGHT * (down.square() + across.square() + TV_ROUNDING**2).sqrt().sum()


def deblur(blurred, kernels, steps, rule):
    image = blurred.clone().requires_grad_()
    opt = tb.ISAD(
        [image],
        lr=TV_ROUNDING / (8 * TV_WEIGHT),  # one over the greatest curvature of the variation
        operator=kernels,
        matvec=convolve,
        regularizer=Misfit(blurred),
        penalty_rule=rule,
    )
    for _ in range(steps):
        opt.step(lambda: total_variation(image))
    return image.detach(), int(opt.diagnostics()["operator/samples"])


def psnr(image, sharp):
    return float(-10 * (image.clamp(0, 1) - sharp).square().mean().log10())


def peak_megabytes():
    if sys.platform == "win32":
        return float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def plot(images, scores, path):
    figure = Figure(figsize=(10, 2.8), dpi=100, layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image.clamp(0, 1).permute(1, 2, 0))
        axes.set_title(f"{name}, {scores[name]:.1f} dB" if name in scores else name, fontsize=11)
        axes.set_axis_off()
    figure.savefig(path)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=256, help="the side of the image, in pixels")
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--kernel-noise", type=float, default=0.008, help="in each sampled entry")
    parser.add_argument("--penalty-rule", choices=["fixed", "bounded"], default="fixed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/deblur"))
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    after_imports = peak_megabytes()

    prepare = [v2.ToImage(), v2.Resize(args.size), v2.CenterCrop(args.size)]
    prepare += [v2.ToDtype(torch.float32, scale=True), v2.ToPureTensor()]
    sharp = v2.Compose(prepare)(load_sample_image("china.jpg").copy())
    lens = v2.GaussianBlur(WIDTH, sigma=1.5)
    blurred = v2.GaussianNoise(sigma=0.005, clip=False)(lens(sharp))

    point = functional.pad(torch.ones(1, 1, 1), [WIDTH] * 4)
    kernel = v2.CenterCrop(WIDTH)(lens(point))[0]

    def photograph_a_point():
        noise = args.kernel_noise * torch.randn_like(kernel)
        return kernel + noise - noise.mean()  # a lens keeps the total light

    from_one, _ = deblur(blurred, photograph_a_point(), args.steps, "fixed")
    from_many, samples = deblur(blurred, photograph_a_point, args.steps, args.penalty_rule)
    images = {"blurred": blurred, "one sample": from_one, f"{samples} samples": from_many}
    scores = {name: psnr(image, sharp) for name, image in images.items()}
    for name, score in scores.items():
        print(f"{name:>12}: {score:.2f} dB")
    print(f"peak memory above the imports: {peak_megabytes() - after_imports:.0f} MB")

    args.out.mkdir(parents=True, exist_ok=True)
    plot({"original": sharp, **images}, scores, args.out / "deblur.png")
    print(f"wrote {args.out / 'deblur.png'}")
    return scores


if __name__ == "__main__":
    main()
