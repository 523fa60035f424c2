"""Trying the user's module, loss, optimiser and metrics on a made-up batch, so that a mistake shows before training.

It also finds what their code does not declare: whether padding would change the loss, and whether a window's prediction
depends on the others in its batch.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eegjax.compiling import jit
from eegjax.data.trials import Note
from eegjax.errors import UserError, explaining
from eegjax.methods.network.losses import Batch, Loss, MeanOfRealWindows, mean_of
from eegjax.methods.network.optimizers import storable
from eegjax.models import calling
from eegjax.models.code_digest import code_digest
from eegjax.models.fingerprint import environment_digest
from eegjax.models.programs import program_key
from eegjax.models.registry import is_shipped, training_shapes, variable_shapes

if TYPE_CHECKING:
    from eegjax.methods.network.training import NetworkMethod

N = TypeVar("N", bound="NetworkMethod")

_PADDING = 3
_PROGRESS = (0.0, 0.3, 0.7, 1.0)


def rehearsed(network: N, people: int, sessions: int) -> tuple[N, list[Note]]:
    """Returns a network that knows its window shape with what was found, and notes on that. It refuses mistakes."""
    size, name = max(2 * network.num_classes, 8) + _PADDING, network.name
    shapes, larger = (training_shapes(network.module, network.window_shape, rows) for rows in (size, size + 1))
    pairs = zip(jax.tree.leaves(shapes.outputs), jax.tree.leaves(larger.outputs), strict=True)
    has_rows = tuple(one.shape[:1] != other.shape[:1] for one, other in pairs)
    for path, sown in shapes.losses.items():
        for value in jax.tree.leaves(sown):
            _require_loss_shape(f"The loss {path} that {name!r} sows", value.shape, size)

    rows = np.arange(size, dtype=np.int32)
    # People and sessions count down from the last, which shows a head that has too few outputs.
    columns = _labels(network, size), people - 1 - rows // 3 % people, sessions - 1 - rows // 3 % sessions
    batch = Batch._make([*columns, rows < size - _PADDING, np.float32(0)])
    # The two batches differ only in their padding.
    other = Batch._make([*(np.where(batch.valid, column, column[::-1]) for column in columns), *batch[3:]])
    (outputs, effects, predicted), (other_outputs, other_effects, other_predicted) = _passes(network, batch.valid)

    def real_rows(tree: Any) -> list[Any]:
        leaves = zip(jax.tree.leaves(tree), has_rows, strict=True)
        return [leaf[batch.valid] if rows else leaf for leaf, rows in leaves]

    reached = "" if _agree((real_rows(outputs), effects), (real_rows(other_outputs), other_effects)) else "module"
    loss = network.loss
    if (given := loss) is not None:
        with explaining(f"The loss of {name!r} fails on {_in_words(outputs)}"):
            shape = getattr(found := jax.eval_shape(given, outputs, batch), "shape", f"a {type(found).__name__}")
            _require_loss_shape(f"The loss of {name!r}", shape, size)
            jax.eval_shape(jax.grad(lambda tree: jnp.sum(given(tree, batch)), allow_int=True), outputs)
        if network.balance_classes and not shape:
            raise UserError("train.balance_classes weighs each window's loss. Return one value for each, or unset it.")
        values = _values(given, outputs, batch)
        if network.num_classes == 1:
            _require_pairing(name, given, outputs, batch)
        of_first_person = batch._replace(person=0 * batch.person, session=0 * batch.session)
        if not np.isfinite(values).all() and np.isfinite(_values(given, outputs, of_first_person)).all():
            raise UserError(
                f"The loss of {name!r} is not finite for the last of the {people} people or {sessions} sessions. "
                "Size each head by num_people or num_sessions, which the module gets if it takes them."
            )
        if not reached and not _agree(values, _values(given, other_outputs, other)):
            masked = _without_padding(given, has_rows, outputs, batch)
            loss, reached = (masked, "") if masked else (given, "loss")
    if not isinstance(network.optimizer, str):
        with explaining(f"The optimizer of {name!r} fails"):
            jax.eval_shape(functools.partial(_two_steps, network.optimizer), _parameters(network))
    with warnings.catch_warnings(action="ignore"):  # Such as those of a score that the made-up outputs leave undefined.
        network.measured(predicted, batch._replace(valid=batch.valid | True))

    notes = []
    if reached:
        way_out = "take `valid` in __call__" if reached == "module" else "use batch.valid"
        message = f"The {reached} of {name!r} would count the padding of a short batch, so each epoch leaves its last "
        notes.append(Note("warning", f"{message}few windows out. To train on all, {way_out} and leave padding out."))
    if shapes.also_sown:
        message = f"Model {name!r} sows {', '.join(shapes.also_sown)}, which is not added to the loss."
        notes.append(Note("warning", f"{message} To add it, sow it into the collection 'losses'."))
    alone, in_company = (calling.logits_of(tree)[batch.valid] for tree in (predicted, other_predicted))
    findings: dict[str, Any] = {"whole_batches": bool(reached), "mixes_windows": not _agree(alone, in_company)}
    return dataclasses.replace(network, loss=loss, has_rows=has_rows, **findings), notes


def fingerprint(network: "NetworkMethod") -> dict[str, Any]:
    """Returns what tells a prepared network's own loss, optimiser and metrics from edited ones."""
    loss = network.loss.loss if isinstance(network.loss, MeanOfRealWindows) else network.loss
    programs, numbers = [], np.zeros(network.batch_size, np.int32)
    if loss is not None:
        outputs = training_shapes(network.module, network.window_shape, network.batch_size).outputs
        batch = Batch._make([_labels(network, len(numbers)), numbers, numbers, numbers == 0, np.float32(0)])
        programs.append(
            program_key(jax.value_and_grad(lambda *given: jnp.sum(loss(*given)), allow_int=True), outputs, batch)
        )
    if not isinstance(network.optimizer, str):
        programs.append(program_key(functools.partial(_two_steps, network.optimizer), _parameters(network)))
    return {
        "environment": environment_digest("optax", "flax"),
        "programs": programs if all(programs) else None,
        "code": code_digest([loss, network.optimizer]),
        "metrics": code_digest(dict(network.metrics)),
    }


