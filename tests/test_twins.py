import functools
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

torch = pytest.importorskip("torch")

from benchmarks import plain_networks  # noqa: E402
from benchmarks.torch_step import TorchStepper  # noqa: E402
from benchmarks.twins import TWINS  # noqa: E402
from benchmarks.twins.worker import build_trainers  # noqa: E402
from eegjax.models import load_torch_weights  # noqa: E402
from eegjax.models.registry import NETWORKS, variable_shapes  # noqa: E402

BY_NAME = ("lstm", "tsmnet", "conformer", "atcnet")
REFERENCES = {name: name for name in TWINS if name not in (*BY_NAME, "resnet")} | {"tsception_odd": "tsception"}
SIZES = {"syncnet": {"filters": 4}, "channelnet": {"sizes": (3, 5, 16)}}
STATISTICS = {"mean": "running_mean", "var": "running_var"}
SMALL = {"batch": 2, "channels": 4, "samples": 128, "num_classes": 3}


def build(model, arrangement, *, channels, samples):
    twin = TWINS[model](3, channels, samples, dropout_rate=0.0, tuned=arrangement != "default", **SIZES.get(model, {}))
    if arrangement != "default":
        twin.arrange(arrangement)
    return twin


def tensors_by_key(twin):
    """Returns the parameters and the running statistics, named as in the reference vectors."""
    kinds = {torch.nn.Conv2d: "conv", torch.nn.BatchNorm2d: "norm", torch.nn.Linear: "dense"}
    params, stats = {f"gabor/{name}": value for name, value in twin.named_parameters(recurse=False)}, {}
    for index, layer in enumerate(module for module in twin.modules() if type(module) in kinds):
        prefix = f"{index:02}_{kinds[type(layer)]}"
        params |= {f"{prefix}/{name}": value for name, value in layer.named_parameters()}
        stats |= {f"{prefix}/{key}": getattr(layer, name) for key, name in STATISTICS.items() if hasattr(layer, name)}
    return params, stats


