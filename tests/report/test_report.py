import os
import shutil
import string
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from sklearn.metrics import roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import eegjax
from eegjax.cli import main

NAMES = ("<script>alert(1)</script>", "=1+1", "a_b&c", "$x$|\\{%}")


@pytest.fixture(scope="module", autouse=True)
def with_reports(write_report):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("eegjax.experiment.run.report_run", write_report)
        yield


@pytest.fixture(scope="module")
def crowd(tmp_path_factory, write_recordings):
    """Forty subjects and two classes, with names that mean something to a browser, a spreadsheet or LaTeX."""
    folder = tmp_path_factory.mktemp("crowd")
    config = write_recordings(folder / "data", [*NAMES, *map(str, range(36))], NAMES[:2], trials=2, effect=25)
    config.protocol.update(name="subject_kfold", num_folds=2)
    config.model.name, config.data.scaling = "cnn1d", "subject"
    config.train.update(epochs=6, batch_size=8)
    return eegjax.train_and_evaluate(config, folder / "run")


@pytest.fixture(scope="module")
def alphabet(tmp_path_factory, write_recordings):
    """One subject and 26 classes."""
    folder = tmp_path_factory.mktemp("alphabet")
    config = write_recordings(
        folder / "data", ["only"], [*NAMES, *string.ascii_uppercase[:22]], trials=52, channels=("ch1", "ch2")
    )
    config.protocol.update(name="trial_kfold", num_folds=2)
    config.model.name = "lda"
    return eegjax.train_and_evaluate(config, folder / "run")


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Needs chromium and chromedriver.")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    # Chromium's sandbox cannot start as root.
    for flag in [
        "--headless",
        "--disable-background-networking",
        "--window-size=1000,800",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


@pytest.mark.parametrize(("name", "figures", "subjects", "classes"), [("crowd", 4, 40, 2), ("alphabet", 2, 1, 26)])
def test_the_page_in_a_browser(name, figures, subjects, classes, browser, request):
    results = request.getfixturevalue(name)
    browser.get((results.workdir / "report.html").as_uri())

    def each(selector, expression):
        return browser.execute_script(f"return [...document.querySelectorAll('{selector}')].map(e => {expression})")

    assert each("img", "e.naturalWidth > 200 && e.src.startsWith('data:')") == [True] * figures
    assert each("script, link, iframe", "e.tagName") == []
    assert each("html", "e.scrollWidth <= e.clientWidth") == [True]
    assert browser.get_log("browser") == []
    assert each("#confusion th", "e.textContent")[1:] == results.summary["class_names"]
    assert len(results.summary["class_names"]) == classes
    shown = each("#subjects td:nth-child(2)", "e.textContent")
    assert (len(shown), set(NAMES) <= set(shown)) == (subjects, name == "crowd")
    assert (
        f"{results.summary['statistics']['balanced_accuracy']:.3f} (95% interval"
        in each("#verdict", "e.textContent")[0]
    )


def test_names_stay_text_in_every_format(crowd):
    for path in crowd.workdir.rglob("*.csv"):
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False).to_numpy().ravel()
        assert not [cell for cell in cells if cell.startswith("=")], path
    assert set(NAMES) <= set(crowd.predictions["subject"])
    latex, markdown = ((crowd.workdir / f"tables/subjects.{suffix}").read_text() for suffix in ("tex", "md"))
    for text in (r"a\_b\&c", r"\textless{}script\textgreater{}", r"\$x\$\textbar{}\textbackslash{}\{\%\}"):
        assert text in latex
    assert r"| \<script\>alert(1)\</script\> |" in markdown
    assert set(NAMES) <= {element.text for element in ElementTree.parse(crowd.workdir / "figures/subjects.svg").iter()}


def test_a_transductive_run_says_so_everywhere(crowd):
    files = [*crowd.workdir.glob("tables/*"), *crowd.workdir.glob("figures/*"), crowd.workdir / "report.html"]
    assert len(files) == 14
    assert all("TRANSDUCTIVE" in text for text in [repr(crowd), *(path.read_text() for path in files)])
    assert crowd.summary["transductive"]
    assert crowd.predictions["transductive"].all()


def test_the_channel_with_the_effect_is_the_one_relied_on(crowd):
    relevance = pd.read_json(crowd.workdir / "relevance.json", typ="series")
    assert relevance["C3"] > 3 * relevance.drop("C3").max()


def test_the_report_is_rebuilt_from_the_work_directory(crowd, tmp_path):
    copy = shutil.copytree(
        crowd.workdir, tmp_path / "run", ignore=shutil.ignore_patterns("report.html", "figures", "checkpoints")
    )
    assert main(["report", str(copy)]) == 0
    assert (copy / "report.html").read_bytes() == (crowd.workdir / "report.html").read_bytes()


def test_tensorboard_reads_the_curves(crowd):
    folders = sorted((crowd.workdir / "tensorboard").iterdir())
    for (_, history), folder in zip(crowd.history.groupby("fold"), folders, strict=True):
        events = EventAccumulator(str(folder)).Reload().Scalars("transductive/validation_loss")
        assert [event.step for event in events] == [1, 2, 3, 4, 5, 6]
        np.testing.assert_allclose([event.value for event in events], history["validation_loss"])


def test_barely_predictable_labels_get_no_claim(shared, tmp_path):
    config = eegjax.load_config("folder_loso")
    config.data.source = shared / "data/sequence-learning/trials.csv"
    eegjax.train_and_evaluate(config, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "These data do not show it to be above chance" in page
    assert "Do not interpret it" in page
    assert "It averaged ridge regressions on" in page
    assert "chose among" not in page


def test_the_report_names_the_study_and_gives_the_size_and_the_auc(crowd):
    page = (crowd.workdir / "report.html").read_text()
    assert "<h1>cnn1d on 40 people&#39;s recordings in data/trials.csv, trained across people</h1>" in page
    weights = jax.tree.leaves(eegjax.load_model(crowd.workdir, fold=1).variables["params"])
    assert f", {sum(leaf.size for leaf in weights):,} parameters" in page
    assert ">AUC</th>" in page and ">Per</th>" not in page and ">Over</th>" not in page
    pooled = pd.read_csv(crowd.workdir / "tables/scores.csv").query("Per == 'window' and Over == 'pooled'")
    expected = roc_auc_score(crowd.predictions["label"], crowd.predictions["probability_1"])
    assert pooled["AUC"].tolist() == pytest.approx([expected], abs=1e-4)
