"""Each tutorial runs at a small size, and shows what its text says. test_notebooks has the one for Colab."""

from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

TUTORIALS = Path(__file__).parents[1] / "docs/tutorials"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Returns a function that runs a tutorial with other parameters, and returns its variables."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    plots = []

    def show():
        plots.append([panel.has_data() for panel in plt.gcf().axes])
        plt.close()

    def run(name, **parameters):
        variables = {"__name__": __name__}
        for cell in jupytext.read(TUTORIALS / f"{name}.py").cells:
            if cell.cell_type == "code":
                exec(compile(cell.source, name, "exec"), variables)
            if "parameters" in cell.metadata.get("tags", ()):
                assert parameters.keys() <= variables.keys()
                variables |= parameters
        assert len(plots) == 2 and all(map(all, plots))
        return variables

    monkeypatch.setattr(plt, "show", show)
    return run


def test_a_headsets_exports_end_in_a_report_and_a_model(run, write_report, monkeypatch):
    monkeypatch.setattr("eegjax.experiment.run.report_run", write_report)
    made = run("headset", PEOPLE=3, SECONDS=10)
    assert "SIMULATED" in (made["results"].workdir / "report.html").read_text()
    assert made["scores"]["balanced_accuracy"].mean() > 0.6
    assert made["model"].ch_names == ["TP9", "AF7", "AF8", "TP10"]


def test_an_own_loss_trains_and_is_compared(run):
    made = run("own_network", PEOPLE=3, SECONDS=8, EPOCHS=2)
    assert len(made["pairs"]) == 3
    assert made["mine"].history["train_loss"].tolist() != made["usual"].history["train_loss"].tolist()


def test_adapting_to_a_wearer_helps_and_is_marked(run):
    made = run("wristband", PEOPLE=4, SECONDS=60)
    assert (made["plain"].summary["transductive"], made["adapted"].summary["transductive"]) == (False, True)
    assert made["pair"]["difference"].item() > 0


def test_a_made_up_disease_is_found_only_by_the_mistakes(run, capsys):
    made = run("pitfalls", PEOPLE=8, SECONDS=20, DRAWS=2)
    assert made["leaky"] > 0.7 and "Refused: Fold 1 trains and tests on windows" in capsys.readouterr().out
    assert not made["honest"].summary["statistics"]["above_chance"] and not made["studies"]["by_people"].any()
    first, within = ([found["balanced_accuracy"] for found in verdicts] for verdicts in made["verdicts"].values())
    assert sum(first) > sum(within)
