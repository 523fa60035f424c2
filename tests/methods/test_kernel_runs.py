"""Runs with the kernels, and with each thing that can keep one from being used."""

import dataclasses
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import eegjax
from eegjax.data.windows import Windowing
from eegjax.methods.devices import Placement
from eegjax.methods.network.augmentation import Augmentation
from eegjax.methods.network.training import NetworkMethod
from eegjax.models import EEGNet, TSception
from eegjax.models.fast import eegnet_kernel, kernels, tsception_kernel
from tests.fitting import fit, on_devices

WINDOWING = Windowing(96, 48)


@pytest.fixture
def afresh(monkeypatch, tmp_path):
    """As a new process with an empty cache. Returns the kernels' folder."""
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    kernels._library_or_explanation.cache_clear()
    yield tmp_path / "cache/eegjax_kernels"
    kernels._library_or_explanation.cache_clear()


def train(trials, members, model, **settings):
    method = NetworkMethod(model, epochs=3, batch_size=16, **settings)
    return fit(method, trials, WINDOWING, members, placement=Placement(devices=jax.devices()[:1]))


@pytest.mark.parametrize("network", [EEGNet, TSception])
def test_training_is_the_same_with_the_switch_off_and_divergence_is_reported(
    network, ragged, members, compiler, monkeypatch
):
    ragged = dataclasses.replace(ragged, ch_names=("C3", "P3", "C4", "P4"))
    cohort = [members[0], dataclasses.replace(members[1], hyperparameters={"learning_rate": 1e30})]
    sound, diverged = train(ragged, cohort, network(num_classes=2))
    assert sound.details["kernel"] and diverged.diverged_epoch and not diverged.usable
    monkeypatch.setenv("EEGJAX_KERNELS", "0")
    (without,) = train(ragged, cohort[:1], network(num_classes=2))
    assert not without.details["kernel"]
    np.testing.assert_allclose(sound.test_logits, without.test_logits, atol=2e-4)
    np.testing.assert_allclose(sound.history["train_loss"], without.history["train_loss"], atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({}, True),
        ({"rescale_crops": True}, True),
        ({"crops_per_trial": 2}, False),
        ({"augmentation": Augmentation(noise=1.0)}, False),
    ],
)
def test_eegnets_sums_are_kept_only_for_windows_that_come_again(settings, kept, ragged, members):
    method = NetworkMethod(EEGNet(num_classes=2, dropout_rate=0.0), **settings)
    method, feed = on_devices(method, ragged, WINDOWING, members)
    assert method.precomputes(feed) == kept
    if kept:
        found, expected = (
            train(ragged, members[:1], method.module.clone(fast=fast), **settings)[0].learned["variables"]
            for fast in (None, False)
        )
        for name, statistic in expected["batch_stats"]["temporal_norm"].items():
            np.testing.assert_allclose(found["batch_stats"]["temporal_norm"][name], statistic, atol=1e-6)


def test_a_run_without_a_compiler_says_so_once_and_in_its_results(
    write_recordings, afresh, tmp_path, capsys, monkeypatch
):
    config = write_recordings(tmp_path, "ab")
    config.model.name, config.train.epochs, config.train.batch_size = "eegnet", 1, 8

    def used(workdir):
        folds = eegjax.train_and_evaluate(config, tmp_path / workdir).summary["folds"]
        return {model["kernel"] for fold in folds for model in fold["models"]}

    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        patch.delenv("CXX", raising=False)
        assert used("without") == {False}
    assert capsys.readouterr().err.count("no C++ compiler was found") == 1
    kernels._library_or_explanation.cache_clear()
    if shutil.which("c++"):
        assert used("with") == {True}
        (tmp_path / "without/results.json").unlink()
        assert used("without") == {False}


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("no-such-compiler", "no-such-compiler"),
        ("c++ -DFloats=", "c++ failed ("),
        ("c++ -c", "cannot be loaded"),
        ("c++ -include WRONG", "differs from the JAX form"),
    ],
)
def test_a_build_that_fails_leaves_one_line_and_no_file(
    command, reason, afresh, compiler, tmp_path, capsys, monkeypatch
):
    # It sets each result that is added up to a wrong start.
    (tmp_path / "wrong.h").write_text(
        "#include <vector>\n#define __builtin_memset(to, _, size) __builtin_memset(to, 63, size)"
    )
    monkeypatch.setenv("CXX", command.replace("WRONG", str(tmp_path / "wrong.h")))
    assert eegnet_kernel.KERNEL.library() is None and eegnet_kernel.KERNEL.library() is None
    message = " ".join(capsys.readouterr().err.split())
    assert message.count("The eegnet kernel is not used") == 1 and reason in message
    assert not list(afresh.glob("*"))


def test_a_build_is_cached_by_its_command_and_mended_if_it_is_cut_short(afresh, compiler):
    kernel = dataclasses.replace(eegnet_kernel.KERNEL, sample=lambda library: (0, 0))
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(kernel.load, [[compiler]] * 2, [afresh] * 2)
    (path,) = afresh.glob("*.so")
    whole, inode = path.read_bytes(), path.stat().st_ino
    assert first == second == kernel.load([compiler], afresh) and path.stat().st_ino == inode

    (afresh / "short").write_bytes(whole[:5000])
    (afresh / "short").replace(path)
    assert kernel.load([compiler], afresh) == first and path.stat().st_size == len(whole)
    assert kernel.load([compiler, "-DLANES=4"], afresh).lanes == 4 and len(list(afresh.glob("*.so"))) == 2


def test_a_batch_that_leaves_most_lanes_empty_takes_the_jax_form(compiler):
    assert tsception_kernel.KERNEL.suits(64) and not tsception_kernel.KERNEL.suits(1) and eegnet_kernel.KERNEL.suits(1)
