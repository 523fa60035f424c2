import dataclasses

import jax
import numpy as np
import pytest
import sklearn.metrics

from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.methods.devices import Placement
from eegjax.methods.network.training import NetworkMethod
from eegjax.models import DenseNetwork, EEGNet
from tests.fitting import fit

WINDOWING = Windowing(72, 48)


def train(trials, members, *, model=None, width=1, devices=2, epochs=4):
    method = NetworkMethod(model or EEGNet(num_classes=2), epochs=epochs, batch_size=8)
    return fit(method, trials, WINDOWING, members, placement=Placement(width, devices=jax.devices()[:devices]))


@pytest.fixture(scope="module")
def together(ragged, members):
    return train(ragged, members)


def assert_same_result(actual, expected):
    assert actual.best_epoch == expected.best_epoch
    np.testing.assert_allclose(actual.test_logits, expected.test_logits, atol=2e-4)
    np.testing.assert_allclose(actual.history["train_loss"], expected.history["train_loss"], atol=1e-4)


def test_a_member_alone_equals_itself_in_a_cohort(ragged, members, together):
    (alone,) = train(ragged, members[1:2], devices=1)
    assert_same_result(alone, together[1])


def test_width_and_position_change_nothing(ragged, members, together):
    for wide, narrow in zip(train(ragged, members[::-1], width=2)[::-1], together, strict=True):
        assert_same_result(wide, narrow)


def test_test_data_and_labels_change_nothing_learned(ragged, members, together):
    signals, labels = [reader() for reader in ragged.readers], ragged.table["label"].to_numpy().copy()
    for row in (10, 11):
        signals[row], labels[row] = 50 * signals[row][:, ::-1] + 7, 1 - labels[row]
    for changed, original in zip(train(trials_from_arrays(signals, labels, sfreq=128), members), together, strict=True):
        jax.tree.map(np.testing.assert_array_equal, changed.learned, original.learned)
        jax.tree.map(np.testing.assert_array_equal, changed.history, original.history)
        assert not np.allclose(changed.test_logits, original.test_logits)


def test_the_best_epoch_is_chosen_on_validation(ragged, members, together):
    for member, fitted in zip(members, together, strict=True):
        if not len(member.fold.validation):
            assert fitted.best_epoch == 4
            continue
        scores, losses = fitted.history["validation_score"], fitted.history["validation_loss"]
        best = max(range(4), key=lambda epoch: (scores[epoch], -losses[epoch]))
        assert fitted.best_epoch == best + 1
        labels = ragged.table["label"].to_numpy()[WINDOWING.cut(ragged, member.fold.validation).rows]
        assert sklearn.metrics.accuracy_score(labels, fitted.validation_logits.argmax(1)) == pytest.approx(scores[best])
        loss = sklearn.metrics.log_loss(labels, jax.nn.softmax(fitted.validation_logits))
        assert loss == pytest.approx(losses[best], rel=1e-5)


def test_a_diverged_member_is_named_and_harms_no_other(ragged, members, together):
    reckless = [members[0], dataclasses.replace(members[1], hyperparameters={"learning_rate": 1e30})]
    sound, diverged = train(ragged, reckless, width=2, devices=1)
    assert_same_result(sound, together[0])
    assert (diverged.diverged_epoch, diverged.usable) == (1, False)
    (note,) = [*sound.all_notes(), *diverged.all_notes()]
    assert "fold 1 diverged" in note.message


def test_a_loss_is_passed_in_and_sees_each_windows_person_and_session(ragged, members):
    trials = dataclasses.replace(
        ragged, table=ragged.table.assign(subject=list("aaaabbbbbbbb"), session=list("112211222222"))
    )

    def loss(logits, batch):
        return 0 * logits.sum(1) + 10 * batch.person + batch.session

    method = NetworkMethod(DenseNetwork(2, hidden=()), batch_size=8, loss=loss)
    (fitted,) = fit(method, trials, WINDOWING, members[:1])
    windows = WINDOWING.counts(ragged)[:8]
    assert fitted.history["train_loss"] == pytest.approx([np.average([0, 0, 1, 1, 12, 12, 13, 13], weights=windows)])
