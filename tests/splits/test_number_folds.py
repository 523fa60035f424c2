import numpy as np
import pytest

from benchmarks.calibration import Study, draw_table
from eegjax import UserError
from eegjax.splits import Design, design_under, make_folds, permute_labels


def rated(label="trial", people=6, sessions=1, trials=12, seed=0, **options):
    return draw_table(Study("", label, people, sessions, trials, numbers=True, **options), np.random.default_rng(seed))


@pytest.mark.parametrize(("level", "sessions"), [("trial", 2), ("block", 1), ("session", 4), ("person", 2)])
def test_the_level_that_a_number_belongs_to_is_found(level, sessions):
    assert Design.of(rated(level, 8, sessions, 20, block=5)).label_level == level


def test_an_age_that_grows_between_sessions_is_the_persons_and_needs_people_held_out():
    table = rated("person", 10, 3, 4)
    table["label"] = 40 + 10 * table["label"] + 0.2 * table["session"].astype(int)
    for protocol in ("loto", "trial_kfold", "cross_session"):
        with pytest.raises(UserError, match=r"belongs to the person .*Hold whole people out"):
            make_folds(table, protocol, seed=0)
    assert len(make_folds(table, "loso", seed=0)) == 10


def test_minus_one_is_a_rating_like_any_other():
    table = rated().assign(label=np.tile([-1.0, 0, 1], 24))
    assert [len(fold.train) for fold in make_folds(table, "loso", seed=0, validation_fraction=0)] == [60] * 6


@pytest.mark.parametrize("shares", [(1, 1), (3, 1), (1, 1, 1)])
def test_balance_takes_most_of_the_tilt_out_of_the_training_mean_and_never_turns_it_round(shares):
    def tilts(table, balance):
        labels, folds = (
            table["label"].to_numpy(),
            make_folds(table, "loto", seed=0, validation_fraction=0, balance=balance),
        )
        means, tested = np.array([(labels[fold.train].mean(), labels[fold.test].item()) for fold in folds]).T
        return np.cov(means, tested)[0, 1] / tested.var(ddof=1)

    tables = [rated(people=1, seed=seed, shares=shares) for seed in range(30)]
    np.testing.assert_allclose([tilts(table, False) for table in tables], -1 / 11)
    balanced = [tilts(table, True) for table in tables]
    assert max(balanced) <= 1e-12
    assert np.mean(balanced) > -0.1 / 11


def test_k_folds_each_test_low_and_high_ratings():
    table = rated(people=1, trials=20).assign(label=np.arange(20.0))
    assert [(fold.test < 10).sum() for fold in make_folds(table, "trial_kfold", seed=0)] == [2] * 5


@pytest.mark.parametrize("seed", range(8))
def test_test_ratings_have_no_say_in_the_validation_trials(seed):
    table = rated(people=1, trials=30, seed=seed).assign(split=["test"] * 10 + ["train"] * 20)
    tables = (table.assign(label=[*value + np.arange(10), *table["label"][10:]]) for value in (-99, 99))
    (low,), (high,) = (make_folds(changed, "fixed", seed=0) for changed in tables)
    assert len(low.validation) == 4
    np.testing.assert_array_equal(low.validation, high.validation)


@pytest.mark.parametrize("protocol", ["loto", "loso"])
def test_permuted_ratings_keep_each_persons_mean_and_spread(protocol):
    table = rated()
    design = design_under(Design.of(table), protocol, make_folds(table, protocol, seed=0), table)
    permuted = table.assign(label=permute_labels(table, design, np.random.default_rng(0)))
    assert not np.allclose(permuted["label"], table["label"])
    np.testing.assert_allclose(*(part.groupby("subject")["label"].agg(["mean", "std"]) for part in (table, permuted)))
