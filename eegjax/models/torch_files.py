"""Reading a file of `torch.save` without PyTorch. Only tensors are unpickled, so no code in it can run."""

import collections
import functools
import io
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from datasets_tfds.pickles import BoundedUnpickler
from eegjax.errors import UserError
from eegjax.files import require_unpackable

_STORAGES: dict[str, Any] = {
    "Float": "f4",
    "Double": "f8",
    "Half": "f2",
    "BFloat16": jnp.bfloat16,
    "Long": "i8",
    "Int": "i4",
}
_USUAL_KEYS = ("state_dict", "model_state_dict", "model")
_WAY_OUT = "Write the weights alone, with torch.save(model.state_dict(), FILE) of PyTorch 1.6 or later."


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    """Returns the weights of a file from `torch.save`, or of an `.npz` file with the same names."""
    try:
        require_unpackable(path)
        with zipfile.ZipFile(path) as archive:
            pickles = [name for name in archive.namelist() if name.endswith("/data.pkl")]
            if not pickles:
                with np.load(path, allow_pickle=False) as arrays:
                    return dict(arrays)
            state = _TensorUnpickler(archive, pickles[0]).load()
    except UserError:
        raise
    except Exception as error:  # A damaged pickle can raise anything.
        raise UserError(f"Cannot read weights from {path}: {error}. {_WAY_OUT}") from error
    if isinstance(state, Mapping):  # A checkpoint holds them beside the optimiser's state.
        state = next((state[key] for key in _USUAL_KEYS if isinstance(state.get(key), Mapping)), state)
    if not isinstance(state, Mapping) or not all(isinstance(value, np.ndarray) for value in state.values()):
        raise UserError(f"{path} holds something else than weights by name. {_WAY_OUT}")
    require_unpackable(path, sum(array.nbytes for array in state.values()))  # A view can repeat its storage at will.
    return {str(name): array for name, array in state.items()}


class _TensorUnpickler(BoundedUnpickler):
    def __init__(self, archive: zipfile.ZipFile, member: str) -> None:
        super().__init__(io.BytesIO(archive.read(member)))
        self._storage = functools.cache(lambda key: archive.read(f"{member.removesuffix('data.pkl')}data/{key}"))

    def find_class(self, module: str, name: str) -> Any:
        known = {
            "collections.OrderedDict": collections.OrderedDict,
            "torch._utils._rebuild_tensor_v2": _tensor,
            "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
            **{f"torch.{kind}Storage": kind for kind in _STORAGES},
        }
        if f"{module}.{name}" not in known:
            raise pickle.UnpicklingError(f"it holds a {module}.{name}, which could run code")
        return known[f"{module}.{name}"]

    def persistent_load(self, reference: Any) -> np.ndarray:
        _, kind, key, *_ = reference
        return np.frombuffer(self._storage(key), _STORAGES[kind])

    def _drop_state(self: Any) -> None:
        """Replaces BUILD. Only a state dict's metadata come this way, and NumPy would trust any state for an array."""
        self.stack.pop()

    dispatch = BoundedUnpickler.dispatch | {pickle.BUILD[0]: _drop_state}


def _tensor(
    storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: object
) -> np.ndarray:
    # Unlike `as_strided`, the constructor refuses a view that reaches beyond its storage.
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage.view("u1").data, offset * size, [step * size for step in strides])
