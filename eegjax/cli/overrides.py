"""Applies flags of the form `--config.section.key=value` to a config."""

import ast
import re
from collections.abc import Iterator, Sequence
from configparser import ConfigParser

from ml_collections import ConfigDict

from eegjax.config import OPEN_ENDED, SEARCHABLE, default_config, flatten, load_config, override, require_key, resolve
from eegjax.errors import UserError

_PREFIX = "--config."
_OPTIONS = tuple(f"{key}." for key in OPEN_ENDED)
_KINDS = {int: "a whole number", float: "a number, with a point for decimals", bool: "True or False"}


def config_from_flags(name: str, flags: Sequence[str]) -> ConfigDict:
    """Returns the resolved config of a name or file, with the flags applied."""
    config = load_config(name)
    apply_overrides(config, flags)
    return resolve(config)


def apply_overrides(config: ConfigDict, flags: Sequence[str]) -> None:
    """Sets each flag's key in the config."""
    for key, text in _pairs(flags):
        override(config, key, parse_value(key, text))


def parse_value(key: str, text: str) -> object:
    """Returns the value that a flag's text gives a key."""
    if key.startswith(_OPTIONS):
        return _literal(text)
    require_key(key)
    value = _parse(key, text, flatten(default_config())[key])
    return value[0] if key in SEARCHABLE and isinstance(value, tuple) and len(value) == 1 else value


def _pairs(flags: Sequence[str]) -> Iterator[tuple[str, str]]:
    remaining = iter(flags)
    for flag in remaining:
        if not flag.startswith(_PREFIX):
            raise UserError(f"Unknown argument {flag!r}. Set a key as in --config.train.epochs=5, or see --help.")
        key, equals, attached = flag.removeprefix(_PREFIX).partition("=")
        text = attached if equals else next(remaining, "--")
        if not equals and text.startswith("--"):
            raise UserError(f"{flag} needs a value: {flag}=VALUE.")
        yield key, text


def _parse(key: str, text: str, default: object) -> object:
    if isinstance(default, tuple):
        return _items(text)  # They stay text, because "07" and "7" can be two people.
    if key in SEARCHABLE and text.lower() != "none":
        if SEARCHABLE[key] is float and re.fullmatch(r"\d+,\d+([eE]-?\d+)?", text):
            raise UserError(
                f"{key} cannot be {text!r}. Write {text.replace(',', '.')} for one number, or [{text}] to search two."
            )
        return tuple(_convert(key, item, SEARCHABLE[key]) for item in _items(text))
    if isinstance(default, str) and not (key == "train.select_by" and text.lower() == "none"):
        return text
    if text.lower() == "none":
        return None
    if isinstance(default, dict):
        return _literal(text)
    section, _, name = key.rpartition(".")
    return _convert(key, text, (default_config()[section] if section else default_config()).get_type(name))


def _items(text: str) -> tuple[str, ...]:
    return tuple(item.strip(" '\"") for item in text.strip("()[] ").split(",") if item.strip())


def _convert(key: str, text: str, kind: type) -> object:
    try:
        return ConfigParser.BOOLEAN_STATES[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        raise UserError(f"{key} cannot be {text!r}. Give {_KINDS[kind]}.") from None


def _literal(text: str) -> object:
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text
