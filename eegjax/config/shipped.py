"""Config files: the shipped ones, and the user's own."""

import runpy
import traceback
from pathlib import Path

from ml_collections import ConfigDict

from eegjax.errors import UserError, require_choice


def load_config(name_or_path: str | Path) -> ConfigDict:
    """Returns the config of a Python file that defines `get_config()`, or of a shipped one such as "seed_loto".

    Examples:
        >>> config = eegjax.load_config("folder_loso")
        >>> config.data.source = "trials.csv"
        >>> config.protocol.name, config.model.name
        ('loso', 'experts')
    """
    path, shipped = Path(name_or_path).expanduser(), shipped_configs()
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise UserError(f"There is no config file {str(path)!r}. The shipped configs are: {', '.join(shipped)}.")
        require_choice("config", str(name_or_path), shipped)
        path = shipped[str(name_or_path)]
    try:
        namespace = runpy.run_path(str(path))
        config = namespace["get_config"]() if "get_config" in namespace else None
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else path
        if isinstance(error, UserError):
            raise UserError(f"The config {where}: {error}") from error
        raise UserError(f"The config {where} fails with {type(error).__name__}: {error}") from error
    if not isinstance(config, ConfigDict):
        raise UserError(f"{path} must define get_config(), which changes and returns eegjax.default_config().")
    return config


def shipped_configs() -> dict[str, Path]:
    """Returns the files of the shipped configs by name."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}
