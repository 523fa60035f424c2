"""The report finds where an effect was put, and warns where artefacts would be."""

import json

import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.experiment import run

CHANNELS = ["Fp1", "C3", "T7", "O1"]


@pytest.mark.parametrize(
    ("channel", "hertz", "band", "warning"),
    [("O1", 10.3, "8-14 Hz", ""), ("Fp1", 2.3, "1-4 Hz", "eye movements"), ("T7", 38.3, "31-45 Hz", "muscle")],
)
def test_the_pattern_is_where_the_effect_is(
    tmp_path, write_recordings, write_report, monkeypatch, channel, hertz, band, warning
):
    config = write_recordings(tmp_path, "abcdef", effect=0, channels=CHANNELS)
    generator = np.random.default_rng(0)
    for row in pd.read_csv(config.data.source).query("label == 'task'").itertuples():
        table = pd.read_csv(tmp_path / row.file)
        table[channel] += 25 * np.sin(2 * np.pi * (hertz * table.index / 128 + generator.random()))
        table.to_csv(tmp_path / row.file, index=False)
    monkeypatch.setattr(run, "report_run", write_report)
    results = eegjax.train_and_evaluate(config, tmp_path / "run")

    found = json.loads((tmp_path / "run/patterns.json").read_text())
    pattern = pd.DataFrame(found["pattern"], found["channels"], found["bands"])
    assert pattern.stack().idxmax() == (channel, band)
    # The pattern is the mean correlation within people.
    data, predictions = eegjax.load_data(config), results.predictions
    low, high = map(int, band.removesuffix(" Hz").split("-"))
    power = np.log(np.square(np.abs(np.fft.rfft(data.X[:, CHANNELS.index(channel)]))[:, low:high]).sum(1))
    by_person = predictions.assign(power=power).groupby("subject")
    assert pattern.loc[channel, band] == pytest.approx(
        by_person["power"].corr(predictions["probability_1"]).mean(), abs=0.03
    )
    assert sum(found["shares"].values()) == pytest.approx(1)
    assert [warning in text for text in found["warnings"]] == [True] * bool(warning)
    assert ('class="warning artefact"' in (tmp_path / "run/report.html").read_text()) == bool(warning)
