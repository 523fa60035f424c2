"""The default against scikit-learn's ridge regression, refitted for every fold and inner fold."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

import eegjax
from eegjax.cli import main
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.methods.catalog import make_method
from eegjax.methods.experts import overlaps
from eegjax.methods.experts.ridge import ThroughFeatures, ThroughFewFeatures, ThroughWindows, exact_solver
from eegjax.methods.method import Member
from eegjax.models import RidgeExperts
from eegjax.splits import make_folds
from tests.fitting import fit

WINDOWING = Windowing(128, 128)
TIME = np.arange(512) / 128


@pytest.mark.parametrize("solver", [ThroughWindows, ThroughFeatures, ThroughFewFeatures])
@pytest.mark.parametrize("width", [7, 90])
def test_a_shared_solution_equals_a_ridge_regression_from_scratch(solver, width):
    generator = np.random.default_rng(0)
    x, targets = generator.normal(3, 1, (60, width)).astype("f"), generator.standard_normal((60, 3))
    groups, train = generator.integers(5, size=60), np.flatnonzero(np.arange(60) % 7 > 1)
    shared = solver(x, targets, None)
    for penalty, (residuals, coefficients) in zip(
        (2, 50), shared.solve(train, groups, np.array([2, 0]), [2, 50]), strict=True
    ):
        given = x[train].astype(float), targets[train][:, [2, 0]]
        expected = Ridge(penalty).fit(*given).coef_.T
        np.testing.assert_allclose(shared.weights(coefficients), expected, atol=1e-8)
        np.testing.assert_allclose(shared.apply(x, coefficients), x @ expected, atol=1e-6)
        inner = cross_val_predict(Ridge(penalty), *given, groups=groups[train], cv=LeaveOneGroupOut())
        np.testing.assert_allclose(residuals, given[1] - inner, atol=1e-5)


@pytest.mark.parametrize("sizes", [[40, 40, 40], [1] * 120, [2] * 30 + [60]])
@pytest.mark.parametrize("strata", [None, np.arange(120) // 30])
def test_the_choice_between_the_exact_solvers_changes_no_result(sizes, strata):
    generator, groups = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x, targets = generator.normal(3, 1, (120, 20)).astype("f"), generator.standard_normal((120, 2))
    solvers = [solver(x, targets, strata) for solver in (ThroughWindows, ThroughFewFeatures)]
    for train in (np.arange(120), np.arange(31, 120), np.flatnonzero(np.arange(120) % 7 != 3)):
        dual, primal = (solver.solve(train, groups, np.arange(2), [20, 200]) for solver in solvers)
        for (residuals, coefficients), (same, weights) in zip(dual, primal, strict=True):
            np.testing.assert_allclose(same, residuals, atol=1e-8)
            np.testing.assert_allclose(weights, solvers[0].weights(coefficients), atol=1e-8)


def test_a_matrix_of_windows_is_made_only_for_wide_features_or_many_training_sets():
    people, trials = np.arange(6000) // 600, np.arange(6000) // 2
    assert exact_solver((6000, 200), np.arange(600, 6000), people, 10) is ThroughFewFeatures
    assert exact_solver((6000, 5000), np.arange(600, 6000), people, 10) is ThroughWindows
    assert exact_solver((6000, 200), np.arange(2, 6000), trials, 3000) is ThroughWindows


@pytest.mark.parametrize("solver", [ThroughWindows, ThroughFeatures, ThroughFewFeatures])
@pytest.mark.parametrize("width", [7, 90])
def test_with_strata_each_has_its_own_intercept(solver, width):
    generator, strata = np.random.default_rng(0), np.arange(60) // 15
    x, targets = (
        generator.standard_normal((60, width)).astype("f"),
        generator.standard_normal((60, 1)) + strata[:, None],
    )
    shared, train = solver(x, targets, strata), np.arange(5, 45)
    ((_, coefficients),) = shared.solve(train, None, np.array([0]), [float(width)])
    centred = (
        table - table.groupby(strata[train]).transform("mean")
        for table in map(pd.DataFrame, (x[train], targets[train]))
    )
    np.testing.assert_allclose(shared.weights(coefficients)[:, 0], Ridge(width).fit(*centred).coef_, atol=1e-3)


def test_the_features_match_scipy():
    x = np.random.default_rng(0).normal(5, 20, (2, 3, 256)).astype("f")
    kinds = RidgeExperts(2).kinds(x)
    frequencies, power = scipy.signal.periodogram(x, 128, window=("tukey", 0.25))
    logs = np.log([power[..., (frequencies >= low) & (frequencies < low + 2)].mean(2) for low in range(1, 45, 2)])
    np.testing.assert_allclose(
        kinds.spectrum, (logs - logs.mean((0, 2), keepdims=True)).transpose(1, 2, 0).reshape(2, -1), atol=1e-4
    )
    density = scipy.signal.csd(x[0, :, None], x[0, None], 128, window=("tukey", 0.25), nperseg=256)[1]
    covariance = density[..., (frequencies >= 8) & (frequencies < 31)].real.sum(2).astype(float) / 2
    logarithm = scipy.linalg.logm(0.995 * covariance + 0.005 * np.trace(covariance) / 3 * np.eye(3))
    np.testing.assert_allclose(
        kinds.rhythm_covariance[0], (logarithm * np.where(np.eye(3), 1, 2**0.5))[np.triu_indices(3)], atol=1e-4
    )
    assert [kind.shape[1] for kind in kinds] == [66, 30, 6, 176, 96]


def study(effect, *, people=5, trials=8, channels=3, offsets=0.0, sessions=1, seed=0, in_all=0.0):
    """Returns people whose odd trials have `effect` added, and whose channels have gains of their own."""
    generator, labels = np.random.default_rng(seed), np.arange(people * trials) % 2
    person = np.arange(people * trials) // trials
    signals = generator.standard_normal((len(labels), channels, 512)) + labels[:, None, None] * effect + in_all
    signals *= np.exp(offsets * generator.standard_normal((people, channels, 1)))[person]
    found = trials_from_arrays(signals, labels, sfreq=128)
    session = np.arange(len(labels)) % trials * sessions // trials
    return dataclasses.replace(found, table=found.table.assign(subject=person.astype(str), session=session.astype(str)))


def fitted_on(trials, protocol="loso", *, folds=None, **options):
    folds = folds or make_folds(trials.table, protocol, validation_fraction=0, seed=0)
    members = [Member(fold, 0) for fold in folds]
    return folds, fit(
        make_method("experts", {}, module=RidgeExperts(len(trials.class_names), **options)), trials, WINDOWING, members
    )


def accuracy(trials, folds, fitted):
    rows = WINDOWING.cut(trials, np.concatenate([fold.test for fold in folds])).rows
    return np.mean(
        np.concatenate([result.test_logits for result in fitted]).argmax(1) == trials.table["label"].to_numpy()[rows]
    )


RHYTHM = np.array([[0.9], [0], [0]]) * np.sin(2 * np.pi * 10.3 * TIME)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(("protocol", "adapt"), [("loso", False), ("loto", False), ("loso", True)])
def test_a_fold_is_the_same_alone_and_knows_nothing_of_other_trials(protocol, adapt, large, monkeypatch):
    monkeypatch.setattr(overlaps, "MOST_WINDOWS", 10 if large else 5500)
    trials = study(RHYTHM)
    folds, together = fitted_on(trials, protocol, adapt=adapt)
    assert accuracy(trials, folds, together) > 0.8
    # In the other folds these trials are trained on, so they are in the shared factorisation.
    tested = np.isin(np.arange(len(trials)), folds[1].test)
    signals = [
        100 * read()[::-1] if is_tested else read() for read, is_tested in zip(trials.readers, tested, strict=True)
    ]
    changed = trials_from_arrays(signals, trials.table["label"].to_numpy() ^ tested, sfreq=128)
    changed = dataclasses.replace(changed, table=changed.table.assign(subject=trials.table["subject"]))
    (alone,), after = (
        fitted_on(trials, folds=folds[1:2], adapt=adapt)[1],
        fitted_on(changed, folds=folds, adapt=adapt)[1],
    )
    np.testing.assert_allclose(alone.test_logits, together[1].test_logits, atol=1e-4)
    for result in (alone, after[1]):
        weights = (other.learned["variables"]["params"]["classifier"]["weight"] for other in (result, together[1]))
        np.testing.assert_allclose(*weights, atol=1e-5)


def test_permuted_labels_give_what_they_would_alone():
    trials, generator = study(RHYTHM), np.random.default_rng(0)
    folds, labellings = fitted_on(trials)[0], [generator.permutation(np.arange(40) % 2) for _ in range(3)]
    permuted = [
        dataclasses.replace(fold, name=f"{number}/{fold.name}", labels=labels)
        for number, labels in enumerate(labellings)
        for fold in folds
    ]
    together = fitted_on(trials, folds=[*folds, *permuted])[1]
    relabelled = dataclasses.replace(trials, table=trials.table.assign(label=labellings[2]))
    for found, expected in zip(together[-5:], fitted_on(relabelled, folds=folds)[1], strict=True):
        np.testing.assert_allclose(found.test_logits, expected.test_logits, atol=1e-4)


@pytest.mark.parametrize(
    ("effect", "kind"),
    [
        (0.3 * np.sin(2 * np.pi * TIME), "waveform"),
        (np.array([[1], [-1], [0]]) * np.random.default_rng(1).standard_normal((40, 1, 512)), "covariance"),
    ],
)
def test_the_weight_goes_to_the_kind_that_holds_the_effect(effect, kind):
    # Opposite waveforms have the same power, so no other kind can tell them apart.
    trials = study(effect, in_all=-effect / 2 if kind == "waveform" else 0)
    shares = pd.DataFrame([fitted.details["shares"] for fitted in fitted_on(trials)[1]]).mean()
    assert shares.sum() == pytest.approx(1) and shares.filter(like=kind).sum() > 0.6


@pytest.mark.parametrize(("protocol", "level"), [("loso", "person"), ("cross_session", "session"), ("loto", "trial")])
def test_inner_folds_are_of_the_outer_kind(protocol, level):
    trials = study(0, trials=12, sessions=3)
    folds, labels = make_folds(trials.table, protocol, validation_fraction=0, seed=0), trials.table["label"].to_numpy()
    assert {overlaps.inner_level(fold, labels, np.full(60, 4)) for fold in folds} == {level}


def test_adapting_removes_each_persons_offset():
    trials = study(RHYTHM * 0.45, offsets=1.5, people=6)
    assert accuracy(trials, *fitted_on(trials, adapt=True)) > accuracy(trials, *fitted_on(trials)) + 0.05


def test_adapting_does_not_give_a_left_out_trial_away():
    trials = study(0, people=12, trials=12, sessions=3, channels=6)
    folds = make_folds(trials.table, "loto", validation_fraction=0, seed=0)
    assert accuracy(trials, *fitted_on(trials, folds=folds, adapt=True)) < 0.56


@pytest.mark.parametrize(
    ("channels", "sfreq", "samples", "count"), [(1, 128, 256, 40), (2, 20, 40, 40), (3, 4, 16, 40), (2, 128, 128, 2)]
)
def test_it_falls_back_with_one_channel_a_low_rate_or_one_window_a_class(channels, sfreq, samples, count):
    generator, y = np.random.default_rng(0), np.arange(count + 40) % 2
    x = generator.standard_normal((len(y), channels, samples)) + 3 * y[:, None, None] * np.sin(1.7 * np.arange(samples))
    x[-1] = 0
    classifier = eegjax.EEGClassifier("experts", sfreq=sfreq).fit(x[:count], y[:count])
    assert np.isfinite(classifier.predict_proba(x)).all() and classifier.score(x[count:], y[count:]) > (
        0.85 if count > 2 else 0.65
    )


def test_an_adapted_run_is_marked_and_its_model_needs_calibration(write_recordings, tmp_path, capsys):
    config = write_recordings(tmp_path, "abc")
    config.model.adapt = True
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    assert results.summary["transductive"] and results.predictions["transductive"].all()
    command = ["predict", str(tmp_path / "run"), str(tmp_path / "1.csv"), "--fold=1", "--sfreq=128"]
    assert main(command) == 2 and "--calibration" in capsys.readouterr().err
    calibration = [str(tmp_path / f"{number}.csv") for number in range(4)]
    assert main([*command, f"--output={tmp_path / 'out.csv'}", "--calibration", *calibration]) == 0
    expected = results.predictions.query("subject == 'a' and trial == '2'")["probability_1"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["probability_1"], expected, atol=1e-4)

    model = eegjax.load_model(tmp_path / "run", fold=1)
    windows = np.concatenate([model.read_windows(path, sfreq=128) for path in calibration])
    model.calibrate(windows).save(tmp_path / "calibrated.npz")
    np.testing.assert_allclose(
        eegjax.load_model(tmp_path / "calibrated.npz").predict_proba(windows[4:8])[:, 1], expected, atol=1e-4
    )
    with pytest.raises(UserError, match=r"model\.adapt"):
        model.export(tmp_path / "model.bin")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(label=table["subject"] < "c"), "belongs to the person"),
        (lambda table: table.assign(session=table["label"]), "belongs to the session"),
        (None, "'recipe' cannot adapt"),
    ],
)
def test_adaptation_is_refused_where_it_cannot_work(write_recordings, tmp_path, change, message):
    config = write_recordings(tmp_path, "abcd")
    config.model.update(adapt=True, name="experts" if change else "recipe")
    if change:
        change(pd.read_csv(config.data.source)).to_csv(config.data.source, index=False)
    with pytest.raises(UserError, match=message):
        eegjax.train_and_evaluate(config, tmp_path / "run")
