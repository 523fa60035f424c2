# %% [markdown]
# # Stress from a wristband
#
# Ten people wore an Empatica E4 through stages of rest and of stress. Can their pulse and skin show stress in a new
# wearer, and is it really stress that the model sees?
#
# The exports here are **simulated**. To use your own, set `MANIFEST` to a table like the one below.

# %% tags=["parameters"]
MANIFEST = None
PEOPLE, SECONDS = 10, 120

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import eegjax
from eegjax.cli import main

HOME = Path("runs/tutorials/wristband")
if MANIFEST is None:
    MANIFEST = HOME / "exports/trials.csv"
    sizes = [f"--subjects={PEOPLE}", f"--trial-seconds={SECONDS}"]
    main(["simulate", "wristband", str(MANIFEST.parent), *sizes, "--effect=0.5"])

# %% [markdown]
# ## List the stages
#
# Each person has one export, a folder with `BVP.csv`, `EDA.csv` and so on. You write only the manifest. It has a row
# for each stage, with its start and length in seconds.

# %%
print(pd.read_csv(MANIFEST).head(4).to_string(index=False))

# %% [markdown]
# ## Look at the features
#
# eegjax finds the heartbeats and the skin's responses, and turns them into [features](../body.md#features) with one
# value a second. A value that cannot be trusted, as while the wrist moves, is NaN. `wearable_loso` cuts the features
# into windows of 30 seconds.

# %%
config = eegjax.load_config("wearable_loso")
config.data.source = MANIFEST
data = eegjax.load_data(config)
print(data, *data.ch_names)

windows = pd.DataFrame(np.ma.masked_invalid(data.X).mean(axis=2), columns=data.ch_names)
means = windows.groupby([np.take(data.class_names, data.y), data.metadata["subject"]]).mean()

_, panels = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
titles = {"ppg_rate": "Heart rate, beats a minute", "eda_response_rate": "Rate of the skin's responses"}
for panel, (feature, title) in zip(panels, titles.items(), strict=True):
    panel.plot(means[feature].unstack(), "o-")
    panel.set_title(title)
plt.show()

# %% [markdown]
# Each line is a person. One person's heart at rest beats faster than another's under stress, and that is what makes a
# new wearer hard.
#
# ## Test on new people

# %%
plain = eegjax.evaluate("experts", data, protocol="loso", name="plain", workdir=HOME / "plain", overwrite=True)
print(plain)

# %% [markdown]
# People tend to sit still at rest and to move in a task, so movement alone can give the class away. eegjax therefore
# keeps the accelerometer from the model, and uses it as a [control](../body.md#movement-is-a-control). If movement
# predicts the class, the verdict says so, and claims an effect only if the model knows something more. In these
# simulated files the movement is random.
#
# ## Adapt to the wearer
#
# `model.adapt` subtracts each person's own mean from their features, which removes the gaps between the lines above.

# %%
adapted = eegjax.evaluate("experts", data, protocol="loso", name="adapted", settings={"model.adapt": True})
pair = eegjax.compare([adapted, plain])
print(pair[["first", "second", "difference", "low", "high", "p_value"]].round(3).to_string(index=False))

scores = pd.DataFrame({run.summary["name"]: run.per_subject["balanced_accuracy"] for run in (plain, adapted)})
_, panel = plt.subplots(figsize=(4.5, 3), layout="constrained")
panel.plot(scores.T, "o-")
panel.axhline(0.5, color="black", linestyle="--")
panel.set(ylabel="Balanced accuracy", title="One line for each person")
plt.show()

# %% [markdown]
# This has a price. The model has read the test person's whole session, though not its labels, so the results are marked
# `TRANSDUCTIVE`. In use, each new wearer must first give a [calibration recording](../api.md#calibration-recordings)
# with both rest and stress in it. Report both scores.
#
# ## Where to go next
#
# - [Signals of the body](../body.md): other devices, EEG together with the body, and the scores on real recordings.
# - [Ratings as numbers](../ratings.md): predicting how stressed people say that they are.
# - [Tables of features](../features.md): features that you have computed yourself.
