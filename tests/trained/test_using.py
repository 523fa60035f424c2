"""A trained model's variables and embeddings, whole recordings in memory, and classes that are found again."""

import os
import pickle
import subprocess
import sys

import jax
import mne
import numpy as np
import pytest
import scipy.special

import eegjax
from eegjax.cli import main
from eegjax.config import with_values
from eegjax.errors import UserError
from eegjax.models import calling, registry

MODULE = """
import flax.linen as nn
from flax import nnx
import eegjax

class InLinen(nn.Module):
    num_classes: int
    num_channels: int = 7

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(nn.Dense(self.num_channels)(x.std(2)))

class InNnx(nnx.Module):
    def __init__(self, num_classes, num_channels, num_samples, rngs):
        first = nnx.Linear(num_channels * num_samples, 3, rngs=rngs)
        self.layers = nnx.List([first, nnx.Linear(3, num_classes, rngs=rngs)])

    def __call__(self, x):
        return self.layers[1](self.layers[0](x.reshape(len(x), -1)))

network = eegjax.Network(InNnx, epochs=1)
"""


@pytest.fixture(scope="module")
def config(write_recordings, tmp_path_factory):
    config = write_recordings(tmp_path_factory.mktemp("recordings"), "ab")
    return with_values(config, {"model.name": "tsception", "train.epochs": 1})


@pytest.fixture(scope="module")
def model(config, tmp_path_factory):
    return eegjax.fit_final(config, tmp_path_factory.mktemp("final"))


@pytest.fixture(scope="module")
def raw():
    samples = np.random.default_rng(0).normal(8e-4, 2e-5, (5, 2048))
    info = mne.create_info(["P4", "ECG", "C4", "C3", "P3"], 256, ["eeg", "ecg", "eeg", "eeg", "eeg"])
    raw = mne.io.RawArray(samples, info, first_samp=300, verbose="error")
    return raw.set_annotations(mne.Annotations([3.2], [0.5], ["BAD_blink"]))


def test_variables_and_embeddings_give_the_probabilities_by_hand(model, config):
    data = eegjax.load_data(config)
    order = eegjax.models.channel_order("tsception", data.ch_names)
    assert order == model.ch_names == ["C3", "P3", "C4", "P4"]
    x, variables = data.X[:, [data.ch_names.index(name) for name in order]], model.variables
    scaled = (x - variables["scaling"]["mean"][:, None]) / variables["scaling"]["std"][:, None]
    last = variables["params"]["classifier"]
    for logits in (
        jax.jit(lambda: eegjax.models.TSception(2).apply(variables, scaled, train=False))(),
        jax.jit(lambda: eegjax.models.TSception(2).apply(variables, x=scaled, train=False))(),
        model.embed(x) @ last["weight"].T + last["bias"],
    ):
        np.testing.assert_allclose(scipy.special.softmax(logits, axis=1), model.predict_proba(x), atol=1e-5)


@pytest.mark.parametrize("name", list(registry.NETWORKS))
def test_every_model_has_embeddings_of_the_size_of_its_classifier(name):
    module = registry.build_network(name, num_classes=3, sfreq=128, window_shape=(8, 512), options={})
    variables, x = registry.variable_shapes(module, (8, 512)), np.zeros((2, 8, 512), "f")
    heads = [layer["weight"] for key, layer in variables["params"].items() if key.startswith("classifier")]
    shape = jax.eval_shape(lambda variables, x: calling.embed(module, variables, x), variables, x).shape
    assert shape == (2, sum(weight.size for weight in heads) // 3)


def test_a_raw_or_an_array_is_read_as_its_file_would_be(model, raw, tmp_path):
    raw.save(tmp_path / "one_raw.fif", fmt="double", verbose="error")
    expected = model.predict_file(tmp_path / "one_raw.fif")
    assert expected["window"].tolist() == [1, 2, 3, 5, 6, 7, 8]
    np.testing.assert_allclose(model.predict_proba(raw), expected.filter(like="probability"), atol=1e-6)
    assert model.predict_file(raw)["onset"].equals(expected["onset"])
    array, whole = raw.get_data(model.ch_names) * 1e6, raw.copy().set_annotations(None)
    np.testing.assert_allclose(model.embed(array, sfreq=256), model.embed(whole), atol=1e-5)
    for wrong, sfreq in [(array, None), (array.T, 256)]:
        with pytest.raises(UserError, match=r"\(channel, time\) with its sfreq"):
            model.predict(wrong, sfreq=sfreq)
    with pytest.raises(UserError, match="lacks the model's channels C3"):
        model.predict(raw.copy().drop_channels("C3"))
    with pytest.warns(UserWarning, match="same unit"):
        model.predict(array / 1e6, sfreq=256)


def test_windows_with_an_offset_get_a_warning(model, raw):
    windows = model.read_windows(raw)
    model.predict(windows)
    with pytest.warns(UserWarning, match="offset of about 8e\\+02"):
        model.predict(windows + 800)


@pytest.mark.parametrize("name", ["model.onnx", "model.PT", "model.tflite"])
def test_export_refuses_the_name_of_another_format(name, model, tmp_path):
    with pytest.raises(UserError, match=r"Name the file model\.jax"):
        model.export(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_an_importable_class_reloads_in_a_new_process(config, tmp_path, monkeypatch):
    (tmp_path / "my_networks.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    import my_networks

    np.save("x.npy", x := eegjax.load_data(config).X)
    linen = eegjax.fit_final(with_values(config, {"model.name": eegjax.Network(my_networks.InLinen(2))}), "linen")
    nnx = eegjax.fit_final(with_values(config, {"model.name": "my_networks:network"}), "nnx")
    try:
        eegjax.train_and_evaluate(with_values(config, {"model.name": my_networks.InLinen}), "plain")
        registry.NETWORKS.pop("InLinen")
        assert main(["fit", "plain"]) == 0
    finally:
        registry.NETWORKS.pop("InLinen", None)
    plain = eegjax.load_model("plain")
    # A plain class keeps its default, as it always has.
    assert [each.embed(x).shape[1] for each in (linen, nnx, plain)] == [4, 3, 7]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(nnx)).predict_proba(x), nnx.predict_proba(x))
    nnx.fine_tune(x, nnx.predict(x), epochs=1).export("nnx.jax")
    assert jax.export.deserialize(bytearray((tmp_path / "nnx.jax").read_bytes())).call(x).shape == (len(x), 2)

    code = (
        "import eegjax, numpy as np\n"
        "models = map(eegjax.load_model, ('linen', 'nnx', 'plain'))\n"
        "np.save('found.npy', [model.predict_proba(np.load('x.npy')) for model in models])"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    np.testing.assert_allclose(np.load("found.npy"), [each.predict_proba(x) for each in (linen, nnx, plain)], atol=1e-5)
    (tmp_path / "my_networks.py").write_text(MODULE.replace("x.std(2)", "2 * x.std(2)"))
    for environment, message in [({}, "has changed since"), ({"PYTHONSAFEPATH": "1"}, "cannot be imported")]:
        loading = [sys.executable, "-c", "import eegjax; eegjax.load_model('plain')"]
        assert message in subprocess.run(loading, env=os.environ | environment, capture_output=True, text=True).stderr
