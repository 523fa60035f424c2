import dataclasses

import numpy as np
import pytest
import scipy.stats

from benchmarks.calibration import CONFOUNDED, EFFECT, STUDIES, Study, draw_table, simulate, summarize
from eegjax.evaluation.controls import Controls
from eegjax.evaluation.correlation import Correlation
from eegjax.evaluation.statistics import assess
from eegjax.splits import Design, design_under, make_folds


def rated(people=8, sessions=1, trials=12, label="trial"):
    return draw_table(Study("", label, people, sessions, trials, numbers=True), np.random.default_rng(0))


def judged(table, protocol, *seeds):
    """Returns the statistics of predictions of `(trial, window)`, one array for each seed."""
    folds = make_folds(table, protocol, seed=0, validation_fraction=0)
    design, tested = (
        design_under(Design.of(table), protocol, folds, table),
        np.concatenate([fold.test for fold in folds]),
    )
    tables = [table.iloc[tested.repeat(each.shape[1])].assign(prediction=each[tested].ravel()) for each in seeds]
    evidence = Correlation.of_tables(tables, design)
    return assess(
        evidence, controls=Controls(table, [(fold.train, fold.test) for fold in folds], evidence).judge(evidence)
    )


def noisy(values, seed=1, sd=2):
    return np.asarray(values)[:, None] + np.random.default_rng(seed).normal(0, sd, (len(values), 3))


def of_each_person(table, predictions):
    labels, people = table["label"].to_numpy().repeat(3), table["subject"].nunique()
    return scipy.stats.pearsonr(labels.reshape(people, -1), predictions.reshape(people, -1), axis=1).statistic


def test_the_score_and_its_interval_are_the_t_test_of_each_persons_r():
    table = rated()
    found = judged(table, "trial_kfold", predictions := noisy(table["label"]))
    test = scipy.stats.ttest_1samp(each := of_each_person(table, predictions), 0)
    assert (found["within"], found["unit"], found["chance"]) == ("person", "subject", 0)
    assert (found["correlation"], *found["interval"]) == pytest.approx((each.mean(), *test.confidence_interval()))


def test_seeds_are_averaged_whatever_their_offsets():
    table = rated()
    seeds = noisy(table["label"]), 100 + 5 * noisy(table["label"], seed=2)
    expected = np.mean([of_each_person(table, predictions) for predictions in seeds])
    assert judged(table, "loso", *seeds)["correlation"] == pytest.approx(expected)


@pytest.mark.parametrize("known", [["subject"], ["subject", "session"]])
def test_knowing_the_person_or_the_day_earns_a_pooled_correlation_and_no_score(known):
    table = rated(sessions=3)
    predictions = noisy(table.groupby(known)["label"].transform("mean"), sd=0)
    assert np.corrcoef(predictions[:, 0], table["label"])[0, 1] > 0.5
    found = judged(table, "trial_kfold", predictions)
    assert (found["within"], found["correlation"], found["above_chance"]) == ("session", 0, False)


def test_knowing_the_clip_is_confounded_and_knowing_more_is_not():
    table = rated(people=12, trials=16, label="stimulus")
    own = np.random.default_rng(2).normal(size=len(table))
    table["label"] += own
    assert judged(table, "loso", noisy(table["felt"], sd=1))["confounded"]
    assert judged(table, "loso", noisy(table["felt"] + own, sd=1))["above_chance"]


def test_a_persons_own_number_is_correlated_across_people():
    table = rated(people=12, trials=4, label="person")
    found = judged(table, "loso", predictions := noisy(table["label"], sd=0.3))
    assert (found["within"], found["units"], found["above_chance"]) == ("", 12, True)
    assert found["correlation"] == pytest.approx(np.corrcoef(predictions.ravel(), table["label"].repeat(3))[0, 1])


def test_a_mean_correlation_needs_a_positive_slope_too():
    table = rated(people=12)
    # Ten people's predictions hardly vary, and those of two go far the wrong way.
    gains = np.where(table["subject"].astype(int) < 10, 0.01, -1)
    predictions = noisy(gains * table["label"], sd=0)
    within, across = judged(table, "trial_kfold", predictions), judged(table, "loso", predictions)
    assert within["correlation"] == across["correlation"] == pytest.approx(8 / 12)
    assert within["interval"][0] < 0 < across["correlation"]
    assert not within["above_chance"]


@pytest.mark.parametrize("study", [STUDIES[index] for index in (3, 7, 9, 23)] + CONFOUNDED[1::2], ids=str)
def test_meaningless_ratings_are_seldom_claimed(study):
    assert summarize(list(simulate(dataclasses.replace(study, numbers=True), 60)), 0)["claims"] <= 0.07


@pytest.mark.parametrize("study", [STUDIES[index] for index in (2, 9, 18)], ids=str)
def test_a_strong_effect_is_claimed(study):
    assert summarize(list(simulate(dataclasses.replace(study, numbers=True), 20, effect=EFFECT)), 0)["claims"] >= 0.9
