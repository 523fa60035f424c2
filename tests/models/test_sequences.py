import jax
import numpy as np
import pytest
import scipy.signal
import scipy.special

from eegjax.models import CNN1D, LSTM, DenseNetwork, load_torch_weights
from eegjax.models.frames import frame_features, in_frames


@pytest.mark.parametrize("network", [LSTM, CNN1D, DenseNetwork])
def test_a_masked_step_has_no_effect_even_as_nan(network):
    generator = np.random.default_rng(0)
    x, mask = generator.standard_normal((3, 20, 60), "f"), generator.random((3, 60)) < 0.7
    mask[2] = False
    model = network(num_classes=2)
    variables = jax.jit(lambda: model.init(jax.random.key(0), x, train=False))()

    @jax.jit
    def logits_and_gradients(x, mask):
        logits, pull_back = jax.vjp(lambda variables: model.apply(variables, x, train=False, mask=mask), variables)
        return logits, pull_back(logits)

    expected, with_nan = logits_and_gradients(x, mask), np.where(mask[:, None], x, np.nan)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(expected))
    for changed, given in [(with_nan, mask), (np.where(mask[:, None], x, 1e9), mask), (with_nan, mask | True)]:
        jax.tree.map(np.testing.assert_array_equal, logits_and_gradients(changed, given), expected)
    assert not np.allclose(logits_and_gradients(x, mask | True)[0], expected[0])


def test_lstm_follows_pytorchs_equations_and_skips_masked_steps():
    generator = np.random.default_rng(0)
    shapes = {"weight_ih_l0": (16, 5), "weight_hh_l0": (16, 4), "bias_ih_l0": (16,), "bias_hh_l0": (16,)}
    w = {name: generator.standard_normal(shape) for name, shape in shapes.items()}
    state = {f"lstm.{name}": value for name, value in w.items()}
    state |= {"classifier.weight": np.eye(4), "classifier.bias": np.zeros(4)}
    x, mask = generator.standard_normal((1, 5, 9), "f"), np.arange(9)[None] % 3 > 0
    output, cell, outputs = np.zeros(4), np.zeros(4), []
    for step in x[0].T[mask[0]]:
        i, f, g, o = np.split(
            w["weight_ih_l0"] @ step + w["bias_ih_l0"] + w["weight_hh_l0"] @ output + w["bias_hh_l0"], 4
        )
        cell = scipy.special.expit(f) * cell + scipy.special.expit(i) * np.tanh(g)
        outputs.append(output := scipy.special.expit(o) * np.tanh(cell))
    model = LSTM(num_classes=4, hidden=4)
    logits = model.apply(load_torch_weights(model, state, window_shape=(5, 9)), x, train=False, mask=mask)
    np.testing.assert_allclose(logits[0], np.mean(outputs, axis=0), atol=1e-5)


def test_lstm_matches_torch():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    twin = torch.nn.ModuleDict({"rnn": torch.nn.LSTM(20, 32, batch_first=True), "fc": torch.nn.Linear(32, 3)})
    x = torch.randn(4, 20, 60)
    expected = twin["fc"](twin["rnn"](x.mT)[0].mean(1)).detach().numpy()
    model = LSTM(num_classes=3)
    layers = {"lstm": "rnn", "classifier": "fc"}
    variables = load_torch_weights(model, twin.state_dict(), window_shape=(20, 60), layers=layers)
    np.testing.assert_allclose(model.apply(variables, x.numpy(), train=False), expected, atol=1e-6)


def test_the_frames_hold_scipys_spectrogram_and_the_slow_waveform():
    x = np.random.default_rng(0).standard_normal((2, 3, 200), "f")
    found = np.asarray(frame_features(in_frames(x, 64), 128))
    settings = {"window": scipy.signal.windows.hann(66)[1:-1], "noverlap": 32, "detrend": False}
    frequencies, _, density = scipy.signal.spectrogram(x, 128, **settings)
    power = density[:, :, (frequencies > 0) & (frequencies <= 45)].transpose(0, 3, 1, 2) * 128 / 2 + 0.01
    spectra, mean_spectrum, slow = np.split(found, [3 * 22, 4 * 22], axis=2)
    np.testing.assert_allclose(spectra, np.log(power).reshape(2, 5, -1), atol=1e-3)
    np.testing.assert_allclose(mean_spectrum, 2 * np.log(power.mean(2)), atol=1e-3)
    np.testing.assert_allclose(slow[:, 1], 3 * x[..., 32:96].reshape(2, 24, 8).mean(2), atol=1e-5)


@pytest.mark.parametrize(("sfreq", "samples"), [(1, 30), (4, 1), (128, 20), (500, 1000)])
def test_the_lstm_has_frames_at_any_rate_and_length(sfreq, samples):
    model, x = LSTM(3, sfreq, frame_seconds=0.5), np.zeros((2, 2, samples), "f")
    logits = jax.jit(lambda: model.init_with_output(jax.random.key(0), x, train=False)[0])()
    assert logits.shape == (2, 3) and np.isfinite(logits).all()
