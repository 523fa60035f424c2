# %% [markdown]
# # From a headset's export to a report
#
# Six people wore a Muse headband while they rested and while they did a task, and each trial was exported as a CSV
# file. Can a model tell rest from the task in a person whom it has never seen?
#
# The files here are **simulated**. To use your own, set `SOURCE` to their folder, and `PATTERN` to the way they are
# named. `main` is the `eegjax` command, so each call of it also works in a shell. It returns 0 if all went well.

# %% tags=["parameters"]
SOURCE = None
PATTERN = "{subject}/{trial}_{label}.csv"
PEOPLE, SECONDS = 6, 30

# %%
from pathlib import Path

import matplotlib.pyplot as plt

import eegjax
from eegjax.cli import main

HOME = Path("runs/tutorials/headset")
if SOURCE is None:
    SOURCE = HOME / "exports"
    sizes = [f"--subjects={PEOPLE}", f"--trial-seconds={SECONDS}"]
    main(["simulate", "headset", str(SOURCE), *sizes, "--effect=0.08"])
files = sorted(Path(SOURCE).rglob("*.csv"))
print(*files[:3], "...", sep="\n")

# %% [markdown]
# ## See what was read
#
# The pattern takes the person and the class from each file's name, and the files stay as the app wrote them. Before
# you train, check that `inspect` finds the people, channels and sampling rate that you expect. It also says which
# protocols suit your study.

# %%
flags = [f"--config.data.source={SOURCE}", f"--config.data.pattern={PATTERN}"]
assert main(["inspect", "folder", *flags]) == 0

# %% [markdown]
# ## Look at the signal
#
# `load_data` gives what a model will get: the trials after [filtering](../preprocessing.md), cut into windows of two
# seconds. They convert to MNE's Epochs. A broken electrode or mains hum would show in these spectra.

# %%
config = eegjax.load_config("folder_loso")
config.data.update(source=SOURCE, pattern=PATTERN)
data = eegjax.load_data(config)
power, frequencies = data.to_epochs().compute_psd(fmin=1, fmax=40, verbose=False).get_data(return_freqs=True)

_, panels = plt.subplots(1, len(data.ch_names), figsize=(9, 2.8), sharey=True, layout="constrained")
for channel, panel in enumerate(panels):
    for label, name in enumerate(data.class_names):
        panel.semilogy(frequencies, 1e12 * power[data.y == label, channel].mean(axis=0), label=name)
    panel.set(title=data.ch_names[channel], xlabel="Hz")
panels[0].set_ylabel("Power, µV²/Hz")
panels[-1].legend()
plt.show()

# %% [markdown]
# ## Train, and read the verdict
#
# `folder_loso` leaves one subject out. For each person, it trains [the default model](../default.md) on everyone else
# and tests it on that person.

# %%
assert main(["train", "--config=folder_loso", *flags, f"--workdir={HOME}/run", "--overwrite"]) == 0

# %% [markdown]
# Report the balanced accuracy together with its 95% interval. The interval counts people and not windows, so more
# people narrow it, and longer recordings hardly do. The plot shows how much the people differ.

# %%
results = eegjax.load_results(HOME / "run")
scores = results.per_subject.reset_index()

_, panel = plt.subplots(figsize=(6, 2.8), layout="constrained")
panel.bar(scores["subject"], scores["balanced_accuracy"])
panel.axhline(1 / len(data.class_names), color="black", linestyle="--", label="chance")
panel.set(xlabel="Person who was left out", ylabel="Balanced accuracy", ylim=(0, 1))
panel.legend()
plt.show()

# %% [markdown]
# Open the report in a browser. It has the verdict, the confusion matrix, the channels and bands that the model relied
# on, and a methods paragraph for your paper.
#
# ## Use the model
#
# `fit_final` trains one model on everyone. It reads a new export with the filters of its training. The file below was
# among the training data, so this shows the call and is no test.

# %%
model = eegjax.fit_final(config, HOME / "run")
print(model.predict_file(files[0]).head().round(2).to_string(index=False))

# %% [markdown]
# ## Where to go next
#
# - [Your own recordings](../own-data.md): markers within one long file, manifests and BIDS.
# - [File formats](../formats.md): the other headsets.
# - [Choosing a protocol](../studies.md): testing on new days or new stimuli.
