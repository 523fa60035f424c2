"""The report's figures, as SVG."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eegjax.data.trials import ID_COLUMNS
from eegjax.evaluation.verdict import subject_measure, target_in
from eegjax.report.methods_section import criterion_of

_BLUE, _ORANGE, _GREY = "#2563a8", "#d0731c", "#777777"
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "eegjax",
    "text.parse_math": False,  # Or a name with two dollar signs would be a formula.
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_MOST_BARS, _LONGEST_NAME, _FEWEST_FOR_A_MAP, _FEWEST_TO_INTERPOLATE = 16, 28, 4, 12
_MANY_POINTS = 2000  # More are drawn as one image, or the page would be slow.


def draw(
    summary: dict[str, Any],
    scored: dict[str, Any] | None,
    predictions: pd.DataFrame,
    history: pd.DataFrame,
    relevance: pd.Series,
    patterns: dict[str, Any],
    *,
    footer: str,
) -> list[tuple[str, str]]:
    """Returns the name and SVG of each figure that this run has data for."""
    drawn = []
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # An SVG's text is drawn with the viewer's fonts.
        for name, figure in _figures(summary, scored, predictions, history, relevance, patterns):
            if footer:
                figure.supxlabel(footer.replace(". ", ".\n"), fontsize=7, color=_GREY)
            figure.savefig(svg := io.StringIO(), format="svg", bbox_inches="tight", metadata={"Date": None})
            drawn.append((name, svg.getvalue()))
    return drawn


def _figures(
    summary: dict[str, Any],
    scored: dict[str, Any] | None,
    predictions: pd.DataFrame,
    history: pd.DataFrame,
    relevance: pd.Series,
    patterns: dict[str, Any],
) -> Iterator[tuple[str, Figure]]:
    if scored is not None:
        windows = scored["scores"]["window"]
        if len(windows["per_subject"]) > 1:
            yield "subjects", _subjects(pd.DataFrame(windows["per_subject"]), summary)
        if summary["class_names"]:
            yield "confusion", _confusion(np.array(windows["pooled"]["confusion_matrix"]), summary["class_names"])
        else:
            yield "predictions", _predictions(predictions, (summary["statistics"] or {}).get("within", ""))
    if len(history):
        train = summary["config"]["train"] | summary["candidates"][0].get("train", {})
        measure, loss = criterion_of(summary, train), target_in(summary).loss_name
        yield "learning", _learning(history, measure, loss, is_own_loss=train["label_smoothing"] is None)
    if patterns:
        yield "shares", _shares(patterns["shares"])
        if patterns["channels"]:
            yield "patterns", _patterns(patterns, summary["class_names"])
        if "features" in patterns:
            yield "features", _features(patterns, summary["class_names"])
    if len(relevance):
        change = "Change in the class probabilities" if summary["class_names"] else "Change in the prediction"
        measure = "Strongest correlation with the output" if patterns else change
        yield "channels", _channels(relevance, measure)


def _subjects(table: pd.DataFrame, summary: dict[str, Any]) -> Figure:
    statistics, target, measure = summary["statistics"], target_in(summary), subject_measure(summary)
    is_error = measure.endswith("error")
    names = table["subject"] if table["dataset"].nunique() == 1 else table["dataset"] + "/" + table["subject"]
    figure = Figure((8.4, 3.1 + 0.06 * max(len(_short(name)) for name in names)), layout="constrained")
    axes = figure.subplots()
    axes.plot(table[measure].to_numpy(float), "o", color=_BLUE, clip_on=False)
    if statistics and not is_error:
        axes.axhspan(*statistics["interval"], color=_BLUE, alpha=0.12, linewidth=0, label="95% interval")
        axes.axhline(statistics[target.measure], color=_BLUE, label=f"{target.title} of all")
        axes.axhline(statistics["chance"], color=_GREY, linestyle="--", label="Chance")
        figure.legend(loc="outside upper right", ncols=3, frameon=False)
    _name_ticks(axes, list(names), room=80)
    limits = (0, None) if is_error else (target.lowest, 1)
    axes.set(ylim=limits, xlim=(-0.6, len(table) - 0.4), xlabel="Subject", ylabel=target.titles[measure])
    return figure


def _confusion(matrix: np.ndarray, names: list[str]) -> Figure:
    side = min(2.8 + 0.16 * len(names), 7) + 0.05 * max(len(_short(name)) for name in names)
    figure = Figure((side + 1, side), layout="constrained")
    axes = figure.subplots()
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1)
    image = axes.imshow(shares, vmin=0, vmax=1, cmap="Blues", interpolation="none")
    for (row, column), count in np.ndenumerate(matrix) if len(names) <= 8 else ():
        axes.text(
            column, row, str(count), ha="center", va="center", color="white" if shares[row, column] > 0.55 else "black"
        )
    _name_ticks(axes, names, room=24)
    axes.set_yticks(axes.get_xticks(), [label.get_text() for label in axes.get_xticklabels()])
    axes.set(xlabel="Predicted", ylabel="True")
    figure.colorbar(image, label="Share of the true class's windows", shrink=0.8)
    return figure


def _predictions(windows: pd.DataFrame, within: str) -> Figure:
    trials = windows.groupby(ID_COLUMNS, sort=False)[["label", "prediction"]].mean()
    panels, colours = {"As they are": trials}, [f"C{person % 10}" for person in trials.groupby(ID_COLUMNS[:2]).ngroup()]
    if within and (groups := trials.groupby(ID_COLUMNS[: 3 if within == "session" else 2])).ngroups > 1:
        panels[f"Minus the mean of each {within}"] = trials - groups.transform("mean")
    figure = Figure((4.2 * len(panels), 4.2), layout="constrained")
    for axes, (title, points) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        many = len(points) > _MANY_POINTS
        axes.scatter(
            points["label"], points["prediction"], 6 if many else 16, colours, alpha=0.6, lw=0, rasterized=many
        )
        ends = points.min(axis=None), points.max(axis=None)
        axes.plot(ends, ends, "--", color=_GREY, linewidth=1)
        axes.set(title=title, xlabel="Rating", ylabel="Prediction", aspect="equal")
    return figure


def _learning(history: pd.DataFrame, measure: str, loss: str, *, is_own_loss: bool) -> Figure:
    figure = Figure((8.4, 3), layout="constrained")
    losses, scores = figure.subplots(1, 2)
    curves = [
        (losses, "train_loss", _BLUE, "Training"),
        (losses, "validation_loss", _ORANGE, f"Validation {loss}" if is_own_loss else "Validation"),
        (scores, "validation_score", _ORANGE, measure.replace("_", " ")),
    ]
    named = (column.removeprefix("validation_") for column in history.filter(like="validation_"))
    metrics = [name for name in named if name not in ("loss", "score", measure)]
    curves += [
        (scores, f"validation_{name}", f"C{2 + place}", name.replace("_", " ")) for place, name in enumerate(metrics)
    ]
    for axes, column, colour, label in curves:
        values = history[column].where(np.isfinite(history[column]))
        if values.notna().any():
            low, middle, high = (
                values.groupby(history["epoch"]).quantile(np.array([0.25, 0.5, 0.75])).unstack().T.to_numpy()
            )
            epochs = np.arange(1, len(middle) + 1)
            axes.plot(epochs, middle, "o" if len(middle) == 1 else "-", color=colour, label=label)
            axes.fill_between(epochs, low, high, color=colour, alpha=0.18, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    losses.set(xlabel="Epoch", ylabel="Loss" if is_own_loss else loss.capitalize())
    losses.legend(frameon=False)
    scores.set(
        xlabel="Epoch", ylabel=f"Validation {'loss, negated' if measure == 'loss' else measure.replace('_', ' ')}"
    )
    if metrics and scores.lines:
        scores.set(ylabel="Validation")
        scores.legend(frameon=False)
    scores.set_visible(bool(scores.lines))
    return figure


def _shares(shares: dict[str, float]) -> Figure:
    figure = Figure((6, 0.8 + 0.22 * len(shares)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh([kind.replace("_", " ").capitalize() for kind in shares], list(shares.values()), color=_BLUE)
    axes.bar_label(bars, fmt="{:.2f}", padding=3)
    axes.set(xlim=(0, 1.08), xlabel="Weight, as a mean over the folds")
    axes.invert_yaxis()
    return figure


def _patterns(patterns: dict[str, Any], class_names: list[str]) -> Figure:
    values, figure = np.array(patterns["pattern"]).T, Figure((8.4, 3), layout="constrained")
    axes, limit = figure.subplots(), max(np.abs(values).max(), 1e-9)
    style = {"cmap": "RdBu_r", "vmin": -limit} if patterns["signed"] else {"cmap": "Blues", "vmin": 0}
    image = axes.imshow(values, vmax=limit, aspect="auto", origin="lower", **style)
    axes.set_yticks(range(len(values)), [*patterns["bands"][:-1], "Slow waveform (size)"])
    _name_ticks(axes, patterns["channels"], room=90)
    figure.colorbar(image, label=_correlation_label(patterns, class_names))
    return figure


def _features(patterns: dict[str, Any], class_names: list[str]) -> Figure:
    top = pd.Series(patterns["features"]).sort_values(key=abs).tail(_MOST_BARS)
    figure = Figure((6, 1.1 + 0.18 * len(top)), layout="constrained")
    axes = figure.subplots()
    axes.barh(range(len(top)), top.to_numpy(), color=[_BLUE if value >= 0 else _ORANGE for value in top])
    axes.set_yticks(range(len(top)), map(_short, top.index))
    axes.set_xlabel(_correlation_label(patterns, class_names))
    return figure


def _correlation_label(patterns: dict[str, Any], class_names: list[str]) -> str:
    output = f"output for {_short(class_names[1])}" if class_names else "prediction"
    return f"Correlation with the\n{output}" if patterns["signed"] else "Size of the correlation"


def _channels(relevance: pd.Series, measure: str) -> Figure:
    montage = mne.channels.make_standard_montage("colin27_1005")
    placed = relevance[relevance.index.isin(montage.ch_names)]
    mapped = len(placed) >= _FEWEST_FOR_A_MAP
    figure = Figure((8.4, 3.4 if mapped else 1 + 0.15 * min(len(relevance), _MOST_BARS)), layout="constrained")
    bars, *head = figure.subplots(1, 1 + mapped, squeeze=False)[0]
    top = relevance.sort_values().tail(_MOST_BARS)
    bars.barh(range(len(top)), top.to_numpy(), color=_BLUE)
    bars.set_yticks(range(len(top)), map(_short, top.index))
    bars.set_xlabel(measure)
    if mapped:
        info = mne.create_info(list(placed.index), 1.0, "eeg").set_montage(montage, verbose="error")
        # Between a few electrodes, a smooth map would show detail that nobody measured.
        style = (
            {} if len(placed) >= _FEWEST_TO_INTERPOLATE else {"image_interp": "nearest", "names": list(placed.index)}
        )
        limits = (0, max(placed.max(), 1e-9))
        image, _ = mne.viz.plot_topomap(
            placed.to_numpy(), info, axes=head[0], vlim=limits, cmap="Blues", contours=0, show=False, **style
        )
        for label in head[0].texts:
            label.set_bbox({"facecolor": "white", "linewidth": 0, "pad": 1})
        figure.colorbar(image, shrink=0.8)
    return figure


def _name_ticks(axes: Axes, names: list[str], *, room: int) -> None:
    places = range(0, len(names), -(-len(names) // 50))
    labels = [_short(names[place]) for place in places]
    axes.set_xticks(places, labels, rotation=90 if len(labels) * (max(map(len, labels)) + 1) > room else 0)


def _short(name: str) -> str:
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}\u2026"
