import dataclasses

import jax
import numpy as np
import pytest
import sklearn.metrics

from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.models import EEGNet
from eegjax.training.cohort import Cohort
from eegjax.training.devices import choose_layout
from eegjax.training.member import divergence_notes
from eegjax.training.program import Settings, Task

WINDOWING = Windowing(72, 48)


def train(trials, members, *, model=None, width=1, devices=2, epochs=4):
    layout = choose_layout(len(members), width=width, devices=jax.devices()[:devices])
    task = Task(model or EEGNet(num_classes=2), trials, WINDOWING, Settings(epochs=epochs, batch_size=8))
    return Cohort(task, members, layout).run()


@pytest.fixture(scope="module")
def together(ragged, members):
    return train(ragged, members)


def assert_same_outcome(actual, expected):
    assert actual.best_epoch == expected.best_epoch
    np.testing.assert_allclose(actual.test_logits, expected.test_logits, atol=2e-4)
    np.testing.assert_allclose(actual.history["train_loss"], expected.history["train_loss"], atol=1e-4)


def test_a_member_alone_equals_itself_in_a_cohort(ragged, members, together):
    (alone,) = train(ragged, members[1:2], devices=1)
    assert_same_outcome(alone, together[1])


def test_width_and_position_change_nothing(ragged, members, together):
    for wide, narrow in zip(train(ragged, members[::-1], width=2)[::-1], together, strict=True):
        assert_same_outcome(wide, narrow)


def test_test_data_and_labels_change_nothing_learned(ragged, members, together):
    signals, labels = [reader() for reader in ragged.readers], ragged.table["label"].to_numpy().copy()
    for row in (10, 11):
        signals[row], labels[row] = 50 * signals[row][:, ::-1] + 7, 1 - labels[row]
    for changed, original in zip(train(trials_from_arrays(signals, labels, sfreq=128), members), together, strict=True):
        jax.tree.map(np.testing.assert_array_equal, changed.fitted, original.fitted)
        jax.tree.map(np.testing.assert_array_equal, changed.history, original.history)
        assert not np.allclose(changed.test_logits, original.test_logits)


def test_the_best_epoch_is_chosen_on_validation(ragged, members, together):
    for member, outcome in zip(members, together, strict=True):
        if not len(member.fold.validation):
            assert outcome.best_epoch == 4
            continue
        scores, losses = outcome.history["validation_score"], outcome.history["validation_loss"]
        best = max(range(4), key=lambda epoch: (scores[epoch], -losses[epoch]))
        assert outcome.best_epoch == best + 1
        labels = ragged.table["label"].to_numpy()[WINDOWING.cut(ragged, member.fold.validation).rows]
        assert sklearn.metrics.accuracy_score(labels, outcome.validation_logits.argmax(1)) == pytest.approx(
            scores[best]
        )
        loss = sklearn.metrics.log_loss(labels, jax.nn.softmax(outcome.validation_logits))
        assert loss == pytest.approx(losses[best], rel=1e-5)


def test_a_diverged_member_is_named_and_harms_no_other(ragged, members, together):
    reckless = [members[0], dataclasses.replace(members[1], learning_rate=1e30)]
    sound, diverged = train(ragged, reckless, width=2, devices=1)
    assert_same_outcome(sound, together[0])
    assert (diverged.diverged_epoch, diverged.usable) == (1, False)
    (note,) = divergence_notes(reckless, [sound, diverged])
    assert "fold 1 diverged" in note.message
