"""A network's optimiser: Adam or AdamW as a config describes them, or any of Optax's."""

from typing import Any

import jax
import optax

OPTIMIZERS = ("adam", "adamw")


def direction_of(name: str, weight_decay: Any, clip_norm: float | None) -> optax.GradientTransformationExtraArgs:
    """Returns the transformation from gradients to a step's direction, which the learning rate then scales."""
    decay, adam = optax.add_decayed_weights(weight_decay), optax.scale_by_adam()
    # With "adam" the decay joins the gradient before Adam scales it, as in PyTorch's Adam and so in EEGain.
    steps = (decay, adam) if name == "adam" else (adam, decay)
    return optax.chain(*([] if clip_norm is None else [optax.clip_by_global_norm(clip_norm)]), *steps)


def storable(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Returns the optimiser with plain arrays as its state. Some hold a random key, which NumPy cannot."""
    inner = optax.with_extra_args_support(optimizer)

    def is_key(leaf: Any) -> bool:
        return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)

    def plain(state: optax.OptState) -> optax.OptState:
        return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)

    def update(updates: optax.Updates, state: optax.OptState, params: Any = None, **extra: Any) -> Any:
        shapes = jax.eval_shape(inner.init, params)
        if any(map(is_key, jax.tree.leaves(shapes))):
            state = jax.tree.map(
                lambda leaf, like: jax.random.wrap_key_data(leaf) if is_key(like) else leaf, state, shapes
            )
        updates, state = inner.update(updates, state, params, **extra)
        return updates, plain(state)

    return optax.GradientTransformationExtraArgs(lambda params: plain(inner.init(params)), update)
