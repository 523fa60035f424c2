"""`LSTM.mean_output`, with a cheaper gradient of its loop over time.

JAX's own gradient would add to the recurrent weights' gradient in every step, and store a dozen arrays for it. Here the
loop only carries the state's gradient back, and the weights' is one product afterwards.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eegjax.models.base import EEG
from eegjax.models.fast.product import materialize

States = Float[Array, "time batch hidden"]
LSTMResiduals = tuple[Array, Array, Array, Array, Array]


def on_cpu(
    x: EEG, from_input: Array, from_state: Array, bias: Array, steps: Bool[Array, "batch time"]
) -> Float[Array, "batch hidden"]:
    """Returns the mean of the outputs over the given steps. The weights are `(in, gate)`."""
    batch, channels, samples = x.shape
    # A column of ones multiplies the bias, so that its gradient comes from the same product as the weights'.
    rows = jnp.pad(x.transpose(2, 0, 1).reshape(-1, channels), [(0, 0), (0, 1)], constant_values=1)
    drives = (materialize(rows) @ jnp.vstack([from_input, bias[None]])).reshape(samples, batch, -1)
    present = materialize(steps.T[:, :, None])
    total = jnp.ones(samples) @ (_recur(drives, from_state, present) * present).reshape(samples, -1)
    return total.reshape(batch, -1) / jnp.maximum(steps.sum(1, keepdims=True), 1)


def _activate(gates: Array) -> tuple[Array, ...]:
    write, keep, candidate, read = jnp.split(gates, 4, axis=-1)
    return jax.nn.sigmoid(write), jax.nn.sigmoid(keep), jnp.tanh(candidate), jax.nn.sigmoid(read)


@jax.custom_vjp
def _recur(drives: Float[Array, "time batch gate"], weight: Array, present: Bool[Array, "time batch 1"]) -> States:
    return _forward(drives, weight, present)[0]


def _forward(drives: Array, weight: Array, present: Array) -> tuple[States, LSTMResiduals]:
    def step(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (output, cell), (drive, here) = state, given
        write, keep, candidate, read = _activate(drive + output @ weight)
        cell = jnp.where(here, keep * cell + write * candidate, cell)
        state = jnp.where(here, read * jnp.tanh(cell), output), cell
        return state, state

    zeros = jnp.zeros((drives.shape[1], len(weight)))
    outputs, cells = jax.lax.scan(step, (zeros, zeros), (drives, present))[1]
    return outputs, (drives, weight, present, outputs, cells)


def _backward(saved: LSTMResiduals, d_outputs: States) -> tuple[Array, Array, None]:
    drives, weight, present, outputs, cells = saved
    outputs_before, cells_before = (jnp.pad(states[:-1], [(1, 0), (0, 0), (0, 0)]) for states in (outputs, cells))
    outputs_before = outputs_before.reshape(-1, len(weight))
    write, keep, candidate, read = map(materialize, _activate(drives + (outputs_before @ weight).reshape(drives.shape)))
    squashed, transposed = materialize(jnp.tanh(cells)), materialize(weight.T)
    # The derivatives of the cell with respect to the first three gates, and of the output with respect to the last.
    factors = [
        candidate * write * (1 - write),
        cells_before * keep * (1 - keep),
        write * (1 - candidate**2),
        squashed * read * (1 - read),
    ]
    given = [present * factor for factor in factors], present * read * (1 - squashed**2), jnp.where(present, keep, 1)

    def step(carried: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], Array]:
        factors, through_output, through_time, here, d_from_loss = given
        d_output = carried[0] + d_from_loss
        d_cell = carried[1] + d_output * through_output
        d_gates = jnp.hstack([*(factor * d_cell for factor in factors[:3]), factors[3] * d_output])
        return (jnp.where(here, d_gates @ transposed, d_output), d_cell * through_time), d_gates

    zeros = jnp.zeros_like(d_outputs[0])
    d_gates = jax.lax.scan(step, (zeros, zeros), (*given, present, d_outputs), reverse=True)[1]
    # Left to itself, XLA folds the caller's transpose into this product, which then takes several times as long.
    return d_gates, materialize(materialize(outputs_before.T) @ d_gates.reshape(len(outputs_before), -1)), None


_recur.defvjp(_forward, _backward)
