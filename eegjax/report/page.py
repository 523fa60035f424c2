"""Assembles a run's HTML report from its figures, tables and methods paragraph."""

import base64
import json
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from eegjax import files
from eegjax.challenges.submissions import measure_lines
from eegjax.evaluation.scope import study_title
from eegjax.evaluation.verdict import beats_chance, caveats, scored_part, target_in, verdict
from eegjax.report import figures, sheets
from eegjax.report.methods_section import methods
from eegjax.report.results import Results


def write_report(results: Results) -> Path:
    """Writes `figures/`, `tables/` and last `report.html`, and returns the page's path."""
    summary, folder, images, tables = results.summary, results.workdir, {}, {}
    assert folder is not None
    scored = scored_part(summary)
    validated = ["Scores are on VALIDATION data."] * (scored is not summary)
    warnings = caveats(summary) + validated
    relevance = _read_relevance(folder / "relevance.json")
    patterns = files.read_json(folder / "patterns.json") if (folder / "patterns.json").exists() else {}
    predictions = results.predictions if scored in (summary, None) else results._table("validation")
    for name, svg in figures.draw(
        summary, scored, predictions, results.history, relevance, patterns, footer=" ".join(warnings)
    ):
        files.write_text(svg, folder / "figures" / f"{name}.svg")
        images[name] = base64.b64encode(svg.encode()).decode()
    for name, table in sheets.build(summary, scored):
        sheets.write(table, folder / "tables" / name, footer=" ".join(warnings))
        tables[name] = sheets.as_text(table)

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    paragraph, references = methods(summary)
    page = templates.get_template("report.html").render(
        summary=summary,
        title=study_title(summary),
        worded=target_in(summary).worded,
        size=_size(summary),
        measures=measure_lines(summary),
        verdict=verdict(summary),
        beats_chance=beats_chance(summary),
        warnings=caveats(summary, with_confound=bool(validated)) + validated,
        artefacts=patterns.get("warnings", []),
        images=images,
        sheets=tables,
        methods=paragraph,
        references=references,
        config=json.dumps(summary["config"], indent=2, ensure_ascii=False),
    )
    files.write_text(page, folder / "report.html")
    return folder / "report.html"


def _size(summary: dict[str, Any]) -> str:
    """Returns the number of parameters of a fold's model. An estimator's, and an earlier release's, are not known."""
    counts, used = summary.get("parameters", [None]), {model["candidate"] for model in summary["folds"][0]["models"]}
    if None in counts:
        return ""
    if len(used) > 1:
        return f"{sum(counts[index] for index in used):,} parameters in {len(used)} models that are averaged"
    return f"{' to '.join(f'{count:,}' for count in sorted({min(counts), max(counts)}))} parameters"


def _read_relevance(path: Path) -> pd.Series:
    return pd.Series(files.read_json(path) if path.exists() else {}, dtype=float)
