"""TSMNet against its authors' code, and the Conformer and ATCNet against braindecode's. See `published/make.py`."""

import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
from flax.traverse_util import flatten_dict

from eegjax import models
from eegjax.errors import UserError
from eegjax.models import spd
from eegjax.models.fast.forms import runs_kernel
from eegjax.models.torch_files import read_state_dict
from tests.models.published import make

FOLDER = Path(make.__file__).parent
MODELS = {
    "tsmnet": models.TSMNet(make.CLASSES, make.SFREQ),
    "conformer": models.Conformer(make.CLASSES, make.SFREQ, dropout_rate=0.0, layers=2),
    "atcnet": models.ATCNet(make.CLASSES, make.SFREQ, dropout_rate=0.0, attention_dropout_rate=0.0, stretches=2),
}
TSMNET_NAMES = {
    "cnn.0": "temporal",
    "cnn.1": "spatial",
    "spdnet.0.W": "basis",
    "spdbnorm": "norm",
    "classifier.0": "classifier",
    "_test": "",
}


def as_variables(model, state, window_shape):
    for theirs, ours in TSMNET_NAMES.items() if isinstance(model, models.TSMNet) else ():
        state = {key.replace(theirs, ours): array for key, array in state.items()}
    return models.load_torch_weights(model, state, window_shape=window_shape)


FORMS = [(name, fast) for name in MODELS for fast in (False, True, "accelerator")] + [("atcnet", "kernel")]


@pytest.mark.parametrize(("name", "fast"), FORMS)
def test_logits_gradients_and_statistics_are_the_published_ones(train_pass, request, name, fast):
    model = MODELS[name].clone(fast=fast)
    assert fast != "kernel" or (request.getfixturevalue("compiler") and runs_kernel(model))
    with np.load(FOLDER / f"{name}.npz") as file:
        published = dict(file)
    state = {key: make.seeded(key, shape) for key, shape in json.loads(published["shapes"].item()).items()}
    x = make.seeded("x", (len(make.LABELS), make.CHANNELS, make.SAMPLES[name])).astype("f")
    variables = as_variables(model, state, x.shape[1:])

    logits = jax.jit(lambda variables: model.apply(variables, x, train=False))(variables)
    np.testing.assert_allclose(logits, published["logits_eval"], rtol=0, atol=2e-5)
    found = train_pass(model, variables, x, make.LABELS)
    np.testing.assert_allclose(found["logits"], published["logits_train"], rtol=0, atol=2e-5)

    # No two arrays have the same values, so those tell which of theirs each of ours is.
    samples = np.stack([make.sample(array) for array in state.values()])
    after, checked = flatten_dict({"params": found["grads"], "batch_stats": found["stats"]}), set()
    for path, weight in flatten_dict(variables).items():
        checked.add(index := np.abs(samples - make.sample(weight)).max(1).argmin())
        np.testing.assert_allclose(
            make.sample(after[path]), published["after"][index], rtol=1e-4, atol=2e-5, err_msg=str(path)
        )
    assert len(checked) == len(state)


@pytest.mark.parametrize("values", [[0.1, 1, 3, 50], [2, 2, 2, 2], [1, 1 + 1e-6, 1 + 1e-3, 1.02]])
def test_the_derivative_of_a_matrix_function_is_scipys_even_at_equal_eigenvalues(values):
    generator = np.random.default_rng(0)
    rotation, change = np.linalg.qr(generator.standard_normal((4, 4)))[0], generator.standard_normal((4, 4))
    matrix, change = rotation * np.log(values) @ rotation.T, change + change.T
    found = jax.jvp(
        lambda matrix: spd.of_eigenvalues(jax.numpy.exp, matrix), [matrix.astype("f")], [change.astype("f")]
    )
    np.testing.assert_allclose(found, scipy.linalg.expm_frechet(matrix, change), rtol=2e-4, atol=1e-4)


def test_tsmnet_keeps_its_basis_orthonormal_and_copes_with_flat_and_copied_channels(train_pass):
    model, generator = models.TSMNet(2), np.random.default_rng(0)
    basis = generator.standard_normal((40, 20), "f")
    np.testing.assert_allclose(model.constrain({"basis": basis})["basis"], scipy.linalg.polar(basis)[0], atol=1e-5)
    x = generator.standard_normal((6, 1, 128), "f").repeat(8, axis=1)
    x[0], x[1] = 0, 1000 * x[1]
    variables = jax.jit(lambda: models.calling.initialize(model, jax.random.key(0), (8, 128)))()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(train_pass(model, variables, x, make.LABELS % 2)))


def test_a_file_from_torch_save_is_read_without_torch():
    state = read_state_dict(FOLDER / "checkpoint.pt")
    assert {key: array.tolist() for key, array in state.items()} == {
        "weight": [[0, 1, 2], [3, 4, 5]],
        "bias": [7, 8],
        "transposed": [[1, 5, 9], [2, 6, 10], [3, 7, 11]],
        "half": [1.5],
        "count": 9,
    }


def test_a_file_that_holds_code_or_is_cut_short_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"holds a torch\.nn.*Linear, which could run code.*state_dict"):
        read_state_dict(FOLDER / "whole_module.pt")
    with zipfile.ZipFile(FOLDER / "checkpoint.pt") as whole, zipfile.ZipFile(tmp_path / "cut.pt", "w") as cut:
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: 8 if "/data/" in name else None])
    (tmp_path / "text.pt").write_text("weights")
    for name in ("cut.pt", "text.pt"):
        with pytest.raises(UserError, match="Cannot read weights"):
            read_state_dict(tmp_path / name)
