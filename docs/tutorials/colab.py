# %% [markdown]
# # A corpus on Colab
#
# This tutorial downloads an open corpus, trains one EEGNet for each person who is left out, and keeps the run on your
# Drive, so that a disconnection costs little. We have run it on a CPU only: Colab itself, GPUs and TPUs are untried.
#
# ## Install
#
# 1. Put a copy of this repository on your Drive as `eegjax`, or set `PACKAGE` below to `"git+URL"`.
# 2. Open `notebooks/colab.ipynb`, and choose a TPU, a GPU or a CPU under **Runtime > Change runtime type**.
# 3. Run all cells. On a new machine the first one stops and asks for a restart, because it upgrades packages that Colab
#    has imported. Restart, and run all cells again.

# %%
import subprocess
import sys
from importlib import metadata
from pathlib import Path

PACKAGE = "file:///content/drive/MyDrive/eegjax"
HOME = Path("runs/tutorials/colab").absolute()
ON_COLAB = "google.colab" in sys.modules

if ON_COLAB:
    from google.colab import drive

    drive.mount("/content/drive")
    HOME = Path("/content/drive/MyDrive/eegjax-work")

    # A runtime comes with its accelerator's plugin, which must be upgraded with JAX. Asking JAX would load the old one.
    before = {(package.name, package.version) for package in metadata.distributions()}
    names = {str(name).replace("_", "-") for name, _ in before}
    extra = "[tpu]" if "libtpu" in names else "[gpu]" if any(name.startswith("jax-cuda") for name in names) else ""
    print(f"Installing eegjax{extra}.")
    command = [sys.executable, "-m", "pip", "install", "--quiet", f"eegjax{extra} @ {PACKAGE}"]
    if (pip := subprocess.run(command, capture_output=True, text=True)).returncode:
        raise RuntimeError(f"pip could not install {PACKAGE}:\n{pip.stderr}")

    loaded = {getattr(module, "__file__", None) for module in list(sys.modules.values())}
    changed = [package for package in metadata.distributions() if (package.name, package.version) not in before]
    stale = globals().get("stale", set())  # Only a restart clears it.
    stale |= {package.name for package in changed if loaded & {str(file.locate()) for file in package.files or ()}}
    if stale:
        raise RuntimeError(
            f"eegjax is installed, but Python still holds the old {', '.join(sorted(stale))}. "
            "Restart from the Runtime menu, then run all cells again."
        )

# %% [markdown]
# ## Choose the run
#
# On Colab this downloads eegmat, 36 people at rest and doing mental arithmetic. Elsewhere a small **simulated** copy
# stands in. For a corpus on your Drive, use flags such as `["--config=seed_loto", f"--config.data.source={HOME}/SEED"]`
# and another `workdir`.

# %% tags=["parameters"]
PEOPLE, EPOCHS = 6, 30

# %%
import jax
import matplotlib.pyplot as plt

import eegjax
from eegjax.cli import main

# Compiling for an accelerator can take minutes, so the programs are kept where they outlast a disconnection.
jax.config.update("jax_compilation_cache_dir", str(HOME / "compiled"))

flags = ["--config=eegmat_loso", "--config.model.name=eegnet", f"--config.train.epochs={EPOCHS}"]
if ON_COLAB:
    flags += ["--download"]
else:
    flags += ["--config.simulation.enabled=True", f"--config.simulation.subjects={PEOPLE}"]
    flags += ["--config.simulation.effect=0.1"]
workdir = HOME / "eegmat"

# %% [markdown]
# ## See how long it will take
#
# A dry run shows the folds, the devices, the memory, and a time from a few measured steps. `main` is the `eegjax`
# command inside this kernel. Use it in place of `!eegjax`, because a TPU belongs to one process.

# %%
assert main(["train", *flags, "--dry-run"]) == 0, "See the message above."

# %% [markdown]
# ## Train
#
# The folds train side by side, and a checkpoint goes to the work directory every minute.

# %%
assert main(["train", *flags, f"--workdir={workdir}"]) == 0, "See the message above."

# %% [markdown]
# ## Come back after a disconnection
#
# Run all cells again. The same call goes on from the last checkpoint or, as here, reads a finished run back. The corpus
# and its caches are on the machine's own disk, which is faster than Drive, so they are fetched and built again.

# %%
assert main(["train", *flags, f"--workdir={workdir}"]) == 0, "See the message above."

# %% [markdown]
# ## Look at the results
#
# They need neither the corpus nor an accelerator. The work directory also holds `report.html` and `predictions.csv`.

# %%
results = eegjax.load_results(workdir)
scores = results.per_subject.reset_index()

_, panels = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
for _, fold in results.history.groupby("fold"):
    panels[0].plot(fold["epoch"], fold["train_loss"])
panels[0].set(xlabel="Epoch", ylabel="Training loss", title="One line for each fold")
panels[1].bar(scores["subject"], scores["balanced_accuracy"])
panels[1].axhline(1 / len(results.summary["class_names"]), color="black", linestyle="--")
panels[1].set(xlabel="Person", ylabel="Balanced accuracy", ylim=(0, 1))
plt.show()

# %% [markdown]
# ## Where to go next
#
# - [Corpora](../corpora.md): how to get SEED, DEAP, FACED and the others.
# - [Scaling](../scaling.md): long runs, devices and memory.
# - [Accelerators](../accelerators.md): the compiler's estimates for a TPU.
