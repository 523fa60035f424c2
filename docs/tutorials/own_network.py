# %% [markdown]
# # Your own network and loss
#
# People who are asked to do mental arithmetic do not do it in every second, so some windows of the task are really
# rest. Suppose that you have an idea: a loss that gives up on such windows should train a better network. This
# tutorial writes the network and the loss, and finds out whether the idea holds.
#
# The data are a **simulated** copy of [eegmat](../corpora/eegmat.md). For the real recordings, set `SOURCE` to their
# folder.

# %% tags=["parameters"]
SOURCE = None
PEOPLE, SECONDS, EPOCHS = 12, 60, 20

# %%
import os

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import eegjax

if jax.config.jax_num_cpu_devices < 0:  # With one device for each core, the folds train side by side.
    jax.config.update("jax_num_cpu_devices", os.cpu_count())

config = eegjax.load_config("eegmat_loso")
if SOURCE is None:
    config.simulation.update(enabled=True, subjects=PEOPLE, trial_seconds=SECONDS, effect=0.055)
else:
    config.data.source = SOURCE
data = eegjax.load_data(config)
print(data)

# %% [markdown]
# ## Write the network
#
# It is an ordinary Flax module from `(batch, channel, time)` to logits. This one mixes the channels, filters the
# mixtures, and classifies their log power. eegjax fills in `num_classes`, scales the input by each fold's training
# data, and swaps the convolution for a [faster form](../own-method.md#fast-layers).


# %%
class PowerNet(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x, train):
        sources = nn.Dense(8, use_bias=False)(x.swapaxes(1, 2))
        filtered = nn.Conv(32, (33,), feature_group_count=8, use_bias=False)(sources)
        power = jnp.log(jnp.mean(filtered**2, axis=1) + 1e-6)
        return nn.Dense(self.num_classes)(nn.BatchNorm(not train, momentum=0.9)(power))


# %% [markdown]
# ## Write the loss
#
# A loss gets the network's outputs and the batch, and returns a value for each window. Cross-entropy grows without
# limit as a window is classified more wrongly. The generalised cross-entropy below levels off, so a window with a wrong
# label cannot dominate.


# %%
def forgiving(logits, batch):
    cross_entropy = optax.softmax_cross_entropy_with_integer_labels(logits, batch.target)
    return (1 - jnp.exp(-0.7 * cross_entropy)) / 0.7


# %% [markdown]
# ## Cross-validate it
#
# `Network` holds the module and the way to train it. `evaluate` trains one for each person who is left out. With
# `patience`, each fold sets some training people aside for validation, stops early, and tests its best epoch.

# %%
training = {"optimizer": optax.adamw(1e-2), "epochs": EPOCHS, "patience": 4}
mine = eegjax.evaluate(eegjax.Network(PowerNet, loss=forgiving, name="forgiving", **training), data, protocol="loso")
print(mine)

# %% [markdown]
# The verdict warns about order because in eegmat rest always comes first. That is a limit of the corpus, whatever the
# method. The learning curves are in `history`.

# %%
_, panels = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
for _, fold in mine.history.groupby("fold"):
    panels[0].plot(fold["epoch"], fold["train_loss"])
    panels[1].plot(fold["epoch"], fold["validation_score"])
panels[0].set(xlabel="Epoch", ylabel="Training loss", title="One line for each fold")
panels[1].set(xlabel="Epoch", ylabel="Balanced accuracy", title="On the validation people")
plt.show()

# %% [markdown]
# ## Did the idea help?
#
# Being above chance does not answer that. Run the same network with the usual loss, and a strong baseline, on the same
# folds. `compare` pairs the runs person by person.

# %%
usual = eegjax.evaluate(eegjax.Network(PowerNet, name="cross-entropy", **training), data, protocol="loso")
baseline = eegjax.evaluate("experts", data, protocol="loso")
pairs = eegjax.compare([mine, usual, baseline])
print(pairs[["first", "second", "difference", "low", "high", "p_holm"]].round(3).to_string(index=False))

_, panel = plt.subplots(figsize=(8, 2.6), layout="constrained")
names = pairs["first"] + "\nminus " + pairs["second"]
panel.hlines(names, pairs["low"], pairs["high"])
panel.plot(pairs["difference"], names, "o")
panel.axvline(0, color="black", linestyle="--")
panel.set_xlabel("Difference in balanced accuracy, with its 95% interval")
plt.show()

# %% [markdown]
# Where an interval includes 0, these data do not show that one method is better. Expect that for the two losses here,
# since every simulated label is right.
#
# ## Where to go next
#
# - [Your own method](../own-method.md): NNX modules, metrics, scikit-learn pipelines, and ablations over several seeds.
# - [Python](../api.md#using-a-trained-model): give `evaluate` a `workdir` to keep the models and the report.
# - `examples/person_adversarial.py` is a longer study, of a network with a second head.
