"""Writes the logits and gradients of published PyTorch models, for `test_published.py`. It does not import eegjax.

It needs torch, braindecode 1.8.1, geoopt, and on Python's path github.com/rkobler/TSMNet at commit 90293b9.
Weights and inputs come from a seeded generator, so only results are stored, and of each array only a sample.
"""

import json
import zlib
from pathlib import Path

import numpy as np

CHANNELS, CLASSES, SFREQ = 8, 3, 250
SAMPLES = {"tsmnet": 250, "conformer": 250, "atcnet": 560}
LABELS = np.array([0, 1, 2, 1, 0, 2])


def seeded(name, shape):
    """Returns the values of an input or a weight."""
    values = np.random.RandomState(zlib.crc32(name.encode())).standard_normal(shape)
    if name.endswith(".W"):
        vectors, _, rotation = np.linalg.svd(values, full_matrices=False)
        return vectors @ rotation
    if name.endswith("running_mean_test"):
        return values @ values.swapaxes(-1, -2) / shape[-1] + np.eye(shape[-1])
    if "running_var" in name or name.endswith("std") or (name.endswith("weight") and len(shape) == 1):
        return np.exp(0.2 * values)
    return values if name == "x" else values * (np.prod(shape[1:]) ** -0.5 if len(shape) > 1 else 0.1)


def sample(array):
    values = np.asarray(array).ravel()
    return values[np.linspace(0, len(values) - 1, 12).astype(int)]


def build(name):
    import braindecode.models
    import spdnets.models
    import torch

    sizes = {"n_chans": CHANNELS, "n_outputs": CLASSES, "n_times": SAMPLES[name]}
    if name == "tsmnet":
        return spdnets.models.TSMNet(4, nclasses=CLASSES, nchannels=CHANNELS, device="cpu")
    if name == "conformer":
        return braindecode.models.EEGConformer(**sizes, num_layers=2, drop_prob=0, att_drop_prob=0)
    model = braindecode.models.ATCNet(**sizes, n_windows=2)
    for layer in model.final_layer:
        torch.nn.utils.parametrize.remove_parametrizations(layer, "weight")
    return model


def results(name):
    import torch

    model = build(name).double()
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout | torch.nn.Dropout2d):
            module.p = 0
    # These belong to a schedule of momenta, which is not used, and to a bias, which the paper leaves at the identity.
    unused = ("num_batches_tracked", "spdbnorm.running_mean", "spdbnorm.running_var", "spdbnorm.mean")
    shapes = {key: tuple(tensor.shape) for key, tensor in model.state_dict().items() if not key.endswith(unused)}
    model.load_state_dict({key: torch.tensor(seeded(key, shape)) for key, shape in shapes.items()}, strict=False)
    x = torch.tensor(seeded("x", (len(LABELS), CHANNELS, SAMPLES[name])))

    def logits():
        return model(x, torch.zeros(len(x)))[0] if name == "tsmnet" else model(x)

    model.eval()
    found = {"shapes": json.dumps(shapes), "logits_eval": logits().detach().numpy()}
    model.train()
    torch.nn.functional.cross_entropy(trained := logits(), torch.tensor(LABELS)).backward()
    # A weight's gradient, or a running statistic after this batch.
    after = model.state_dict() | {key: weight.grad for key, weight in model.named_parameters()}
    return found | {"logits_train": trained.detach().numpy(), "after": np.stack([sample(after[key]) for key in shapes])}


if __name__ == "__main__":
    for name in SAMPLES:
        np.savez_compressed(Path(__file__).with_name(f"{name}.npz"), **results(name))

    import torch

    layer = torch.nn.Linear(3, 2)
    layer.load_state_dict({"weight": torch.arange(6.0).reshape(2, 3), "bias": torch.tensor([7.0, 8.0])})
    views = {"transposed": torch.arange(12.0).reshape(3, 4).T[1:], "half": torch.tensor([1.5], dtype=torch.bfloat16)}
    state = layer.state_dict() | views | {"count": torch.tensor(9)}
    torch.save({"epoch": 3, "state_dict": state}, Path(__file__).with_name("checkpoint.pt"))
    torch.save(layer, Path(__file__).with_name("whole_module.pt"))
