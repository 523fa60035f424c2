"""The expected time and the order of training, on a clock that only the steps move."""

import dataclasses
import re
import types

import jax
import numpy as np
import pytest

from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.methods import forecast
from eegjax.methods import store as store_module
from eegjax.methods.forecast import Forecast, duration
from eegjax.methods.method import Fitted, Member, Method, Study
from eegjax.methods.network import cohort, timing
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.pretrained import Pretrained
from eegjax.methods.search import Candidate, Search
from eegjax.methods.store import Store
from eegjax.models import DenseNetwork
from eegjax.splits import Fold, make_folds

COMPILING = 1000
# Three people with four trials of eight windows. A fold of `loto` trains on three trials, and so takes three steps.
NETWORK = NetworkMethod(DenseNetwork(2, hidden=(3,)), name="small", epochs=10, batch_size=8)
OTHER = dataclasses.replace(NETWORK, name="other", label_smoothing=0.1)


class Stop(Exception):
    pass


@pytest.fixture(scope="module")
def study():
    trials = trials_from_arrays(list(np.random.default_rng(0).normal(size=(12, 2, 64))), np.arange(12) % 2, sfreq=8)
    table = trials.table.assign(subject=np.repeat(list("abc"), 4))
    return Study.of(dataclasses.replace(trials, table=table), Windowing(8, 8))


@pytest.fixture(scope="module")
def members(study):
    return [Member(fold, 0) for fold in make_folds(study.trials.table, "loto", validation_fraction=0, seed=0)]


@pytest.fixture
def clock(monkeypatch):
    """A network's first call takes `COMPILING` seconds, and a step `per_step[name]`. `said` has the times and texts."""
    clock, lift = types.SimpleNamespace(now=0.0, per_step={}, said=[], compiled=set()), cohort.lift_network

    def lift_with_clock(network, layout):
        init, epoch, *others = lift(network, layout)

        def timed_epoch(signal, constants, state, batches, numbers):
            clock.now += COMPILING * (network.name not in clock.compiled)
            clock.now += clock.per_step[network.name] * int(np.max(batches.used))
            clock.compiled.add(network.name)
            return epoch(signal, constants, state, batches, numbers)

        return init, timed_epoch, *others

    monkeypatch.setattr(cohort, "lift_network", lift_with_clock)
    for module in (forecast, timing, store_module):
        monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=lambda: clock.now, sleep=lambda _: None))
    monkeypatch.setattr(forecast, "print", lambda text, **_: clock.said.append((clock.now, text)), raising=False)
    monkeypatch.setattr(forecast, "duration", lambda seconds: f"{seconds:.0f} s")
    return clock


def fit(method, study, members, store=None):
    store = store or Store()
    store.forecast = Forecast(method, study, members, store, lambda: "The ways.")
    return store.fit(method, study, members)


def seconds_in(text):
    return int(re.search(r"(\d+) s from now", text)[1])


def test_the_time_comes_within_a_minute_without_compilation_and_changes_no_result(study, members, clock):
    clock.per_step = {"small": 1}
    results = fit(NETWORK, study, members)
    ((when, text),) = clock.said
    assert 20 < when - COMPILING < 60 and text.startswith("Expected training time: about") and "ways" not in text
    # Six waves of ten epochs of three steps, and one step that is timed. The epoch under way counts as left.
    assert clock.now == COMPILING + 6 * 10 * 3 + 1
    assert when + seconds_in(text) == clock.now + 3
    for found, expected in zip(results, Store().fit(NETWORK, study, members), strict=True):
        jax.tree.map(
            np.testing.assert_array_equal, (found.learned, found.test_logits), (expected.learned, expected.test_logits)
        )


def test_an_epoch_of_over_a_minute_is_not_waited_for(study, members, clock):
    clock.per_step = {"small": 25}
    fit(dataclasses.replace(NETWORK, epochs=30), study, members)
    ((when, text),) = clock.said
    assert when - COMPILING == 25
    # Each wave's test batch is guessed at a third of a step.
    assert seconds_in(text) == 6 * 30 * 3 * 25 + 6 * 25 / 3 and text.endswith("\nThe ways.")


def test_a_short_run_says_nothing(study, members, clock):
    clock.per_step = {"small": 0.3}
    fit(NETWORK, study, members)
    assert clock.said == []


def test_a_resumed_run_counts_what_is_left(study, members, clock, tmp_path, monkeypatch):
    clock.per_step, save = {"small": 10}, Store.save_epoch

    def save_and_stop(store, paused):
        save(store, paused)
        if members[4].name in paused and paused[members[4].name].epochs_done == 7:
            raise Stop

    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(Store, "save_epoch", save_and_stop)
        Store(tmp_path, every_seconds=200).fit(NETWORK, study, members)
    fit(NETWORK, study, members, Store(tmp_path, every_seconds=1e6))
    assert seconds_in(clock.said[0][1]) == (3 + 3 * 10) * 3 * 10


