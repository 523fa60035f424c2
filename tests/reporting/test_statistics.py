import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.metrics import balanced_accuracy_score

import eegjax
from benchmarks.calibration import DESIGNS, rejection_rate
from eegjax.cli import main
from eegjax.errors import UserError
from eegjax.reporting.statistics import Evidence, assess


def subject_scores(results):
    return np.array(
        [balanced_accuracy_score(own["label"], own["prediction"]) for _, own in results.predictions.groupby("subject")]
    )


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_a_true_null_is_rejected_about_one_time_in_twenty(design):
    assert 0.015 <= rejection_rate(design, 600) <= 0.075


def test_more_windows_of_the_same_trials_are_no_more_evidence():
    labels, right = np.arange(20) % 2, np.arange(20) < 14
    few, many = (
        assess(
            Evidence(
                0 * labels, np.arange(20), labels, windows * np.eye(2)[np.where(right, labels, 1 - labels)], "loto"
            )
        )
        for windows in (1, 1000)
    )
    assert (few["unit"], few["balanced_accuracy"]) == ("trial", pytest.approx(0.7))
    assert (many["p_value"], *many["interval"]) == pytest.approx((few["p_value"], *few["interval"]))


def test_four_right_answers_prove_nothing():
    labels = np.arange(4) % 2
    found = assess(Evidence(0 * labels, 0 * labels, labels, 50 * np.eye(2)[labels], "fixed"))
    assert found["p_value"] == pytest.approx(1 / 6, abs=0.03)  # One of the six orders of the labels.
    assert found["interval"] == pytest.approx((0.51, 1), abs=0.01)  # Wilson's for 4 of 4.


def test_always_naming_the_common_diagnosis_is_chance():
    subjects = np.arange(60) // 3
    found = assess(Evidence(subjects, subjects, (subjects < 4).astype(int), np.eye(2)[0 * subjects], "loso"))
    assert (found["unit"], found["units"], found["balanced_accuracy"], found["p_value"]) == ("subject", 20, 0.5, 1)


@pytest.fixture(scope="module")
def runs(tmp_path_factory, write_recordings):
    folder, found = tmp_path_factory.mktemp("runs"), {}
    config = write_recordings(folder / "data", "abcdefghijkl", effect=9)
    for name in ("lda", "random", "majority"):
        config.model.name, config.protocol.permutations = name, 19 * (name == "lda")
        found[name] = eegjax.train_and_evaluate(config, folder / name)
    return found


def test_the_test_across_people_is_a_t_test_with_twice_the_variance(runs):
    scores, found = subject_scores(runs["random"]), runs["random"].summary["statistics"]
    t = scipy.stats.ttest_1samp(scores, 0.5).statistic / np.sqrt(2)
    assert (found["balanced_accuracy"], found["p_value"]) == pytest.approx((scores.mean(), scipy.stats.t.sf(t, 11)))
    margin = scipy.stats.t.isf(0.025, 11) * scipy.stats.sem(scores) * np.sqrt(2)
    assert found["interval"] == pytest.approx([scores.mean() - margin, scores.mean() + margin], abs=margin / 4)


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
