"""A user's module, loss, optimiser and metrics, against plain Flax and Optax."""

import dataclasses
import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import sklearn.metrics

import eegjax
from eegjax.config import config_with
from eegjax.data.windows import Windowing, read_windows
from eegjax.errors import UserError
from eegjax.experiment.candidates import method_of
from eegjax.methods.devices import Placement
from eegjax.methods.method import Study
from eegjax.methods.network.feed import Feed
from eegjax.methods.network.losses import Batch
from eegjax.methods.store import Store
from eegjax.models import calling, registry

WINDOWING = Windowing(64, 48)
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class TwoHeads(nn.Module):
    num_classes: int
    num_people: int
    rate: float = 0.0

    @nn.compact
    def __call__(self, x, train):
        hidden = nn.BatchNorm(not train, momentum=0.8, name="norm")(nn.Dense(6, use_bias=False, name="first")(x.std(2)))
        hidden = nn.Dropout(self.rate, deterministic=not train)(jnp.tanh(hidden))
        self.sow("losses", "activity", 0.05 * jnp.square(hidden).sum(1))
        who = nn.Dense(self.num_people, name="who")(hidden)
        return {"logits": nn.Dense(self.num_classes, name="last")(hidden), "who": who}


class Plain(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(x.std(2))


def two_losses(outputs, batch):
    return cross_entropy(outputs["logits"], batch.target) + batch.progress * cross_entropy(outputs["who"], batch.person)


@pytest.fixture(scope="module")
def study(ragged):
    return Study.of(dataclasses.replace(ragged, table=ragged.table.assign(subject=list("aaabbbcccddd"))), WINDOWING)


def prepared(network, study, members, **keys):
    values = {"model.name": network, "train.epochs": 3, "train.batch_size": 8}
    method = method_of(config_with(values | {f"train.{key}": value for key, value in keys.items()}))
    return method.prepare(study, [member.fold for member in members])


def fit(network, study, members, *, store=None, width=1, devices=2, **keys):
    method = prepared(network, study, members, **keys)[0]
    method = dataclasses.replace(method, placement=Placement(width, devices=jax.devices()[:devices]))
    return (store or Store()).fit(method, study, members)


def with_start(members, module):
    """The last epoch counts, and the scaling is none, so that a plain loop needs neither."""
    variables = jax.device_get(calling.initialize(module, jax.random.key(3), (4, 64)))
    start = {"variables": variables, "mean": np.zeros(4, "f"), "std": np.ones(4, "f")}
    folds = (dataclasses.replace(member.fold, validation=member.fold.validation[:0]) for member in members)
    return [dataclasses.replace(member, fold=fold, start=start) for member, fold in zip(members, folds, strict=True)]


def plain_loop(module, loss, optimizer, study, member, epochs=3):
    """Three epochs in batches of 8, of which the last is short."""
    windows = WINDOWING.cut(study.trials, member.fold.train)
    x, labels = read_windows(study.trials, windows, 64), study.trials.table["label"].to_numpy()[windows.rows]
    orders = (np.random.default_rng([*member.key_data, epoch + 1]).permutation(len(x)) for epoch in range(epochs))
    batches = [order[first : first + 8] for order in orders for first in range(0, len(x), 8)]
    assert len(batches[-1]) < 8
    variables = dict(member.start["variables"])
    params, optimizer = variables.pop("params"), optax.with_extra_args_support(optimizer)

    @jax.jit
    def step(params, variables, state, x, labels, people, progress):
        def objective(params):
            arguments = {"train": True} if variables else {}
            outputs, changed = module.apply({"params": params, **variables}, x, mutable=True, **arguments)
            batch = Batch(labels, people, people, jnp.ones(len(x), bool), progress)
            sown = sum(leaf.mean() for leaf in jax.tree.leaves(changed.get("losses")))
            return loss(outputs, batch).mean() + sown, {name: changed[name] for name in variables}

        (value, changed), grad = jax.value_and_grad(objective, has_aux=True)(params)
        extra = {"value": value, "grad": grad, "value_fn": lambda params: objective(params)[0]}
        updates, state = optimizer.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), changed, state

    state = optimizer.init(params)
    for number, rows in enumerate(batches):
        people, progress = windows.rows[rows] // 3, number / (len(batches) - 1)
        params, variables, state = step(params, variables, state, x[rows], labels[rows], people, progress)
    return {"params": params, **variables}