def test_pretraining_is_counted(study, members, clock):
    clock.per_step = {"small": 10}
    fit(Pretrained(NETWORK, dataclasses.replace(NETWORK, epochs=5)), study, members)
    # Three models on eight trials are two waves. The twelve folds are counted by their windows at that rate.
    first = 2 * 5 * 8 * 10
    assert seconds_in(clock.said[0][1]) == first + first * (12 * 10 * 3) / (3 * 5 * 8)


def search_of(*methods):
    return Search([Candidate(method, {}, {"model.name": method.name}) for method in methods], "average")


def test_a_search_counts_all_candidates_and_corrects_its_guess(study, members, clock):
    clock.per_step = {"small": 5, "other": 10}
    fit(search_of(NETWORK, OTHER), study, members)
    (_, first), (_, second) = clock.said
    assert seconds_in(first) == 2 * 180 * 5 and first.endswith("counted at the speed of small: other.")
    assert seconds_in(second) == 180 * 10 and "Not timed" not in second


def test_a_method_without_epochs_is_timed_by_its_members(study, members, clock):
    class InBursts(Method):
        def fit(self, study, members, store):
            for index, member in enumerate(members):
                clock.now += 100 * (index % 2 == 0) + COMPILING * (index == 0)
                yield Fitted(member.name, np.zeros((0, 2)), np.zeros((8, 2)))

    fit(InBursts(), study, members)
    ((when, text),) = clock.said
    assert (when - COMPILING, seconds_in(text)) == (200, 9 * 50)


def with_validation(members):
    folds = (member.fold for member in members)
    return [Member(Fold(fold.name, fold.train[1:], fold.train[:1], fold.test), 0) for fold in folds]


def test_early_stopping_gives_a_bound_and_what_has_stopped_is_in_the_next_checkpoint(
    study, members, clock, tmp_path, monkeypatch
):
    clock.per_step, save, finished, unsaved = {"small": 10}, Store.save_epoch, [], []

    def save_and_look(store, paused):
        save(store, paused)
        unsaved.append((len(finished), len(Store(tmp_path).unfinished(finished))))

    monkeypatch.setattr(Store, "save_epoch", save_and_look)
    store, by_name = Store(tmp_path, every_seconds=100), {member.name: member for member in members}
    store.on_fitted = lambda fitted: finished.append(by_name[fitted.name])
    fit(dataclasses.replace(NETWORK, patience=2), study, with_validation(members), store)
    assert f"at most {6 * 10 * 2 * 10} s from now" in clock.said[0][1]
    assert unsaved[-1][0] > 0 and not any(count for _, count in unsaved)


@pytest.mark.parametrize("patience", [None, 2])
def test_candidates_take_turns_so_that_people_finish_one_after_another(patience, study, members, clock, tmp_path):
    clock.per_step, order, members = {"small": 1, "other": 1}, [], with_validation(members)
    search = search_of(*(dataclasses.replace(network, patience=patience) for network in (NETWORK, OTHER)))
    store = Store(tmp_path, every_seconds=0 if patience is None else 1)
    store.on_fitted = lambda fitted: order.append((fitted.name.split("/")[1], saved_of(members[-2:])))

    def saved_of(some):
        return sum(store.holds(tried.member(member)) for member in some for tried in search.candidates)

    results = store.fit(search, study, members)
    assert [count for person, count in order if person == "subject a"] == [0] * 4
    if patience is None:
        assert [person[-1] for person, _ in order] == list("aaaabbbbcccc")
    for found, expected in zip(results, Store().fit(search, study, members), strict=True):
        np.testing.assert_array_equal(found.test_logits, expected.test_logits)


def test_folds_of_one_person_stay_together_and_permuted_labels_come_last(study):
    rows, labels = np.arange(12), np.arange(12)[::-1] % 2
    # Every fold needs all the trials, and they differ in their steps.
    tested = {"a long": [0], "a short": [1, 2, 3], "b middle": [4, 5]}
    folds = [Fold(name, np.setdiff1d(rows, test), rows[:0], np.array(test)) for name, test in tested.items()]
    folds += [dataclasses.replace(fold, name=f"permuted {fold.name}", labels=labels) for fold in folds]
    _, feed = NETWORK.on_devices(study, [Member(fold, 0) for fold in folds])
    expected = ["a short", "a long", "b middle"]
    assert [member.name for member in feed.members] == expected + [f"permuted {name}" for name in expected]


def test_durations_are_round():
    texts = ["61 seconds", "2.5 minutes", "45 minutes", "30 hours", "5.6 days"]
    assert list(map(duration, [61, 150, 2700, 108_000, 483_840])) == texts
