"""Reading a file of `torch.save` without PyTorch. Only tensors are unpickled, so no code in it can run."""

import collections
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import jax.numpy as jnp
import numpy as np

from eegjax.errors import UserError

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
        with zipfile.ZipFile(path) as archive:
            pickles = [name for name in archive.namelist() if name.endswith("/data.pkl")]
            if not pickles:
                with np.load(path, allow_pickle=False) as arrays:
                    return dict(arrays)
            with archive.open(pickles[0]) as file:
                state = _TensorUnpickler(file, archive, pickles[0].removesuffix("data.pkl")).load()
    except Exception as error:  # A damaged pickle can raise anything.
        raise UserError(f"Cannot read weights from {path}: {error}. {_WAY_OUT}") from error
    if isinstance(state, Mapping):  # A checkpoint holds them beside the optimiser's state.
        state = next((state[key] for key in _USUAL_KEYS if isinstance(state.get(key), Mapping)), state)
    if not isinstance(state, Mapping) or not all(isinstance(value, np.ndarray) for value in state.values()):
        raise UserError(f"{path} holds something else than weights by name. {_WAY_OUT}")
    return {str(name): array for name, array in state.items()}


class _TensorUnpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], archive: zipfile.ZipFile, folder: str) -> None:
        super().__init__(file)
        self._archive, self._folder = archive, folder

    def find_class(self, module: str, name: str) -> Any:
        known = {
            "collections.OrderedDict": collections.OrderedDict,
            "torch._utils._rebuild_tensor_v2": _tensor,
            "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
            **{f"torch.{kind}Storage": np.dtype(dtype) for kind, dtype in _STORAGES.items()},
        }
        if f"{module}.{name}" not in known:
            raise pickle.UnpicklingError(f"it holds a {module}.{name}, which could run code")
        return known[f"{module}.{name}"]

    def persistent_load(self, reference: Any) -> np.ndarray:
        _, dtype, key, *_ = reference
        return np.frombuffer(self._archive.read(f"{self._folder}data/{key}"), dtype)


def _tensor(
    storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: object
) -> np.ndarray:
    # Unlike `as_strided`, the constructor refuses a view that reaches beyond its storage.
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage.view("u1").data, offset * size, [step * size for step in strides])