def assert_close(actual, expected):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=2e-4), actual, expected)


@pytest.mark.parametrize(
    "loss", [two_losses, lambda outputs, batch: two_losses(outputs, batch).mean()], ids=["per window", "mean"]
)
def test_a_network_equals_a_plain_optax_loop(loss, study, members):
    schedule = optax.warmup_cosine_decay_schedule(0, 0.03, 3, 20)
    optimizer = optax.chain(optax.clip_by_global_norm(0.5), optax.adamw(schedule, weight_decay=0.1))
    members = with_start(members[:3], TwoHeads(2, 4))
    found = fit(eegjax.Network(TwoHeads, loss=loss, optimizer=optimizer), study, members, width=2)
    for member, fitted in zip(members[::2], found[::2], strict=True):
        assert_close(fitted.learned["variables"], plain_loop(TwoHeads(2, 4), loss, optimizer, study, member))


@pytest.mark.parametrize(
    "optimizer",
    [optax.noisy_sgd(0.1, key=0), optax.polyak_sgd(0.2), optax.MultiSteps(optax.lion(0.01), 2), optax.lbfgs()],
    ids=["a key as state", "the value", "accumulation", "a line search"],
)
def test_optimisers_with_other_needs_work(optimizer, study, members, tmp_path):
    def loss(logits, batch):
        return cross_entropy(logits, batch.target) + 0.1 * jnp.square(logits).sum(1)

    (member,), store = with_start(members[:1], Plain(2)), Store(tmp_path, every_seconds=0)
    fit(eegjax.Network(Plain, loss=loss, optimizer=optimizer, epochs=2), study, [member], store=store)
    expected = plain_loop(Plain(2), loss, optimizer, study, member, epochs=2)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, atol=2e-3), store.learned([member.name])[0]["variables"], expected
    )