def _labels(network: "NetworkMethod", size: int) -> np.ndarray:
    if network.num_classes == 1:
        return np.linspace(-1.5, 1.5, size, dtype=np.float32)
    return np.arange(size, dtype=np.int32) % network.num_classes


def _require_pairing(name: str, loss: Loss, outputs: Any, batch: Batch) -> None:
    """A column less a row is a matrix. A mean over that runs without an error, and teaches the mean label alone."""
    batch = batch._replace(valid=batch.valid | True)
    others = batch.target, batch.target[::-1], batch.target + 1
    usual, turned, moved = (_values(loss, outputs, batch._replace(target=target)) for target in others)
    if _agree(usual, turned) and not _agree(usual, moved):
        raise UserError(
            f"The loss of {name!r} compares every output with every window's target. The logits are (batch, 1) and "
            "batch.target is (batch,), so take logits[:, 0]."
        )


def _passes(network: "NetworkMethod", valid: Any) -> list[tuple[Any, Any, Any]]:
    """Returns the training outputs, the other effects of that pass, and the predicted outputs, for two paddings."""
    generator, module = np.random.default_rng(0), network.module
    if is_shipped(calling.class_of(module)):  # They keep padding out, and take long to compile.
        first, second = generator.standard_normal((2, len(valid), network.num_classes), np.float32)
        return [(logits, (), logits) for logits in (first, np.where(valid[:, None], first, second))]
    shapes = variable_shapes(module, network.window_shape)["params"]
    # Noise is added because a layer initialised to zero would hide what the layers before it do.
    noise = jax.tree.map(lambda leaf: 0.1 * generator.standard_normal(leaf.shape, np.float32), shapes)

    # If `valid` were a constant, XLA would spend seconds on counting it for each batch norm, and complain of that.
    @jit
    def run(x: jax.Array, valid: jax.Array, noise: Any) -> tuple[Any, Any, Any]:
        variables = calling.initialize(module, jax.random.key(0), network.window_shape)
        variables["params"] = jax.tree.map(jnp.add, variables["params"], noise)
        result = calling.training_pass(module, variables, x, valid, jax.random.key(1))
        sown = [mean_of(value, valid, valid.sum()) for value in jax.tree.leaves(result.losses)]
        return result.outputs, (result.statistics, sown), calling.outputs_for(module, variables, x)

    first, second = generator.standard_normal((2, len(valid), *network.window_shape), np.float32)
    with explaining(f"Model {network.name!r} fails on windows of (channel, time) = {network.window_shape}"):
        batches = first, np.where(valid[:, None, None], first, 1 + 3 * second)
        return jax.device_get([run(x, valid, noise) for x in batches])


def _values(loss: Callable[..., Any], outputs: Any, batch: Batch) -> Any:
    def at(progress: jax.Array) -> jax.Array:
        given = jax.tree.map(jnp.asarray, (outputs, batch._replace(progress=progress)))
        return mean_of(loss(*given), batch.valid, batch.valid.sum())

    return jit(lambda progress: jax.lax.map(at, progress))(np.array(_PROGRESS, np.float32))


def _without_padding(loss: Loss, has_rows: tuple[bool, ...], outputs: Any, batch: Batch) -> Loss | None:
    """Returns the loss for padded batches if it is a plain mean over the windows, and otherwise None."""
    masked, whole = MeanOfRealWindows(loss, has_rows), batch._replace(valid=jnp.ones(len(batch.valid), bool))
    with contextlib.suppress(Exception):  # A loss of pairs may fail on a single window.
        expected, found = (_values(function, outputs, whole) for function in (loss, masked.window_by_window))
        if not jax.eval_shape(loss, outputs, whole).shape and np.isfinite(found).all() and _agree(expected, found):
            return masked
    return None


def _two_steps(optimizer: Any, params: Any) -> Any:
    def value_fn(params: Any) -> Any:
        return sum(jnp.square(leaf).sum() for leaf in jax.tree.leaves(params))

    def step(state: Any, _: None) -> Any:
        value, grad = jax.value_and_grad(value_fn)(params)
        return storable(optimizer).update(grad, state, params, value=value, grad=grad, value_fn=value_fn)[::-1]

    return jax.lax.scan(step, storable(optimizer).init(params), length=2)


def _parameters(network: "NetworkMethod") -> Any:
    return variable_shapes(network.module, network.window_shape)["params"]


def _require_loss_shape(what: str, shape: Any, size: int) -> None:
    if shape not in ((), (size,)):
        raise UserError(f"{what} must be one number, or one for each window, but for {size} windows it is {shape}.")


def _in_words(outputs: Any) -> str:
    if isinstance(outputs, dict):
        return f"the outputs {jax.tree.map(np.shape, outputs)}"
    return f"the module's output, an array of logits of shape {outputs.shape}"


def _agree(first: Any, second: Any) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.allclose(one, other, rtol=1e-5, atol=1e-7, equal_nan=True) for one, other in pairs)
