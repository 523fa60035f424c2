import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.metrics import balanced_accuracy_score

import eegjax
from benchmarks.calibration import CONFOUNDED, EFFECT, STUDIES, Study, draw_table, simulate, summarize
from eegjax.cli import main
from eegjax.errors import UserError
from eegjax.evaluation.statistics import Evidence, assess
from eegjax.splits import Design, design_under, make_folds


def subject_scores(results):
    return np.array(
        [
            balanced_accuracy_score(rows["label"], rows["prediction"])
            for _, rows in results.predictions.groupby("subject")
        ]
    )


def assess_answers(study, answer, retrained=()):
    """`answer` gives each trial's windows by class, from the trial table."""
    table = draw_table(study, np.random.default_rng(0))
    folds = make_folds(table, study.protocol, seed=0)
    design = design_under(Design.of(table), study.protocol, folds, table)
    tested = np.isin(table.index, np.concatenate([fold.test for fold in folds]))
    return assess(Evidence.of_answers(table["label"].to_numpy(), answer(table) * tested[:, None], design), retrained)


def right_where(table, right):
    return np.eye(2)[np.where(right, table["label"], 1 - table["label"])]


@pytest.mark.parametrize("study", STUDIES[1::3], ids=str)
def test_verdicts_are_calibrated_and_agree_with_their_intervals(study):
    chance, nulls = 1 / len(study.shares), list(simulate(study, 200))
    found = summarize(nulls, chance)
    assert found["claims"] <= 0.065
    assert found["coverage"] >= 0.9
    assert found["score"] == pytest.approx(chance, abs=0.03)
    for result in (*nulls, *simulate(study, 50, effect=EFFECT / 2)):
        assert (result["p_value"] <= 0.05) == (result["interval"][0] > result["chance"])
        assert result["above_chance"] == (max(result["p_value"], result["controls"].get("p_value", 0)) <= 0.05)


@pytest.mark.parametrize("study", CONFOUNDED, ids=str)
def test_a_confounded_score_is_high_and_no_claim(study):
    found = summarize(list(simulate(study, 20)), 0.5)
    assert (found["claims"], found["score"] > 0.55) == (0, True)


def test_more_windows_of_the_same_trials_are_no_more_evidence():
    few, many = (
        assess_answers(
            Study("loto", "trial", 1, trials=20), lambda table, n=n: n * right_where(table, table.index < 14)
        )
        for n in (1, 1000)
    )
    assert (few["unit"], few["balanced_accuracy"]) == ("trial", pytest.approx(0.7))
    assert (many["p_value"], *many["interval"]) == pytest.approx((few["p_value"], *few["interval"]))


@pytest.mark.parametrize(("people", "shown"), [(8, False), (12, True)])
def test_a_few_right_diagnoses_prove_nothing(people, shown):
    # Guessing gets all of 4 tested people right one time in 16, and all of 6 one time in 64.
    found = assess_answers(Study("fixed", "person", people), lambda table: 50 * right_where(table, True))
    assert (found["above_chance"], found["too_few_units"]) == (shown, not shown)


def test_the_interval_of_few_people_is_students():
    right = np.array([9, 12, 10, 15, 13])

    def answer(table):
        return right_where(table, table["onset"] < right[table["subject"].astype(int)])

    found, test = assess_answers(Study("loto", "trial", 5), answer), scipy.stats.ttest_1samp(right / 16, 0.5)
    assert (found["p_value"], *found["interval"]) == pytest.approx((test.pvalue, *test.confidence_interval()))


@pytest.mark.parametrize(("as_high", "p_value"), [(0, 0.025), (1, 0.05), (2, 0.075)])
def test_the_interval_agrees_with_the_retrainings(as_high, p_value):
    retrained = [1.0] * as_high + [0.5] * (39 - as_high)
    found = assess_answers(Study("loso", "stimulus", 12), lambda table: right_where(table, True), retrained)
    assert found["p_value"] == pytest.approx(p_value)
    assert found["above_chance"] == (found["interval"][0] > found["chance"]) == (as_high < 2)


def test_always_naming_the_common_diagnosis_is_chance():
    found = assess_answers(Study("loso", "person", 20, shares=(4, 1)), lambda table: np.eye(2)[0 * table["label"]])
    assert (found["unit"], found["units"]) == ("subject", 20)
    assert (found["balanced_accuracy"], found["p_value"]) == pytest.approx((0.5, 1))


@pytest.fixture(scope="module")
def runs(tmp_path_factory, write_recordings):
    folder, found = tmp_path_factory.mktemp("runs"), {}
    config = write_recordings(folder / "data", "abcdefghijkl", effect=9)
    for name in ("lda", "random", "majority"):
        config.model.name, config.protocol.permutations = name, 19 * (name == "lda")
        found[name] = eegjax.train_and_evaluate(config, folder / name)
    return found


def test_the_test_across_people_is_a_t_test_with_twice_the_variance(tmp_path, write_recordings):
    config = write_recordings(tmp_path / "data", "abcdefghijkl", effect=5)
    config.model.name = "lda"
    run = eegjax.train_and_evaluate(config, tmp_path / "run")
    scores, found = subject_scores(run), run.summary["statistics"]
    t = scipy.stats.ttest_1samp(scores, 0.5).statistic / np.sqrt(2)
    assert (found["balanced_accuracy"], found["p_value"]) == pytest.approx((scores.mean(), 2 * scipy.stats.t.sf(t, 11)))
    margin = scipy.stats.t.isf(0.025, 11) * scipy.stats.sem(scores) * np.sqrt(2)
    assert found["interval"] == pytest.approx([scores.mean() - margin, scores.mean() + margin])


def test_retraining_on_permuted_labels_gives_chance(runs):
    found = runs["lda"].summary["statistics"]
    null = found["permutation_test"]["scores"]
    assert (len(null), np.mean(null)) == (19, pytest.approx(0.5, abs=0.03))
    assert np.std(null) > 0.01
    assert found["permutation_test"]["p_value"] == 0.05
    assert "That is above chance, 0.500 (p = 0.050, 19 retrainings)" in " ".join(repr(runs["lda"]).split())


def test_compare_is_a_corrected_paired_test(runs, tmp_path, capsys):
    assert main(["compare", *(str(run.workdir) for run in runs.values()), f"--output={tmp_path / 'pairs.csv'}"]) == 0
    assert capsys.readouterr().out.count("they differ") == 2
    table = pd.read_csv(tmp_path / "pairs.csv")
    differences = subject_scores(runs["random"]) - subject_scores(runs["majority"])
    t = scipy.stats.ttest_1samp(differences, 0).statistic / np.sqrt(2)
    expected = [differences.mean(), differences.mean() / differences.std(ddof=1), 2 * scipy.stats.t.sf(abs(t), 11)]
    assert table.loc[2, ["difference", "effect_size", "p_value"]].tolist() == pytest.approx(expected)
    assert table["p_holm"].min() == pytest.approx(3 * table["p_value"].min())
    assert table["p_holm"][2] == pytest.approx(table["p_value"][2])


def test_compare_refuses_other_folds(runs, tmp_path, write_recordings):
    config = write_recordings(tmp_path / "data", "abcdefghijkl", effect=9)
    config.model.name, config.protocol.name = "majority", "subject_kfold"
    with pytest.raises(UserError, match="different folds"):
        eegjax.compare([runs["lda"], eegjax.train_and_evaluate(config, tmp_path / "run")])
