"""The manual builds, and its examples run."""

import contextlib
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.cli import main
from eegjax.cli.main import build_parser
from eegjax.methods.store import Store, fit_members
from eegjax.methods.trivial import Trivial
from eegjax.models import registry
from eegjax.simulation import simulate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    with mock.patch.dict(registry.NETWORKS):
        for block in blocks(page, "python"):
            exec(compile(block, page, "exec"), namespace)


def command_lines(page):
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"^(?:eegjax |python (train)\.py )(.*)$", text, re.MULTILINE)
    return [shlex.split(f"{command} {line}", comments=True) for command, line in lines]


def guess(method, study, members, store):
    return fit_members(Trivial(name="random"), study, members, Store())


def source_for(words, downloads):
    """Returns what stands for DIR in a command."""
    line = " ".join(words)
    if "simulate" in words:
        return "copy"
    if name := next((name for name in ("eremus", "smile", "eegmat", "faced", "deap") if name in line), None):
        return simulate(name, name, subjects=4, trial_seconds=11 if name == "eremus" else 4)
    return downloads / "SEED" if "seed_loto" in line else downloads


def write_headset_exports(folder):
    for row in pd.read_csv(folder / "trials.csv").itertuples():
        (person := folder / "headset" / row.subject).mkdir(parents=True, exist_ok=True)
        table = pd.read_csv(folder / row.file).set_axis(["TP9", "AF7", "AF8", "TP10"], axis=1)
        table.set_axis(table.index / 128).to_csv(person / f"{row.label}_{row.Index}.csv", index_label="timestamps")


def test_the_command_lines_are_found():
    assert sum(len(command_lines(page)) for page in PAGES) > 15


@pytest.mark.parametrize("page", [page for page in PAGES if command_lines(page)], ids=lambda page: page.stem)
def test_command_lines_run(page, downloads, write_recordings, tmp_path, monkeypatch):
    """They run on simulated files. Models are built, but guess in place of training, which test_configs covers."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    config = write_recordings(tmp_path, "abc")
    config.model.name = "lda"
    for words in command_lines(page):
        if {"--distributed", "--coordinator"} & set(words):  # They would wait for other hosts, as in tests/faults.
            assert not build_parser().parse_known_args([word.replace("HOST:PORT", "localhost:1") for word in words])[1]
            continue
        for workdir in (word for word in words if word.startswith("runs/") and words[0] != "train"):
            eegjax.train_and_evaluate(config, workdir)
        if "recording.edf" in words:
            info = mne.create_info(eegjax.load_model(words[1]).ch_names, 128, "eeg")
            mne.io.RawArray(np.random.default_rng(0).normal(0, 2e-5, (4, 512)), info).export("recording.edf")
        if "headset" in words:
            write_headset_exports(tmp_path)
        if "study.csv" in " ".join(words):
            rows = pd.read_csv("trials.csv").reset_index(names="trial").to_dict("records")
            pd.concat(pd.read_csv(row.pop("file")).assign(**row) for row in rows).to_csv("study.csv", index=False)
        if "wearable_loso" in " ".join(words):
            simulate("wristband", "wrists", subjects=2, trial_seconds=30)
        if "table_loso" in words:
            rows = pd.DataFrame({"subject": list("aabbcc"), "label": ["rest", "task"] * 3, "hr": range(60, 66)})
            rows.to_csv("features.csv")
        if "eegain_best" in words:
            words = [*words, "--config.data.window_seconds=4"]  # The simulated trials are no longer.
        places = {"DREAMER.mat": downloads / "DREAMER/DREAMER.mat", "NAME": "lda"}
        places |= {"DIR": source_for(words, downloads)} if "DIR" in " ".join(words) else {}
        for placeholder, value in places.items():
            words = [word.replace(placeholder, str(value)) for word in words]
        with (
            mock.patch("eegjax.experiment.run.fit_members", guess)
            if words[0] in ("train", "sweep", "track")
            else contextlib.nullcontext()
        ):
            assert main(words) == 0, words


def test_the_site_builds_without_broken_links_and_its_search_finds_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"RUN_TUTORIALS": "false"}, check=True)
    for link, anchor in re.findall(r"\]\(([^#)]+)#?([^)]*)", PAGES[0].read_text()):
        assert (ROOT / link).exists()
        assert (
            not anchor or f'id="{anchor}"' in (tmp_path / link.removeprefix("docs/")).with_suffix(".html").read_text()
        )

    entries = json.loads((tmp_path / "search/search_index.json").read_text())["docs"]
    found = {re.match(r"[\w.]*", entry["title"])[0].rpartition(".")[2] for entry in entries}
    assert {*eegjax.__all__, *eegjax.models.__all__, *eegjax.metrics.__all__} <= found
    assert len(list(tmp_path.glob("tutorials/*.html"))) == len(list(tmp_path.glob("tutorials/files/*.ipynb"))) == 5
