"""Fitting a cohort into the memory of its devices."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.methods.network.feed import STREAMED_STEPS, Feed, rows_needed
from eegjax.models import calling
from eegjax.models.registry import variable_shapes
from eegjax.models.rewriting.interpreter import Form, rewritten

# The weights, the best weights and Adam's two moments, before and after a step, and a gradient.
_COPIES_OF_WEIGHTS = 9
# An accelerator pads arrays to tiles of 8 x 128, and copies some between layouts. The TPU compiler's temporaries are up
# to this many times what the backward pass keeps; benchmarks/tpu.py prints both. Its program takes memory too.
_PADDING_AND_COPIES, _PROGRAM_BYTES = 3, 200_000_000


def fit_into_budget(budget: int, feed: Feed, module: calling.Module, form: Form = False) -> Feed:
    """Returns the feed with the widest layout that fits, streamed only if one member's trials do not."""
    layout = feed.layout
    if layout.width == 1 and signal_bytes(feed) < budget / 4:
        return feed  # Nothing narrower would help, so the model need not be traced.
    per_member = member_bytes(feed, module, form)
    for streamed in (layout.streamed, True):
        for halvings in range(layout.width.bit_length()):
            feed = _changed(feed, width=layout.width >> halvings, streamed=streamed)
            if planned_bytes(feed, per_member) <= budget:
                return feed
    return feed


def narrower_after(error: Exception, feed: Feed) -> tuple[Feed, Note]:
    """Returns what to try after memory has run out, and a note on that. Any other error is raised again."""
    if isinstance(error, UserError) or not _is_out_of_memory(error):
        raise error
    layout = feed.layout
    exhausted = layout.width == 1 and layout.streamed
    # Hosts cannot agree on a new layout after one of them has dropped out of a computation.
    if exhausted or jax.process_count() > 1:
        way_out = "train.batch_size or data.window_seconds" if exhausted else "cohort.memory_gb"
        raise UserError(f"Memory ran out: {str(error).partition(chr(10))[0]} Lower {way_out}.") from error
    feed = _changed(feed, width=layout.width // 2) if layout.width > 1 else _changed(feed, streamed=True)
    change = "the signal streamed from the host" if feed.layout.streamed else f"{feed.layout.width} models per device"
    return feed, Note("warning", f"Memory ran out, so training went on with {change}.")


def planned_bytes(feed: Feed, per_member: int) -> int:
    """Returns the estimate from which the layout is chosen."""
    members = per_member * members_per_memory(feed)
    if feed.layout.on_cpu:
        return signal_bytes(feed) + members
    return 2 * signal_bytes(feed) + members + _PROGRAM_BYTES  # A TPU may copy the signal to another layout.


def members_per_memory(feed: Feed) -> int:
    """Returns the members that share a memory: those on one accelerator, or on all of a host's CPU devices."""
    return feed.layout.width * (len(feed.layout.local_slots()) if feed.layout.on_cpu else 1)


def signal_bytes(feed: Feed) -> int:
    """Returns the size of the signal in one memory."""
    layout = feed.layout
    copies = members_per_memory(feed) // layout.width
    if layout.streamed:  # One chunk is in use while the next arrives.
        samples = 2 * layout.width * STREAMED_STEPS * feed.batch_size * feed.room(feed.windowing.length)
    elif (samples := feed.capacity) > np.iinfo(np.int32).max:
        return np.iinfo(np.int64).max  # Windows are indexed in 32 bits.
    else:  # CPU devices that need the same trials share them.
        kinds = (len({rows_needed([member]).tobytes() for member in wave}) for wave in layout.split(feed.members))
        copies = min(copies, max(kinds))
    channels = len(feed.trials.ch_names)
    return copies * samples * (channels + -channels % 8 * layout.blocked) * np.float32().itemsize


def member_bytes(feed: Feed, module: calling.Module, form: Form = False) -> int:
    """Returns a generous estimate: everything that the backward pass could keep, before the compiler trims it."""
    shape = (len(feed.trials.ch_names), feed.windowing.length)

    def kept(variables: calling.Variables, x: jax.Array) -> Any:
        def logits(params: calling.Variables) -> jax.Array:
            given = {**variables, "params": params}, x, jnp.ones(len(x), bool), jax.random.key(0)
            return rewritten(form, lambda: calling.forward(module, *given)[0])

        return x, jax.vjp(logits, variables["params"])[1]

    variables = variable_shapes(module, shape)
    residuals = jax.eval_shape(kept, variables, jax.ShapeDtypeStruct((feed.batch_size, *shape), jnp.float32))
    margin = 1 if feed.layout.on_cpu else _PADDING_AND_COPIES
    return margin * _bytes(residuals) + _COPIES_OF_WEIGHTS * _bytes(variables)


def _changed(feed: Feed, **changes: Any) -> Feed:
    return dataclasses.replace(feed, layout=dataclasses.replace(feed.layout, **changes))


def _is_out_of_memory(error: Exception) -> bool:
    from_device = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return (
        isinstance(error, MemoryError)
        or (from_device and "out of memory" in str(error).lower())
        or (isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error))
    )


def _bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
