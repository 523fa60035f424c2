# %% [markdown]
# # How a study can fool you
#
# We take people's resting EEG, and give half of them a disease by drawing lots. No method can detect it. Then we detect
# it in three ways, each of which is easy to publish. eegjax stops two of them, and the third is up to you.
#
# The recordings are a **simulated** copy of [eegmat](../corpora/eegmat.md). For the real ones, set `SOURCE` to their
# folder.

# %% tags=["parameters"]
SOURCE = None
PEOPLE, SECONDS, DRAWS = 18, 60, 20

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import welch
from scipy.stats import binomtest
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

import eegjax

config = eegjax.load_config("eegmat_loso")
if SOURCE is None:
    config.simulation.update(enabled=True, subjects=PEOPLE, trial_seconds=SECONDS)
else:
    config.data.source = SOURCE
recorded = eegjax.load_data(config)
at_rest = recorded.y == recorded.class_names.index("rest")
metadata = recorded.metadata.loc[at_rest, ["subject", "trial"]]
spectra = welch(recorded.X[at_rest], recorded.sfreq, nperseg=64)[1][:, :, 1:21]
features = np.log(spectra).reshape(len(spectra), -1)

people, lots = metadata["subject"].factorize()[0], np.random.default_rng(0)


def made_up_diagnosis():
    return lots.permutation(np.arange(people.max() + 1) % 2)[people]


diagnosis = made_up_diagnosis()
data = eegjax.from_arrays(features, diagnosis, metadata)
print(data)

# %% [markdown]
# ## 1. Shuffle the windows
#
# The usual cross-validation deals the windows into folds at random.

# %%
shuffled = KFold(5, shuffle=True, random_state=0)
leaky = cross_val_score(RidgeClassifier(), features, diagnosis, cv=shuffled, scoring="balanced_accuracy").mean()
print(f"Balanced accuracy: {leaky:.2f}")

# %% [markdown]
# Every person is on both sides of every fold. The model recognises the person, and recalls their diagnosis. eegjax
# refuses these folds. With whole people held out, the disease is gone.

# %%
try:
    eegjax.evaluate(RidgeClassifier(), data, protocol=shuffled)
except eegjax.UserError as error:
    print("Refused:", error, end="\n\n")

honest = eegjax.evaluate(RidgeClassifier(), data, protocol="loso")
print(honest)

# %% [markdown]
# ## 2. Count windows as if they were people
#
# Even with people held out, luck moves the score a long way, because a person's windows are right or wrong together. A
# test that counts each window as new evidence takes that luck for a finding. Here we draw the lots again and again.


# %%
def study(method, features, diagnosis):
    return eegjax.evaluate(method, eegjax.from_arrays(features, diagnosis, metadata), protocol="loso")


studies = []
for _ in range(DRAWS):
    results = study(RidgeClassifier(), features, made_up_diagnosis())
    right = results.predictions["label"] == results.predictions["prediction"]
    naive_p = binomtest(right.sum(), len(right), alternative="greater").pvalue
    verdict = results.summary["statistics"]
    studies.append((right.mean(), *verdict["interval"], naive_p < 0.05, verdict["above_chance"]))
studies = pd.DataFrame(studies, columns=["score", "low", "high", "by_windows", "by_people"])
studies = studies.sort_values("score", ignore_index=True)
print(f"Of {DRAWS} studies, a test of windows finds the disease in {studies['by_windows'].sum()}.")
print(f"eegjax, which counts people, finds it in {studies['by_people'].sum()}.")

_, panel = plt.subplots(figsize=(7, 3), layout="constrained")
panel.vlines(studies.index, studies["low"], studies["high"], color="grey", label="eegjax's 95% interval")
panel.plot(studies["score"], "o")
panel.plot(studies["score"][studies["by_windows"]], "o", color="red", label="p < 0.05 over windows")
panel.axhline(0.5, color="black", linestyle="--")
panel.set(xlabel="Studies of a disease that does not exist", ylabel="Accuracy", xticks=[])
panel.legend(loc="upper left")
plt.show()

# %% [markdown]
# ## 3. Choose the features first
#
# Among hundreds of features, a few follow any diagnosis by chance. Choose those with everyone's labels, and the test
# people have helped to build the model. **eegjax cannot see this**, because it happened before the arrays were handed
# over. The cure is to put every step that learns into the pipeline, where it is fitted anew for each fold.

# %%
ridge, pipeline = RidgeClassifier(), make_pipeline(SelectKBest(k=10), RidgeClassifier())
verdicts = {"Chosen first": [], "Chosen in each fold": []}
for _ in range(DRAWS):
    diagnosis = made_up_diagnosis()
    chosen = SelectKBest(k=10).fit_transform(features, diagnosis)
    verdicts["Chosen first"].append(study(ridge, chosen, diagnosis).summary["statistics"])
    verdicts["Chosen in each fold"].append(study(pipeline, features, diagnosis).summary["statistics"])

_, panel = plt.subplots(figsize=(7, 2.2), layout="constrained")
for name, found in verdicts.items():
    found = pd.DataFrame(found)
    print(f"{name}: a mean score of {found['balanced_accuracy'].mean():.2f}, and {found['above_chance'].sum()} claims.")
    panel.scatter(found["balanced_accuracy"], [name] * DRAWS, alpha=0.6)
panel.axvline(0.5, color="black", linestyle="--")
panel.set(xlabel="Balanced accuracy for a disease that does not exist", xlim=(0, 1), ylim=(-0.5, 1.5))
plt.show()

# %% [markdown]
# To try many models or filters, and report the best, is the same mistake. List the candidates as a
# [search](../configuration.md#searching), and each fold chooses among them on its validation data.
#
# One habit catches all three: run your whole analysis on labels that mean nothing, as we did here.
#
# ## Where to go next
#
# - [Choosing a protocol](../studies.md): the same traps with sessions, stimuli and time.
# - [Statistics](../statistics.md): how the verdict is reached, and how often it is wrong.
