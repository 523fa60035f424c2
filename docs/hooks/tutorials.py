"""A MkDocs hook that runs each tutorial as a notebook, and makes a page of its text, code, output and plots."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jupytext
import nbclient
import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


class _Tutorial(File):
    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Turns each script into a page, and offers it for download as a script and as a notebook."""
    for script in [file for file in files if Path(file.src_uri).match("tutorials/*.py")]:
        files.remove(script)
        files.append(_Tutorial(script.src_uri, script.src_dir, script.dest_dir, script.use_directory_urls))
        notebook = jupytext.writes(jupytext.reads(script.content_string, "py:percent"), "ipynb")
        for suffix, content in {"py": script.content_string, "ipynb": notebook}.items():
            files.append(File.generated(config, f"tutorials/files/{script.name}.{suffix}", content=content))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Returns a tutorial's page in place of its script."""
    if not isinstance(page.file, _Tutorial):
        return markdown
    notebook = jupytext.reads(markdown, "py:percent")
    if config.extra["run_tutorials"]:
        with tempfile.TemporaryDirectory() as folder:
            run(notebook, Path(folder))
    downloads = f"Download it as a [script](files/{page.file.name}.py) or a [notebook](files/{page.file.name}.ipynb)."
    opening, *rest = as_markdown(notebook)
    return "\n\n".join([opening.replace("\n\n", f"\n\n{downloads}\n\n", 1), *rest])


def run(notebook: nbformat.NotebookNode, folder: Path) -> None:
    """Runs a notebook in a folder, and fills in its outputs. Paths in them are made relative to the folder."""
    nbclient.execute(notebook, cwd=str(folder), timeout=1200, extra_arguments=["--HistoryManager.enabled=False"])
    notebook.update(nbformat.reads(nbformat.writes(notebook).replace(f"{folder.resolve()}/", ""), as_version=4))


def as_markdown(notebook: nbformat.NotebookNode) -> Iterator[str]:
    """Yields each cell, and after a cell of code what it printed and plotted."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            yield cell.source
            continue
        yield f"```python\n{cell.source}\n```"
        shown = [output.get("data", {"text/plain": output.get("text")}) for output in cell.outputs]
        if text := "".join(data["text/plain"] for data in shown if "image/png" not in data).strip("\n"):
            yield f"```{{.text .output}}\n{_COLOURS.sub('', text)}\n```"
        yield from (
            f"![Plot](data:image/png;base64,{data['image/png'].strip()})" for data in shown if "image/png" in data
        )
