"""The same checks for every registered model, so that none can be left out."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import eegjax
from eegjax.cli import main
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.methods.catalog import make_method
from eegjax.methods.devices import Placement, lift
from eegjax.methods.method import Member
from eegjax.methods.network.feed import Batches
from eegjax.methods.network.gather import Signal
from eegjax.methods.network.sharing import Sharing
from eegjax.methods.network.steps import Constants
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.selection import Criterion
from eegjax.models import calling
from eegjax.models.registry import NETWORKS, build_network, variable_shapes
from eegjax.simulation.generator import SignalGenerator
from eegjax.splits import Fold
from tests.fitting import fit

NAMES = list(NETWORKS)
CHANNELS = ("FC5", "P7", "FC6", "P8")
ANY_LENGTH = ("lstm", "cnn1d", "dense", "syncnet", "channelnet")
SMALL = {"channelnet": {"temporal_filters": 2, "spatial_filters": 2, "stages": 1, "hidden": 16}}
SMALL |= {"conformer": {"layers": 1, "filters": 20, "heads": 5}, "atcnet": {"stretches": 1, "temporal_filters": 8}}

every_model = pytest.mark.parametrize("name", NAMES)


def window_samples(name):
    return 256 if name == "deepconvnet" else 128


def build(name, *, channels=4, samples=None, sfreq=128, **options):
    shape = (channels, samples or window_samples(name))
    return build_network(name, num_classes=2, sfreq=sfreq, window_shape=shape, options=SMALL.get(name, {}) | options)


def test_every_exported_model_is_registered():
    exported = {getattr(eegjax.models, name) for name in eegjax.models.__all__ if name[0].isupper()}
    assert exported == {NETWORKS[name] for name in NAMES}


@every_model
def test_docstring_cites_and_lists_departures(name):
    network = NETWORKS[name]
    assert network.paper.split()[0] in network.__doc__
    assert network.paper[-4:] in network.__doc__
    assert "Departures" in network.__doc__


@every_model
def test_under_jit_and_vmap_gradients_are_finite_and_padding_has_no_effect(name):
    model, generator = build(name), np.random.default_rng(0)
    x = np.stack([generator.standard_normal((6, 4, window_samples(name)), "f")] * 3)
    x[1, 4:] = 100 * x[1, :2] + 5  # Other padding.
    x[2, 0] *= 3  # Another real window.
    valid = np.arange(6) < 4
    variables = jax.tree.map(
        lambda leaf: generator.uniform(-0.3, 0.3, leaf.shape).astype("f"), variable_shapes(model, x.shape[2:])
    )

    def training_pass(params, x):
        logits, statistics = calling.forward(model, {**variables, "params": params}, x, valid, jax.random.key(0))
        return jax.nn.log_softmax(logits)[:4, 0].mean(), (logits[:4], statistics)

    found = jax.jit(jax.vmap(jax.grad(training_pass, has_aux=True), (None, 0)))(variables["params"], x)
    logits = found[1][0]
    assert logits.shape == (3, 4, 2)
    assert not np.array_equal(logits[0], logits[2])
    assert any(leaf.any() for leaf in jax.tree.leaves(found[0]))
    for leaf in jax.tree.leaves(found):
        assert np.isfinite(leaf).all()
        np.testing.assert_allclose(leaf[1], leaf[0], rtol=1e-4, atol=1e-5)


@every_model
def test_learns_the_simulated_effect_alone_as_in_a_cohort(name, monkeypatch, default_emitters):
    simulator = SignalGenerator(CHANNELS, sfreq=128, effect=1.0, seed=0)
    labels = np.arange(16) % 2
    signals = [
        simulator.trial(subject=1, session=1, trial=i, label=labels[i], num_samples=640 + 9 * i) for i in range(16)
    ]
    trials = trials_from_arrays(signals, labels, sfreq=128, ch_names=CHANNELS)
    windowing = Windowing(window_samples(name), 25)
    rows = np.arange(16)
    folds = [Fold("other", rows[2:12], rows[:2], rows[12:]), Fold("checked", rows[:10], rows[10:12], rows[12:])]
    members = [Member(fold, 2025, {"learning_rate": 3e-2 if name == "syncnet" else 3e-3}) for fold in folds]
    method = make_method(name, {}, module=build(name), epochs=10, batch_size=16, criterion=Criterion("loss"))

    _, together = fit(method, trials, windowing, members)
    # The other device stays idle, where it would otherwise take half of each batch.
    layout = Placement().layout(2)
    monkeypatch.setattr(Placement, "layout", lambda *_: layout)
    (alone,) = fit(method, trials, windowing, members[1:])
    np.testing.assert_allclose(alone.test_logits, together.test_logits, atol=2e-4)
    assert np.mean(together.test_logits.argmax(1) == labels[windowing.cut(trials, rows[12:]).rows]) > 0.75


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ANY_LENGTH])
@pytest.mark.parametrize("sfreq", [128, 250])
def test_a_short_window_is_refused_with_a_minimum_that_works(name, sfreq):
    with pytest.raises(UserError, match="needs windows of at least") as error:
        build(name, samples=1, sfreq=sfreq)
    minimum = int(re.search(r"(\d+) samples", str(error.value))[1])
    build(name, samples=minimum, sfreq=sfreq)
    with pytest.raises(UserError, match=f"at least {minimum} samples"):
        build(name, samples=minimum - 1, sfreq=sfreq)


@pytest.mark.parametrize(
    ("name", "lowest"),
    [
        ("tsception", 8),
        ("eegnet", 32),
        ("channelnet", 8),
        ("syncnet", 7),
        ("deepconvnet", 43),
        ("shallowconvnet", 9),
        ("tsmnet", 10),
        ("conformer", 17),
        ("atcnet", 32),
        ("dgcnn", 90),
        ("tangent", 90),
    ],
)
def test_a_low_rate_is_refused_with_a_minimum_that_works(name, lowest):
    with pytest.raises(UserError, match=f"a rate of at least {lowest} Hz"):
        build(name, sfreq=1)
    build(name, sfreq=lowest)


def test_too_few_channels_are_refused():
    with pytest.raises(UserError, match="at least 2 channels"):
        build("tsception", channels=1)


@pytest.mark.parametrize("options", [{}, eegjax.models.ChannelNet.own_data_sizes])
@pytest.mark.parametrize("shape", [(14, 256), (19, 256), (1, 1), (2, 64), (3, 20)])
def test_channelnet_takes_small_headsets_and_short_windows(shape, options):
    model, x = eegjax.models.ChannelNet(3, **options), np.zeros((2, *shape), "f")
    assert jax.eval_shape(lambda: model.init_with_output(jax.random.key(0), x, train=False)[0]).shape == (2, 3)


def test_the_models_command_counts_parameters(capsys):
    assert main(["models", "--samples=1280", "--classes=26"]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert {*NAMES, "majority", "random"} <= set(lines)
    assert "10,264,164  Palazzo" in lines["channelnet"]


@pytest.mark.parametrize("name", ["eegnet", "deepconvnet", "shallowconvnet"])
def test_max_norms_hold(name):
    model = build(name)
    ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, "f"), variable_shapes(model, (4, 256))["params"])
    norms = {
        key: np.linalg.norm(layer["weight"][0]) for key, layer in model.constrain(ones).items() if "weight" in layer
    }
    assert norms["spatial"] == pytest.approx(1 if name == "eegnet" else 2, rel=1e-5)
    assert (norms["classifier"] == pytest.approx(0.5, rel=1e-5)) == (name == "deepconvnet")


def test_syncnet_keeps_beta_non_negative():
    params = build("syncnet").constrain({"gabor": {"beta": np.array([-1.0, 0.5])}})
    assert params["gabor"]["beta"].tolist() == [0, 0.5]


@every_model
def test_the_training_step_lowers_for_tpu_and_cuda(name):
    """Nothing runs on an accelerator here. The convex models are solved on the CPU, after their features."""
    model, samples = build(name, fast="accelerator"), window_samples(name)

    def array(*shape, dtype="f"):
        return jax.ShapeDtypeStruct(shape, dtype)

    if model.has_epochs:
        method = NetworkMethod(model, window_shape=(4, samples), num_classes=2, has_gaps=False)
        constants = Constants(
            array(3, 2, dtype="uint32"),
            {"mean": array(3, 4), "std": array(3, 4)},
            array(3),
            array(3),
            steps=array(3, dtype="i"),
        )
        batches = Batches(*(array(3, 5, 8, dtype=kind) for kind in "iiii?"), array(3, dtype="i"))
        state = jax.eval_shape(jax.vmap(method.init), constants)
        step = jax.vmap(method.epoch, (None, 0, 0, 0, 0))
        arguments = (Signal(array(9, 4, 128), samples), constants, state, batches, array(3, dtype="i"))
    else:
        step, arguments = lambda x: model.extract(x), (array(8, 4, samples),)
    exported = jax.export.export(jax.jit(step), platforms=("tpu", "cuda"))(*arguments)
    assert exported.platforms == ("tpu", "cuda")
    assert ("HIGHEST" in exported.mlir_module()) == model.has_epochs


@pytest.mark.parametrize("name", ["eegnet", "tsception", "channelnet", "atcnet"])
def test_a_split_batch_gives_the_gradients_and_statistics_of_a_whole_one(name):
    """These cover every kind of batch norm and dropout. With a rate of 0, Adam's first moment sums the gradients."""
    generator, found = np.random.default_rng(0), []
    signal, valid = generator.standard_normal((999, 4), "f"), np.arange(8) < np.array([[8], [5], [3]])
    starts, labels = generator.integers(0, 700, (3, 8)), generator.integers(0, 2, (3, 8))
    batches = Batches(starts, labels, labels, labels, valid, np.int32(3))
    scaling = {"mean": np.zeros(4, "f"), "std": np.ones(4, "f")}
    constants = Constants(np.array([1, 2], "uint32"), scaling, np.float32(0), np.float32(0))
    method = NetworkMethod(build(name), window_shape=(4, window_samples(name)), num_classes=2, label_smoothing=0.1)
    state = jax.jit(method.init)(constants)
    for splits in (1, 2):
        layout = Placement().layout(1, batch_size=splits)
        train = lift(dataclasses.replace(method, sharing=Sharing(splits, splits)).epoch, layout, shared=1)
        on_devices = Signal(layout.join(dict.fromkeys(layout.devices, signal)), window_samples(name))
        after = layout.fetch(train(on_devices, *layout.stack([(constants, state, batches, np.int32(1))])))
        found.append((after.variables, after.optimizer, after.loss_sum))
    jax.tree.map(lambda whole, split: np.testing.assert_allclose(split, whole, rtol=1e-4, atol=2e-6), *found)
