"""Trained adaptation to a new person."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel

import eegjax
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.methods.catalog import make_method
from eegjax.methods.devices import Placement
from eegjax.methods.matched import ADAPTATIONS, Matched
from eegjax.methods.method import Member, Study
from eegjax.methods.network import domains
from eegjax.methods.store import Store
from eegjax.splits import Fold

PAIRS = np.random.default_rng(0).standard_normal((7, 2, 3)).astype("f") + np.array([[[0], [1]]], "f")
VALID = np.arange(7) < 5


class Small(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(nn.Dense(4)(x.reshape(len(x), -1)))


class SmallNnx(nnx.Module):
    def __init__(self, num_classes, rngs):
        self.first, self.last = nnx.Linear(2, 4, rngs=rngs), nnx.Linear(4, num_classes, rngs=rngs)

    def __call__(self, x):
        hidden = jnp.tanh(self.first(x.reshape(len(x), -1)))
        return {"logits": self.last(hidden), "size": jnp.square(hidden).sum(1)}


def shifted(*, label_of=lambda person, trial: trial % 2):
    """Both features tell the class, the first more clearly. In the last person, the first has a large offset."""
    person, trial, _ = np.indices((3, 8, 12)).reshape(3, -1)
    y = label_of(person, trial)
    x = (2 * y - 1)[:, None] + np.random.default_rng(0).standard_normal((len(y), 2)) * [0.1, 0.5]
    x[person == 2, 0] += 8
    return eegjax.from_arrays(x, y, {"subject": person, "trial": trial})


def run(data, method=None, *, protocol=None, workdir=None, **settings):
    is_new = (data.metadata["subject"] == "2").to_numpy()
    method = method or eegjax.Network(Small, epochs=30)
    settings = {f"train.{key}": value for key, value in settings.items()}
    return eegjax.evaluate(method, data, protocol=protocol or [(~is_new, is_new)], settings=settings, workdir=workdir)


def accuracy(results):
    return (results.predictions["label"] == results.predictions["prediction"]).mean()


def test_the_discrepancy_is_the_unbiased_estimate():
    x, y = PAIRS[VALID, 0], PAIRS[VALID, 1]
    apart, sides = ~np.eye(5, dtype=bool), [(x, x, 1), (y, y, 1), (x, y, -1), (y, x, -1)]
    spread = np.mean([euclidean_distances(a, b, squared=True)[apart] for a, b, _ in sides])
    widths = spread * 2.0 ** np.arange(-2, 3)
    expected = sum(sign * rbf_kernel(a, b, gamma=1 / width)[apart].mean() for a, b, sign in sides for width in widths)
    assert domains.discrepancy(PAIRS, VALID) == pytest.approx(expected, rel=1e-4)
    gradient = jax.grad(domains.discrepancy)(PAIRS, VALID)
    assert not gradient[~VALID].any() and abs((gradient * PAIRS).sum()) < 1e-4  # Nothing is gained by shrinking.
    assert np.isfinite(jax.grad(domains.discrepancy)(PAIRS, np.arange(7) < 1)).all()


def test_the_adversary_descends_the_loss_that_the_network_ascends():
    def loss(adversary, pairs):
        weights = jax.device_get(adversary["weights"])
        logits = np.maximum(pairs[VALID] @ weights["hidden"] + weights["hidden_bias"], 0) @ weights["output"]
        return np.logaddexp(0, (logits + weights["output_bias"]) * [1, -1]).mean()

    before = domains.new_adversary(jax.random.key(0), 3)
    (value, after), gradient = jax.value_and_grad(domains.contest, argnums=1, has_aux=True)(before, PAIRS, VALID)
    assert -value == pytest.approx(loss(before, PAIRS), rel=1e-5)
    assert loss(after, PAIRS) < loss(before, PAIRS) < loss(before, PAIRS - np.asarray(gradient))
    assert domains.ramp(0.3) == pytest.approx(2 / (1 + np.exp(-10 * 0.3)) - 1)


@pytest.mark.parametrize("kind", ADAPTATIONS)
def test_it_learns_to_ignore_a_new_persons_offset(kind, tmp_path):
    data = shifted()
    adapted, unweighted = (
        run(data, adaptation=kind, workdir=tmp_path),
        run(data, adaptation=kind, adaptation_weight=0.0),
    )
    assert accuracy(unweighted) < 0.6 < 0.85 < accuracy(adapted)
    assert adapted.summary["transductive"] and adapted.predictions["transductive"].all()
    model = eegjax.load_model(tmp_path, fold=1)
    assert set(model.variables) == {"params", "scaling"} and "TRANSDUCTIVE" in repr(model)
    np.testing.assert_allclose(model.predict_proba(data.X[-96:])[:, 1], adapted.predictions["probability_1"], atol=1e-5)


@pytest.mark.parametrize("kind", ADAPTATIONS)
def test_without_its_term_it_trains_as_the_plain_network_does(kind):
    data = shifted(label_of=lambda person, trial: (trial % 4 > 0).astype(int))
    network = eegjax.Network(Small, epochs=2, batch_size=50)
    settings = {"min_epoch_steps": 1, "balance_classes": True, "adaptation_weight": 0.0}
    plain, matched = (run(data, network, adaptation=chosen, **settings) for chosen in (None, kind))
    np.testing.assert_allclose(matched.history["train_loss"], plain.history["train_loss"], rtol=1e-5)
    np.testing.assert_allclose(matched.predictions["probability_1"], plain.predictions["probability_1"], atol=1e-5)


def test_an_nnx_network_with_its_own_loss_and_optimiser():
    def loss(outputs, batch):
        return optax.softmax_cross_entropy_with_integer_labels(outputs["logits"], batch.target) + 1e-3 * outputs["size"]

    network = eegjax.Network(SmallNnx, loss=loss, optimizer=optax.adam(0.01), epochs=100, batch_size=40)
    assert accuracy(run(shifted(), network, adaptation="mmd")) > 0.85


def test_a_number_is_predicted_too():
    data = shifted()
    numbers = data.y + 0.01 * data.metadata["trial"].astype(int)
    rated = eegjax.from_arrays(data.X[:, :, 0], numbers, data.metadata[["subject", "trial"]], task="regression")
    plain, adapted = (run(rated, adaptation=kind).predictions for kind in (None, "mmd"))
    assert (adapted["prediction"] - adapted["label"]).abs().mean() < (
        plain["prediction"] - plain["label"]
    ).abs().mean() / 2


@pytest.mark.parametrize("kind", ADAPTATIONS)
def test_a_member_depends_on_neither_test_labels_nor_its_cohort(kind):
    rows, signals = np.arange(12), np.random.default_rng(0).standard_normal((12, 3, 700))
    folds = [Fold(str(person), rows[rows // 4 != person], rows[:0], rows[rows // 4 == person]) for person in range(3)]

    def logits(labels, folds, **settings):
        trials = trials_from_arrays(signals, labels, sfreq=128)
        study = Study.of(dataclasses.replace(trials, table=trials.table.assign(subject=rows // 4)), Windowing(128, 128))
        network = make_method("eegnet", {}, epochs=2, batch_size=16, balance_classes=True, **settings)
        method = Matched(network, kind).prepare(study, folds)[0]
        return Store().fit(method, study, [Member(fold, 0) for fold in folds])[0].test_logits

    alone = logits(rows % 2, folds[:1])
    np.testing.assert_array_equal(logits(np.where(rows < 4, 1, rows % 2), folds[:1]), alone)
    np.testing.assert_allclose(logits(rows % 2, folds, placement=Placement(2)), alone, atol=2e-4)


def test_an_interrupted_run_resumes_with_its_adversary(tmp_path, monkeypatch):
    data, save, settings = shifted(), Store.save_epoch, {"adaptation": "adversarial"}

    def interrupt(store, *arguments):
        save(store, *arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "is_due", lambda store: True)
        patch.setattr(Store, "save_epoch", interrupt)
        run(data, workdir=tmp_path, **settings)
    resumed, straight = run(data, workdir=tmp_path, **settings), run(data, **settings)
    np.testing.assert_allclose(resumed.predictions["probability_1"], straight.predictions["probability_1"], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ({"protocol": "loto"}, "trains on a session that it tests"),
        ({"method": "experts"}, "is for networks"),
        ({"adaptation": "dann"}, "adversarial"),
        ({"data": shifted(label_of=lambda person, trial: person % 2)}, "belongs to the person, so train.adaptation"),
    ],
)
def test_refusals(arguments, problem):
    with pytest.raises(UserError, match=problem):
        run(**{"data": shifted(), "adaptation": "mmd"} | arguments)


def test_it_is_refused_with_model_adapt_and_for_a_final_model(tmp_path, write_recordings):
    config = write_recordings(tmp_path, "ab")
    config.model.name, config.train.adaptation = "eegnet", "mmd"
    with pytest.raises(UserError, match="a final model has none"):
        eegjax.fit_final(config, tmp_path / "run")
    config.model.adapt = True
    with pytest.raises(UserError, match="Unset one"):
        eegjax.train_and_evaluate(config, tmp_path / "run")
