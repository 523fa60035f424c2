"""Three general sequence classifiers, for raw EEG and for sequences of features with gaps.

They are the baselines that the SMILE challenge names (Yu and Sano, arXiv:2202.12935, 2022, describe its data). Their
sizes are unpublished, so these are our own.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eegjax.models.base import EEG, EEGModel, Logits, block
from eegjax.models.frames import frame_features, in_frames
from eegjax.models.layers import Conv, Dense, Dropout, Valid, uniform_within

Mask = Bool[Array, "batch time"] | Bool[Array, "batch channel time"] | None
Steps = Bool[Array, "batch time"]


class _SequenceModel(EEGModel):
    """A value is missing where `mask` is False or the value is not finite, and then counts as 0, the training mean."""

    dropout_rate: float = 0.5

    @nn.nowrap
    def _fill_gaps(self, x: EEG, mask: Mask) -> tuple[EEG, Steps]:
        """Returns the filled input, and the steps at which any channel is present."""
        self._require(x)
        present = jnp.isfinite(x)
        if mask is not None:
            present &= jnp.asarray(mask, bool).reshape(len(x), -1, x.shape[2])
        return jnp.where(present, x, 0), present.any(1)

    @nn.nowrap
    def _classify(self, x: Float[Array, "batch feature"], train: bool) -> Logits:
        return Dense(self.num_classes, name="classifier")(nn.Dropout(self.dropout_rate, deterministic=not train)(x))


def _mean_over_steps(x: Float[Array, "batch feature time"], steps: Steps) -> Float[Array, "batch feature"]:
    return jnp.where(steps[:, None], x, 0).sum(2) / jnp.maximum(steps.sum(1, keepdims=True), 1)


class DenseNetwork(_SequenceModel):
    """Two hidden layers with ReLU over the flattened window.

    Rumelhart, Hinton and Williams, "Learning representations by back-propagating errors", Nature 323, 1986.

    Departures: there is no original to follow. It is not invariant to shifts in time, so it suits raw EEG poorly.
    """

    hidden: tuple[int, ...] = (128, 64)

    paper: ClassVar[str] = "Rumelhart et al., Nature, 1986"

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None, mask: Mask = None) -> Logits:
        x = self._fill_gaps(x, mask)[0].reshape(len(x), -1)
        for index, features in enumerate(self.hidden):
            x = nn.relu(Dense(features, name=f"hidden_{index}")(x))
        return self._classify(x, train)


class CNN1D(_SequenceModel):
    """Padded convolutions in time with ReLU, then the mean over the steps that are present.

    After the fully convolutional network of Wang, Yan and Oates, "Time series classification from scratch with deep
    neural networks", IJCNN, 2017.

    Departures: it is smaller, has dropout instead of batch norm, and zeroes missing steps after every layer. Its
    lengths are in steps, at any rate.
    """

    filters: tuple[int, ...] = (32, 32)
    length: int = 5

    paper: ClassVar[str] = "Wang et al., IJCNN, 2017"

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None, mask: Mask = None) -> Logits:
        x, steps = self._fill_gaps(x, mask)
        convs = [
            Conv(*sizes, (1, self.length), padding=(0, self.length // 2), name=f"conv_{index}")
            for index, sizes in enumerate(itertools.pairwise((x.shape[1], *self.filters)))
        ]
        return self._classify(self.conv_blocks(x, convs, steps), train)

    @block
    def conv_blocks(self, x: EEG, convs: Sequence[Conv], steps: Steps) -> Float[Array, "batch feature"]:
        """Returns the last convolution's mean activation."""
        x = x[:, :, None]
        for conv in convs:
            x = jnp.where(steps[:, None, None], nn.relu(conv(x)[..., : steps.shape[1]]), 0)
        return _mean_over_steps(x[:, :, 0], steps)


class _Recurrence(nn.Module):
    """Holds the parameters of `torch.nn.LSTM`, and runs `recur` with them."""

    hidden: int

    @nn.compact
    def __call__(self, x: EEG, steps: Steps, recur: Callable[..., Array]) -> Float[Array, "batch hidden"]:
        init, gates = uniform_within(self.hidden**-0.5), 4 * self.hidden
        from_input = self.param("weight_ih_l0", init, (gates, x.shape[1])).T
        from_state = self.param("weight_hh_l0", init, (gates, self.hidden)).T
        bias = self.param("bias_ih_l0", init, (gates,)) + self.param("bias_hh_l0", init, (gates,))
        return recur(x, from_input, from_state, bias, steps)


class LSTM(_SequenceModel):
    """One LSTM layer, then the mean of its outputs over the steps that are present.

    Hochreiter and Schmidhuber, "Long short-term memory", Neural Computation 9(8), 1997.

    Departures: it has the forget gate and the two biases of `torch.nn.LSTM`, and skips missing steps.

    Attributes:
        frame_seconds: If given, a step is the features of a frame this long, with half the dropout, not a sample.
    """

    hidden: int = 32
    frame_seconds: float | None = None

    paper: ClassVar[str] = "Hochreiter and Schmidhuber, Neural Comput., 1997"
    own_data_sizes: ClassVar[Mapping[str, Any]] = {"frame_seconds": 0.5}

    @nn.compact
    def __call__(self, x: EEG, *, train: bool, valid: Valid = None, mask: Mask = None) -> Logits:
        x, steps = self._fill_gaps(x, mask)
        if self.frame_seconds:
            length = min(max(round(self.frame_seconds * self.sfreq), 1), x.shape[2])
            x = Dropout(self.dropout_rate / 2)(frame_features(in_frames(x, length), self.sfreq), train=train)
            x, steps = x.swapaxes(1, 2), in_frames(steps, length).any(2)
        return self._classify(_Recurrence(self.hidden, name="lstm")(x, steps, self.mean_output), train)

    @block
    def mean_output(
        self, x: EEG, from_input: Array, from_state: Array, bias: Array, steps: Steps
    ) -> Float[Array, "batch hidden"]:
        """Returns the LSTM's mean output. The weights are `(in, gate)`, and a missing step keeps the state."""

        def step(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (output, cell), (drive, present) = state, inputs
            write, keep, candidate, read = jnp.split(drive + output @ from_state, 4, axis=1)
            new_cell = nn.sigmoid(keep) * cell + nn.sigmoid(write) * jnp.tanh(candidate)
            output = jnp.where(present[:, None], nn.sigmoid(read) * jnp.tanh(new_cell), output)
            return (output, jnp.where(present[:, None], new_cell, cell)), output

        zeros = jnp.zeros((len(x), len(from_state)))
        drives = x.transpose(2, 0, 1) @ from_input + bias[None, None]
        return _mean_over_steps(jax.lax.scan(step, (zeros, zeros), (drives, steps.T))[1].transpose(1, 2, 0), steps)
