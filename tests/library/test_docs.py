"""The manual builds, and its examples run."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from eegjax.cli import eegain
from eegjax.cli.main import build_parser
from eegjax.cli.overrides import config_from_flags
from eegjax.models import registry

ROOT = Path(__file__).parents[2]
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


def test_every_command_line_is_accepted():
    """Most need a download, so they are checked up to the point where data would be read."""
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"^(?:eegjax |python (train)\.py )(.*)$", text, re.MULTILINE)
    assert len(lines) > 15
    for command, line in lines:
        arguments, overrides = build_parser().parse_known_args(shlex.split(f"{command} {line}", comments=True))
        name, flags = (
            eegain.translate(arguments)
            if getattr(arguments, "data_name", None)
            else (getattr(arguments, "config", None), [])
        )
        config_from_flags(Path(name or "quickstart").stem, [*flags, *overrides])


def test_the_site_builds_without_broken_links(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path], cwd=ROOT, check=True)
    assert all((ROOT / link).exists() for link in re.findall(r"\]\(([^#)]+)", PAGES[0].read_text()))