def test_the_configs_adamw_warm_up_and_clipping_equal_optaxs(study, members):
    (member,) = with_start(members[:1], Plain(2))
    member = dataclasses.replace(member, hyperparameters={})
    keys = {"optimizer": "adamw", "warmup_epochs": 2, "clip_norm": 0.05, "learning_rate": 0.05, "weight_decay": 0.5}
    (fitted,) = fit(eegjax.Network(Plain), study, [member], **keys, cosine_half_period=None, label_smoothing=0)
    steps = 2 * -(-len(WINDOWING.cut(study.trials, member.fold.train)) // 8)
    adamw = optax.adamw(optax.linear_schedule(0.05 / steps, 0.05, steps - 1), weight_decay=0.5)
    optimizer = optax.chain(optax.clip_by_global_norm(0.05), adamw)
    expected = plain_loop(Plain(2), lambda logits, batch: cross_entropy(logits, batch.target), optimizer, study, member)
    assert_close(fitted.learned["variables"], expected)


def check_dropout(kind):
    options = registry.with_sizes(kind, {"rate": 0.5}, {"num_people": 4, "num_channels": 4})
    module = registry.construct("mine", num_classes=2, sfreq=128, options=options, network=kind)
    variables, x = (
        calling.initialize(module, jax.random.key(0), (4, 64)),
        np.random.default_rng(0).random((9, 4, 64), "f"),
    )
    first, again, other = (
        calling.forward(module, variables, x, np.ones(9, bool), jax.random.key(seed))[0] for seed in (1, 1, 2)
    )
    assert (np.array_equal(first, again), np.allclose(first, other)) == (True, False)
    hidden, last = calling.embed(module, variables, x), variables["params"]["last"]
    assert np.all(hidden != 0)
    assert_close(calling.infer(module, variables, x), hidden @ last["kernel"] + last["bias"][None])


def test_dropout_follows_the_key_in_training_and_is_off_otherwise():
    check_dropout(TwoHeads)


class Centred(nn.Module):
    """Mixes the windows of a batch, without saying so."""

    num_classes: int
    always: bool = False

    @nn.compact
    def __call__(self, x, train):
        power = x.std(2)
        return nn.Dense(self.num_classes)(power - power.mean(0, keepdims=True) * (train or self.always))


class SowsAMean(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        self.sow("aux_loss", "size", jnp.square(logits := nn.Dense(self.num_classes)(x.std(2))).mean())
        return logits


def spread(logits, batch):
    return cross_entropy(logits, batch.target).mean() + logits.std()


@pytest.mark.parametrize(
    "network", [eegjax.Network(Centred), eegjax.Network(SowsAMean), eegjax.Network(Plain, loss=spread)]
)
def test_code_that_would_count_padding_gets_none(network, study, members, monkeypatch):
    valid, training = [], Feed.training

    def record(feed, epochs):
        for signal, batches in training(feed, epochs):
            valid.extend(np.asarray(batches.valid).sum(2).ravel())
            yield signal, batches

    monkeypatch.setattr(Feed, "training", record)
    fit(network, study, members)
    assert set(valid) == {0, 8}
    (note,) = prepared(network, study, members)[1]
    assert "leaves its last few windows out" in note.message


def test_a_module_that_mixes_test_windows_declares_them(study, members):
    fold = members[0].fold
    for always, expected in [(False, []), (True, [10, 11])]:
        method = prepared(eegjax.Network(Centred, options={"always": always}), study, members)[0]
        assert method.reads(study, fold).unlabelled.tolist() == expected


def test_a_metric_gets_the_real_validation_windows_and_chooses_the_epoch(study, members):
    def auc(outputs, batch):
        return sklearn.metrics.roc_auc_score(batch.target, outputs["logits"][:, 1] - outputs["logits"][:, 0])

    def early(outputs, batch):
        return -abs(batch.progress - 0.5) + 0 * outputs["who"][:, 0]

    network = eegjax.Network(TwoHeads, metrics={"auc": auc, "early": early}, select_by="early", epochs=4)
    found = fit(network, study, members[:3])
    assert [fitted.best_epoch for fitted in found] == [2, 2, 4]  # The last has no validation trials.
    for member, fitted in zip(members[:2], found, strict=False):
        labels = study.trials.table["label"].to_numpy()[WINDOWING.cut(study.trials, member.fold.validation).rows]
        expected = sklearn.metrics.roc_auc_score(labels, np.diff(fitted.validation_logits)[:, 0])
        assert fitted.history["validation_auc"][1] == pytest.approx(expected)


def stops_at(outputs, batch):
    """Peaks in an epoch that differs between the members."""
    return -abs(12 * batch.progress - 1 - len(batch.target) % 7)


EARLY = eegjax.Network(
    TwoHeads,
    loss=two_losses,
    metrics={"peak": stops_at},
    select_by="peak",
    epochs=12,
    patience=2,
    options={"rate": 0.3},
)


@pytest.fixture(scope="module")
def stopped(study, members):
    return fit(EARLY, study, members)


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert one.best_epoch == other.best_epoch
        assert_close(*((each.test_logits, each.validation_logits, each.history) for each in (one, other)))


def test_a_member_stops_after_its_patience_with_what_it_would_have_had(study, members, stopped):
    lengths = [len(fitted.history["train_loss"]) for fitted in stopped]
    assert lengths == [min(fitted.best_epoch + 2, 12) for fitted in stopped]
    assert len(set(lengths)) > 2
    whole = fit(dataclasses.replace(EARLY, patience=None), study, members)
    histories = (
        {name: curve[:length] for name, curve in fitted.history.items()}
        for fitted, length in zip(whole, lengths, strict=True)
    )
    assert_same(stopped, [dataclasses.replace(fitted, history=next(histories)) for fitted in whole])


@pytest.mark.parametrize(("width", "devices"), [(1, 1), (2, 1), (2, 2)])
def test_early_stopping_is_the_same_alone_and_in_any_cohort(width, devices, study, members, stopped):
    assert_same(fit(EARLY, study, members[::-1], width=width, devices=devices)[::-1], stopped)


def test_no_device_idles_while_a_member_waits(study, members, stopped, monkeypatch):
    busy, training = [], Feed.training
    monkeypatch.setattr(
        Feed, "training", lambda feed, epochs: busy.append(np.count_nonzero(epochs)) or training(feed, epochs)
    )
    fit(EARLY, study, members)
    assert sum(busy) == sum(len(fitted.history["train_loss"]) for fitted in stopped)
    assert busy == sorted(busy, reverse=True)


def test_early_stopping_is_the_same_after_interruptions(study, members, stopped, tmp_path, monkeypatch):
    save, saved = Store.save_epoch, []

    def save_and_stop(store, paused):
        save(store, paused)
        saved.append({own.epochs_done for own in paused.values()})
        if len(saved) % 5 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Store, "save_epoch", save_and_stop)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            fit(EARLY, study, members, store=Store(tmp_path, every_seconds=0))
    assert len(saved[-1]) == 2  # Members of one checkpoint were at different epochs.
    assert_same(fit(EARLY, study, members, store=Store(tmp_path)), stopped)


def test_a_straggler_shares_its_device_only_with_members_whose_trials_fit(study, members, stopped, monkeypatch):
    lengths = study.trials.table["num_samples"].to_numpy()
    monkeypatch.setattr(Feed, "capacity", max(lengths[member.fold.rows].sum() for member in members[1:]))
    assert_same(fit(EARLY, study, members[1:], width=2), stopped[1:])


class SowsInAScan(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        each = nn.vmap(SowsAMean, in_axes=0, variable_axes={"params": None}, split_rngs={"params": False})
        return each(self.num_classes)(x[:, None])[:, 0]


class NoLogits(Plain):
    def __call__(self, x):
        return {"scores": super().__call__(x)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"module": NoLogits}, "'scores'. It needs 'logits'"),
        ({"module": SowsInAScan}, "sows 'size' within a lifted transform"),
        ({"loss": lambda outputs, batch: outputs["who"]}, "fails on the module's output, an array"),
        ({"module": TwoHeads, "loss": lambda outputs, batch: outputs["whom"]}, "'who'.*KeyError: 'whom'"),
        ({"loss": lambda outputs, batch: cross_entropy(outputs, batch.person)}, "last of the 4 people"),
        ({"loss": lambda outputs, batch: batch.label}, "no attribute 'label'"),
        ({"loss": lambda outputs, batch: outputs}, r"one for each window, but for 11 windows it is \(11, 2\)"),
        ({"loss": lambda outputs, batch: (outputs.sum(), 0)}, "it is a tuple"),
        ({"optimizer": optax.adamw}, "with its arguments given"),
        ({"optimizer": optax.lookahead(optax.sgd(1), 2, 0.5)}, "The optimizer of 'Plain' fails"),
        ({"metrics": {"f": lambda outputs, batch: outputs}}, "metric 'f' must give one number"),
        ({"metrics": {"f": lambda outputs, batch: None}}, "metric 'f' fails"),
        ({"select_by": "auc"}, "Unknown value of select_by"),
        ({"epoch": 3}, "Did you mean 'epochs'"),
        ({"options": {"depth": 3}}, "Unknown option"),
        ({"module": "lda"}, "not trained by steps"),
    ],
)
def test_a_mistake_gets_a_short_error_before_training(arguments, message, study, members):
    with pytest.raises(UserError, match=message) as caught:
        prepared(eegjax.Network(**{"module": Plain} | arguments), study, members)
    assert len(str(caught.value)) < 450


def test_patience_without_validation_trials_is_refused(study, members):
    with pytest.raises(UserError, match="No fold has validation trials"):
        prepared("dense", study, members[2:3], patience=2)


def test_a_layer_within_a_transform_is_not_taken_for_the_last():
    class Recurrent(nn.Module):
        @nn.compact
        def __call__(self, x):
            return 2 * nn.Dense(2)(nn.RNN(nn.GRUCell(2))(x)[:, -1])

    variables, x = calling.initialize(Recurrent(), jax.random.key(0), (4, 8)), np.ones((3, 4, 8), "f")
    expected = 2 * calling.embed(Recurrent(), variables, x) @ variables["params"]["Dense_0"]["kernel"]
    assert_close(calling.infer(Recurrent(), variables, x), expected)
