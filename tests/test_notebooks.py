import subprocess
import sys
import types
from importlib import metadata
from pathlib import Path
from unittest import mock

import jupytext
import nbformat
import pytest
from packaging.requirements import Requirement

from docs.hooks import tutorials

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def test_vmap_by_hand_runs(tmp_path):
    notebook = nbformat.read(NOTEBOOKS / "vmap_by_hand.ipynb", as_version=4)
    tutorials.run(notebook, tmp_path)
    assert "Test accuracy" in str([cell.get("outputs") for cell in notebook.cells])


def test_the_colab_notebook_is_the_tutorial():
    script, notebook = (jupytext.read(NOTEBOOKS / name) for name in ("../docs/tutorials/colab.py", "colab.ipynb"))
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in script.cells], "Run make notebook."


def test_colab_estimates_then_trains_then_reads_back_and_keeps_its_programs(tmp_path):
    notebook = nbformat.read(NOTEBOOKS / "colab.ipynb", as_version=4)
    next(cell for cell in notebook.cells if cell.metadata.get("tags")).source = "PEOPLE, EPOCHS = 2, 1"
    tutorials.run(notebook, tmp_path)
    page = "\n".join(tutorials.as_markdown(notebook))
    assert page.index("Estimated training time") < page.index("Finished in") < page.index("nothing is trained")
    assert any((tmp_path / "runs/tutorials/colab/compiled").iterdir())
    assert page.count("![Plot](data:image/png") == 1
    assert not [text for text in (str(tmp_path), "\x1b", "UserWarning") if text in page]


class Colab:
    """A folder of installed packages, a pip that upgrades them, and a kernel that runs the install cell."""

    def __init__(self, folder):
        self.folder, self.upgrades, self.error, self.kernel = folder, [], "", {}

    def install(self, name, version):
        info = self.folder / f"{name}.dist-info"
        info.mkdir(exist_ok=True)
        (self.folder / f"{name}.py").touch()
        (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        (info / "RECORD").write_text(f"{name}.py,,\n")

    def load(self, name):
        sys.modules[f"loaded_{name}"] = types.SimpleNamespace(__file__=str(self.folder / f"{name}.py"))

    def distributions(self):
        return map(metadata.Distribution.at, self.folder.glob("*.dist-info"))

    def pip(self, command, **_):
        assert command[:4] == [sys.executable, "-m", "pip", "install"]
        self.requirement = Requirement(command[-1])
        for name in self.upgrades:
            self.install(name, "2")
        return subprocess.CompletedProcess(command, int(bool(self.error)), "", self.error)

    def run_cell(self):
        cells = nbformat.read(NOTEBOOKS / "colab.ipynb", as_version=4).cells
        source = next(cell.source for cell in cells if cell.cell_type == "code")
        with (
            mock.patch.dict(sys.modules, {"google.colab": mock.Mock(), "jax": None}),  # Importing JAX would raise.
            mock.patch("subprocess.run", self.pip),
            mock.patch("importlib.metadata.distributions", self.distributions),
        ):
            exec(source, self.kernel)


@pytest.fixture
def colab(tmp_path):
    yield Colab(tmp_path)
    for name in [name for name in sys.modules if name.startswith("loaded_")]:
        del sys.modules[name]


@pytest.mark.parametrize(
    ("plugins", "extras"),
    [([], set()), (["jax-cuda12-pjrt", "jax-cuda12-plugin"], {"gpu"}), (["libtpu"], {"tpu"})],
    ids=["cpu", "gpu", "tpu"],
)
def test_the_install_cell_takes_the_extra_of_the_runtime(colab, plugins, extras):
    for name in ["jax", "jaxlib", "nvidia-nccl-cu12", *plugins]:
        colab.install(name, "1")
    colab.run_cell()
    assert (colab.requirement.name, colab.requirement.extras) == ("eegjax", extras)
    assert colab.kernel["HOME"].is_relative_to("/content/drive")


def test_the_install_cell_asks_for_one_restart_for_what_was_both_imported_and_upgraded(colab):
    for name in ("numpy", "pandas", "protobuf", "scipy"):
        colab.install(name, "1")
    for name in ("numpy", "pandas", "protobuf"):
        colab.load(name)
    colab.upgrades = ["pandas", "protobuf", "scipy"]
    for _ in range(2):  # Running it again is no way round the restart.
        with pytest.raises(RuntimeError, match=r"the old pandas, protobuf\. Restart"):
            colab.run_cell()
    colab.kernel = {}
    colab.run_cell()


def test_the_install_cell_asks_for_no_restart_for_what_was_imported_after_its_upgrade(colab):
    colab.install("jax", "1")
    colab.upgrades = ["jax"]
    colab.run_cell()
    colab.load("jax")
    colab.run_cell()


def test_the_install_cell_stops_with_the_error_of_pip(colab):
    colab.error = "No such file or directory"
    with pytest.raises(RuntimeError, match="No such file or directory"):
        colab.run_cell()