def assert_close(actual, expected, name):
    np.testing.assert_allclose(actual.detach().numpy(), expected, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", BY_NAME)
def test_a_twin_without_reference_vectors_is_our_model(name):
    torch.manual_seed(0)
    twin, model, eeg = build(name, "default", channels=5, samples=200), NETWORKS[name](3), torch.randn(8, 5, 200)
    twin(eeg)  # For running statistics.
    variables = load_torch_weights(model, twin.state_dict(), window_shape=(5, 200), layers={})
    assert_close(twin.eval()(eeg), jax.jit(functools.partial(model.apply, train=False))(variables, eeg.numpy()), name)


@pytest.mark.parametrize(
    ("name", "arrangement"),
    [(name, way) for name, model in REFERENCES.items() for way in ("default", *TWINS[model].arrangements)],
)
def test_twin_matches_reference(shared, name, arrangement):
    with np.load(shared / "reference" / f"{name}.npz") as file:
        reference = dict(file)
    eeg, labels = torch.from_numpy(reference["x"]), torch.from_numpy(reference["labels"])
    twin = build(REFERENCES[name], arrangement, channels=eeg.shape[1], samples=eeg.shape[2])
    params, stats = tensors_by_key(twin)
    state = {f"params/{key}": value for key, value in params.items()}
    state |= {f"stats/{key}": value for key, value in stats.items()}
    assert set(state) == {key for key in reference if key.startswith(("params/", "stats/"))}
    with torch.no_grad():
        for key, value in state.items():
            assert value.shape == reference[key].shape, key
            value.copy_(torch.from_numpy(reference[key]))
        np.testing.assert_allclose(twin.eval()(eeg).numpy(), reference["logits_eval"], rtol=0, atol=1e-5)

    logits = twin.train()(eeg)
    loss = torch.nn.functional.cross_entropy(logits, labels)
    loss.backward()
    assert_close(logits, reference["logits_train"], "logits")
    assert_close(loss, reference["loss"], "loss")
    for key, value in params.items():
        assert_close(value.grad, reference[f"grads/{key}"], key)
    for key, value in stats.items():
        assert_close(value, reference[f"stats_after/{key}"], key)


@pytest.mark.parametrize("samples", [135, 187, 251])
@pytest.mark.parametrize(("model", "arrangement"), [(name, way) for name in TWINS for way in TWINS[name].arrangements])
def test_tuned_equals_default_at_odd_sizes(model, arrangement, samples):
    torch.manual_seed(0)
    channels, samples = 30 if model == "channelnet" else 5, samples + 120 * (model in ("deepconvnet", "atcnet"))
    default, tuned = (
        build(model, way, channels=channels, samples=samples).double() for way in ("default", arrangement)
    )
    shapes = {key: value.shape for key, value in tuned.state_dict().items()}  # The tuned ResNet's filters have a row.
    tuned.load_state_dict({key: value.reshape(shapes[key]) for key, value in default.state_dict().items()})
    eeg = torch.randn(5, channels, samples, dtype=torch.float64)
    torch.testing.assert_close(tuned(eeg), default(eeg))


@pytest.mark.parametrize("tuned", [False, True])
def test_step_updates_weights_and_shrinks_only_large_filters(tuned):
    torch.manual_seed(0)
    for trainer in build_trainers("eegnet", **SMALL, tuned=tuned).values():
        weight = trainer.twin.spatial.weight.detach()
        weight[:8], weight[8:] = 2.0, 0.1
        trainer.step()
        norms = weight.flatten(1).norm(dim=1)
        np.testing.assert_allclose(norms[:8], 1.0, atol=1e-5)
        np.testing.assert_allclose(norms[8:], 0.2, atol=0.01)
        assert (weight[8:] != 0.1).all()


@pytest.mark.parametrize("tuned", [False, True])
def test_stepper_runs_and_reports_a_dead_worker(tuned):
    with TorchStepper("tsception", **SMALL, tuned=tuned) as stepper:
        processes = [worker.process for worker in stepper._workers]
        assert stepper.milliseconds_per_step(2) > 0
        with pytest.raises(ValueError, match="at least one"):
            stepper.milliseconds_per_step(0)
        processes[-1].kill()
        with pytest.raises(RuntimeError, match="exited with status"):
            stepper.milliseconds_per_step(1)
    assert all(process.poll() is not None for process in processes)
    with pytest.raises(RuntimeError, match="not running"):
        stepper.milliseconds_per_step(1)


def test_stepper_lists_the_models():
    with pytest.raises(RuntimeError, match="Choose one of: tsception"), TorchStepper("typo", **SMALL, tuned=False):
        pass


def test_stepper_does_not_import_torch():
    code = "import sys, benchmarks.torch_step; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)


@pytest.mark.parametrize("name", ["EEGNet", "TSception", "ShallowConvNet", "ResNet"])
def test_a_plain_network_has_the_layers_of_its_twin(name):
    twin = build(name.lower(), "default", channels=6, samples=256)
    shapes = variable_shapes(getattr(plain_networks, name)(3), (6, 256))["params"]
    assert sorted(leaf.size for leaf in jax.tree.leaves(shapes)) == sorted(map(torch.numel, twin.parameters()))


def test_the_step_benchmark_times_a_users_network_against_their_twin(tmp_path):
    flax_net = "import flax.linen as nn\nclass Net(nn.Module):\n    num_classes: int\n    num_channels: int\n"
    flax_net += "    @nn.compact\n    def __call__(self, x): return nn.Conv(self.num_classes, (3,))(x.mT).mean(1)\n"
    torch_net = "from torch import nn\nclass Net(nn.Conv1d):\n"
    torch_net += "    def __init__(self, classes, channels, samples): super().__init__(channels, classes, 3)\n"
    torch_net += "    def forward(self, x): return super().forward(x).mean(2)\n"
    (tmp_path / "mine.py").write_text(flax_net)
    (tmp_path / "theirs.py").write_text(torch_net)
    flags = ["--model", "mine:Net", "--twin", "theirs:Net", "--shape", "smile", "--rounds", "1", "--json"]
    script = Path(__file__).parents[1] / "benchmarks/step.py"
    done = subprocess.run([sys.executable, script, *flags], cwd=tmp_path, capture_output=True, check=True)
    assert {"ours_ms", "default_ms", "tuned_ms", "ratio"} <= json.loads(done.stdout).keys()
