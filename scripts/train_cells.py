"""Train the network that finds cells. It needs the dependency group `train`.

    python -m scripts.train_cells FOLDER

The network first learns from simulated cultures alone, and then from those and the annotated
images in the real data set qpi-vicar. That second stage is repeated without each image in turn,
for the benchmark. Every network goes to FOLDER, where finished stages are found again; the one
that saw all images also goes into the package.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import skimage
import torch
from scipy import ndimage
from torch import nn
from torch.nn import functional

from benchmarks.annotated import IMAGES, read_annotated
from benchmarks.common import real_data
from napari_sparse.methods.segmentation import network
from napari_sparse.methods.segmentation.network import DIAMETER, LEVELS, normalised
from napari_sparse.simulate.culture import clouds, culture, with_flaws

WIDTHS = 32, 48, 64, 64
SCENES, SIDE, CROP, BATCH = 770, 176, 96, 8
FIRST_STEPS, SECOND_STEPS = 5200, 800
KINDS = ["colonies"] * 4 + ["flat", "flat", "mixed", "mixed", "round", "yeast", "rods"]


class Net(nn.Module):
    """Gives the maps of `network.predict`, and the seams between cells, which aid learning."""

    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleDict({"out": nn.Conv2d(WIDTHS[0], 4 * 4, 3, padding=1)})
        for level, width in enumerate(WIDTHS):
            self.add(f"down{level}", *((WIDTHS[level - 1], width, 3) if level else (2, width, 6)))
            self.add(f"encode{level}", width, width, 3)
            if level < LEVELS - 1:
                self.add(f"up{level}", WIDTHS[level + 1], width, 3)
                self.add(f"decode{level}", width, width, 3)

    def add(self, name, before, after, side):
        stride = 2 if name.startswith("down") else 1
        convolution = nn.Conv2d(before, after, side, stride, (side - 1) // 2, bias=False)
        self.layers[name] = nn.Sequential(convolution, nn.BatchNorm2d(after), nn.ReLU(True))

    def forward(self, x):
        out = network.wiring(
            x,
            lambda name, x, stride=1: self.layers[name](x),
            lambda x: functional.interpolate(x, scale_factor=2),
        )
        return functional.pixel_shuffle(out.float().contiguous(), 2)

    def export(self, path):
        arrays = {}
        for name, layer in self.eval().layers.items():
            fused = layer if name == "out" else nn.utils.fuse_conv_bn_eval(layer[0], layer[1])
            arrays[name] = fused.weight.detach().permute(2, 3, 1, 0).half().numpy().copy()
            arrays[f"{name}_bias"] = fused.bias.detach().numpy()
        np.savez_compressed(path, **arrays)


def example(image, labels, diameter=None):
    """Return an image with what is to be learnt: inside, depth, log size and seams."""
    labels = skimage.measure.label(labels, connectivity=1)
    labels[np.bincount(labels.ravel())[labels] < 12] = 0
    depth, size = np.zeros((2, *labels.shape), np.float32)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if box:
            box = tuple(slice(max(each.start - 1, 0), each.stop + 1) for each in box)
            cell = labels[box] == number
            distance = ndimage.distance_transform_edt(cell)[cell]
            depth[box][cell] = distance / distance.max()
            size[box][cell] = np.log2((diameter or np.sqrt(4 * cell.sum() / np.pi)) / DIAMETER)
    lowest = ndimage.minimum_filter(np.where(labels, labels, labels.max() + 1), 3)
    seams = ndimage.maximum_filter(labels, 3) > lowest
    return torch.from_numpy(np.stack([image, labels > 0, depth, size, seams]).astype(np.float32))


def simulated(seed):
    """Return a culture at about the network's scale, or one magnified far more, or no cells."""
    rng, shape = np.random.default_rng([1, seed]), (SIDE, SIDE)
    kind, draw = KINDS[seed % len(KINDS)], rng.random()
    if draw < 0.06:
        image = clouds(rng, shape, rng.uniform(0, 3), rng.exponential(2))
        image = image.clip(rng.uniform(-4, 0.5))
        return example(normalised(image), np.zeros(shape, int))
    giant = draw < 0.18
    octaves = rng.uniform(1.3, 3.6) if giant else np.clip(rng.normal(0.05, 0.55), -1.5, 1.3)
    diameter = DIAMETER * 2**octaves
    cover = rng.uniform(0.1, 1.1 if diameter > 16 else 0.4)
    phase, labels = culture(shape, diameter, kind, cover=cover, seed=seed)
    # Some are as clean as the drawings with which people try a program.
    image = with_flaws(phase, min(diameter, 60), seed) if rng.random() < 0.93 else phase
    if giant:
        return example(image / max(0.7 * image.max(), 0.5), labels, diameter)
    return example(normalised(image), labels)


