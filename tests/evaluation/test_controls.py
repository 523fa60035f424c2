import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.linear_model import Ridge

from benchmarks.calibration import Study, draw_table, judge_of, random_studies
from eegjax.evaluation.controls import Controls
from eegjax.evaluation.statistics import Evidence
from eegjax.splits import Design, design_under, make_folds
from eegjax.splits.covariates import of_groups
from eegjax.splits.leans import Lean, find_leans, predict_leans, remover


def controls_and_evidence(table, protocol, answers):
    folds = make_folds(table, protocol, seed=0, validation_fraction=0)
    design = design_under(Design.of(table), protocol, folds, table)
    evidence = Evidence.of_answers(table["label"].to_numpy(), np.eye(2)[np.asarray(answers, int)], design)
    return Controls(table, [(fold.train, fold.test) for fold in folds], evidence), evidence


def good_and_bad_days(seed=0):
    """Ten people, each with a session of 4:1 and one of 1:4, in either order."""
    generator = np.random.default_rng(seed)
    table = draw_table(Study("", "trial", 10, 2, 30, shares=(4, 1)), generator)
    is_good = generator.permuted(np.tile([0, 1], (10, 1)), axis=1).repeat(30)
    return table.assign(label=table["label"] ^ is_good, stimulus="", is_good=is_good)


def test_the_strength_of_a_lean_is_that_of_an_analysis_of_variance():
    generator, groups = np.random.default_rng(0), np.arange(30).repeat(20)
    labels = (generator.random(600) < generator.uniform(0.1, 0.9, 30)[groups]).astype(int)
    (lean,) = find_leans([of_groups("session", groups)], labels)
    # With groups of one size, restricted maximum likelihood gives (F - 1) / size. Strengths lie a factor of 1.8 apart.
    expected = (scipy.stats.f_oneway(*labels.reshape(30, 20)).statistic - 1) / 20
    assert abs(np.log(lean.strength / expected)) < np.log(1.8) / 2


def test_labels_that_do_not_lean_are_found_to_in_one_draw_of_twenty():
    generator, covariate = np.random.default_rng(0), of_groups("session", np.arange(12).repeat(10))
    found = [bool(find_leans([covariate], generator.integers(2, size=120))) for _ in range(1000)]
    assert 0.02 < np.mean(found) < 0.065


def test_crossed_leans_are_removed_as_by_a_ridge_regression():
    generator = np.random.default_rng(0)
    sessions, stimuli, values = (
        generator.integers(5, size=80),
        generator.integers(7, size=80),
        generator.random((80, 2)),
    )
    leans = [Lean(of_groups("", groups), strength, 0, 0) for groups, strength in ((sessions, 0.5), (stimuli, 2))]
    x = np.hstack([np.eye(5)[sessions] * 0.5**0.5, np.eye(7)[stimuli] * 2**0.5])[10:]
    expected = values[10:] - Ridge(alpha=1).fit(x, values[10:]).predict(x)
    np.testing.assert_allclose(remover(leans, np.arange(10, 80))(values[10:]), expected, atol=1e-3)


def test_a_control_is_blind_to_the_labels_that_it_is_tested_on():
    table, known = good_and_bad_days(), np.arange(600) % 5 > 0
    covariates, labels = [of_groups("session", np.arange(600) // 30)], table["label"].to_numpy()
    one, other = (predict_leans(covariates, given, known, replicates=1) for given in (labels, labels ^ ~known))
    np.testing.assert_array_equal(one, other)
    np.testing.assert_array_equal(one.argmax(1), table["is_good"])


def test_answering_with_the_day_scores_as_the_control_and_gains_nothing():
    table = good_and_bad_days()
    controls, evidence = controls_and_evidence(table, "trial_kfold", table["is_good"])
    assert (evidence.score, controls.scores()["table"]["balanced_accuracy"]) == pytest.approx((0.8, 0.8), abs=0.02)
    found = controls.judge(evidence)
    assert (found["leans"], found["gain"]) == (["session"], pytest.approx(0, abs=0.01))


def test_a_model_need_not_beat_the_control():
    table = good_and_bad_days()
    answers = table["label"] ^ (np.random.default_rng(1).random(600) < 0.3)
    controls, evidence = controls_and_evidence(table, "trial_kfold", answers)
    assert evidence.score < controls.scores()["table"]["balanced_accuracy"]
    # Within sessions, the labels keep 4 * 0.8 * 0.2 of their variance, and the lead of 0.2 shrinks with it.
    found = controls.judge(evidence)
    assert (found["gain"], found["p_value"] < 0.01) == (pytest.approx(0.64 * 0.2, abs=0.025), True)


def test_a_lean_that_is_held_out_and_counted_as_a_unit_costs_nothing():
    table = good_and_bad_days()
    controls, evidence = controls_and_evidence(table, "cross_session", table["label"])
    assert "session" not in controls.judge(evidence)["leans"]


def test_a_lean_that_is_held_out_still_counts_where_trials_are_the_units():
    table = good_and_bad_days().query("subject == '0'")
    controls, evidence = controls_and_evidence(table, "cross_session", table["is_good"])
    assert evidence.p_value < 0.05 < controls.judge(evidence)["p_value"]


def test_answering_with_a_sudden_change_that_all_recordings_share_gains_nothing():
    generator = np.random.default_rng(0)
    table = draw_table(Study("", "trial", 20, trials=40), generator).assign(stimulus="")
    is_late = table["onset"] >= 20
    table["label"] = (is_late ^ (generator.random(len(table)) < 0.1)).astype(int)
    controls, evidence = controls_and_evidence(table, "loso", is_late)
    found = controls.judge(evidence)
    assert (evidence.score > 0.85, found["gain"], found["p_value"] > 0.05) == (True, pytest.approx(0, abs=0.005), True)


@pytest.mark.parametrize("classes", [2, 4])
def test_one_persons_dozen_trials_in_a_random_order_are_not_taken_for_blocks(classes):
    generator, study = np.random.default_rng(0), Study("loto", "trial", 1, trials=12, shares=(1,) * classes)
    tables = [draw_table(study, generator) for _ in range(200)]
    assert np.mean([Design.of(table).label_level == "block" for table in tables]) <= 0.015
    perfect = [judge_of(table, "loto", seed=0)(np.eye(4)[table["label"]][:, None]) for table in tables]
    assert np.mean([found["above_chance"] for found in perfect]) >= 0.95


@pytest.mark.parametrize("labels", ["00001111", "000011110000", "000111222", "0000011111"])
def test_one_persons_few_blocks_get_no_claim(labels):
    table = draw_table(Study("loto", "trial", 1, trials=len(labels)), np.random.default_rng(0))
    table["label"] = list(map(int, labels))
    assert judge_of(table, "loto", seed=0)(np.eye(3)[table["label"]][:, None])["confounded"]


def test_random_designs_get_few_false_claims_and_would_get_more_without_the_controls():
    nulls = pd.concat([random_studies(number, 10) for number in range(500, 560)]).query("not effect")
    is_warned = np.array([bool(controls["set_aside"]) for controls in nulls["controls"]])
    assert nulls["above_chance"][~is_warned].mean() <= 0.035 < nulls["without_controls"][~is_warned].mean()