def annotated(folder, name):
    phase, labels = read_annotated(folder, name)
    labels[np.bincount(labels.ravel())[labels] < 30] = 0
    # Some masks leave a gap between cells that touch.
    closed = ndimage.binary_closing(labels > 0, iterations=2) | (labels > 0)
    return example(normalised(phase), skimage.segmentation.expand_labels(labels, 2) * closed)


def crop(rng, scene, zoom, centre):
    """Cut out a square that is turned, mirrored, stretched and bent, with another contrast."""
    turn, stretch = rng.uniform(0, 2 * np.pi), np.exp(rng.normal(0, 0.1))
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    matrix = matrix * [stretch * rng.choice([-1, 1]), 1 / stretch] / zoom
    knots = np.stack(np.meshgrid(*[np.linspace(-CROP / 2, CROP / 2, 6)] * 2), -1)
    knots = (knots + rng.normal(0, 1.2, knots.shape)) @ matrix.T + centre
    knots = torch.from_numpy((2 * knots / scene.shape[-1] - 1).astype(np.float32))
    grid = functional.interpolate(
        knots.permute(2, 0, 1)[None], CROP, mode="bilinear", align_corners=True
    ).permute(0, 2, 3, 1)
    cut = functional.grid_sample(scene[None], grid, "bilinear", "reflection", False)[0].numpy()
    image = cut[0] * np.exp(rng.normal(0, 0.25)) + rng.normal(0, 0.02)
    if rng.random() < 0.15:
        image = ndimage.gaussian_filter(image, rng.uniform(0.5, 1.2))
    cut[0] = image + rng.exponential(0.006) * rng.standard_normal(image.shape, np.float32)
    cut[3] += np.log2(zoom) * cut[1]
    return cut


def batch(rng, scenes, real):
    """Draw crops. With `real` images, most are of those, around a cell or anywhere."""
    crops = []
    for index in range(BATCH):
        if real and index < 5:
            shares = np.array([len(inside) for _, inside in real]) ** 0.6
            scene, inside = real[rng.choice(len(real), p=shares / shares.sum())]
            centre = inside[rng.integers(len(inside))] + rng.normal(0, 12, 2)
            centre = rng.uniform(0, scene.shape[-1], 2) if rng.random() < 0.1 else centre
            zoom = 2 ** rng.normal(-0.2, 0.35)
        else:
            scene = scenes[rng.integers(len(scenes))]
            centre, zoom = rng.uniform(0.2, 0.8, 2) * SIDE, 2 ** rng.normal(0, 0.12)
        crops.append(crop(rng, scene, zoom, centre))
    crops = np.stack(crops)
    images = torch.from_numpy(network.channels(crops[:, 0])).permute(0, 3, 1, 2)
    return images, torch.from_numpy(crops[:, 1:])


def loss(out, wanted):
    inside, depth, size, seams = wanted.unbind(1)
    entropy = functional.binary_cross_entropy_with_logits
    # Each cell counts about alike, and the depth in one far wider than a crop cannot be known.
    weight = torch.exp2(-size.clamp(-1, 3))
    misfit = functional.smooth_l1_loss(out[:, 2], size.clamp(max=2.5), reduction="none", beta=0.3)
    return (
        entropy(out[:, 0], inside)
        + 4 * entropy(out[:, 1], depth, weight)
        + 0.3 * (misfit * inside).mean()
        + entropy(out[:, 3], seams, weight)
    )


def train(net, scenes, real, steps, rate):
    rng = np.random.default_rng(steps)
    net.train().to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(net.parameters(), rate, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps, pct_start=0.08)
    recent = []
    for step in range(1, steps + 1):
        images, wanted = batch(rng, scenes, real)
        with torch.autocast("cpu", torch.bfloat16):
            out = net(images)
        value = loss(out, wanted)
        optimiser.zero_grad()
        value.backward()
        optimiser.step()
        schedule.step()
        recent.append(value.item())
        if step % 400 == 0:
            print(f"step {step} of {steps}: loss {np.mean(recent[-400:]):.4f}", flush=True)


def main(folder, stages):
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    folder.mkdir(parents=True, exist_ok=True)
    if not (bank := folder / "scenes.pt").exists():
        torch.save([simulated(seed) for seed in range(SCENES)], bank)
    scenes, net = torch.load(bank), Net()
    if not (first := folder / "simulated.pt").exists():
        train(net, scenes, [], FIRST_STEPS, 4e-3)
        torch.save(net.state_dict(), first)
        net.export(folder / "simulated.npz")
    real = {name: annotated(real_data("qpi-vicar"), name) for name in IMAGES}
    real = {name: (each, np.argwhere(each[1].numpy())[:, ::-1]) for name, each in real.items()}
    for left_out in stages:
        if not (path := folder / f"without_{left_out}.npz").exists():
            net.load_state_dict(torch.load(first))
            kept = [each for name, each in real.items() if name != left_out]
            train(net, scenes, kept, SECOND_STEPS, 2e-3)
            net.export(path)
    if "none" in stages:
        shutil.copy(folder / "without_none.npz", Path(network.__file__).with_suffix(".npz"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["none", *IMAGES])
