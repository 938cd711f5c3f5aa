"""A command-line flag for every setting, and a parser whose errors are one line."""

import argparse
import contextlib
import dataclasses
import difflib
import functools
import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from starris_env.files.config_file import checked_settings, plain_settings, read_toml
from starris_env.scenarios import CONFIG_TYPES, check_setting, overridden
from starris_lab.user_code import SETTINGS, UserCode, named_in, names_code

_ONE_FOR_ALL = ("min_rates", "user_speeds_mps", "user_spread_m", "surfaces_facing_deg")
_TABLES = ("controls", "channel_options")
_OWN_CHANNELS = ("channel_source", "channel_options")
_FIELDS: dict[str, dict[str, dataclasses.Field]] = {}  # for each setting, its field in each scenario that has it
for _scenario, _kind in CONFIG_TYPES.items():
    for _field in dataclasses.fields(_kind):
        if _field.metadata["help"]:
            _FIELDS.setdefault(_field.name, {})[_scenario] = _field


def _with_dashes(word: str) -> str:
    flag, equals, value = word.partition("=")
    return flag.replace("_", "-") + equals + value if flag.startswith("--") else word


class Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        """Take `--snr_db` for `--snr-db`, and refuse an unknown flag with the nearest known one."""
        if args is not None:
            args = [_with_dashes(word) for word in args]
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown and unknown[0].partition("=")[0].endswith("users"):
            self.error(f"unknown argument {unknown[0]}: list each user's side with --downlink-sides and --uplink-sides")
        if unknown and re.fullmatch(r"-?[\d.]+", unknown[0]):
            self.error(f"unknown argument {unknown[0]}: the flag before it takes a single value")
        if unknown:
            nearest = difflib.get_close_matches(unknown[0].partition("=")[0], self._option_string_actions, n=1)
            self.error(f"unknown argument {unknown[0]}" + (f": did you mean {nearest[0]}?" if nearest else ""))
        return parsed, unknown


def _value(word: str, fold: bool = True) -> Any:
    """A number, a switch, none or a word; or a list or a table, as TOML or JSON writes it."""
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(word)
    if not word.lstrip().startswith(("[", "{")):
        return {"none": None, "true": True, "false": False}.get(word.lower(), word.lower() if fold else word)
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(word)
    try:
        return tomllib.loads(f"value = {word}")["value"]
    except (ValueError, RecursionError):
        raise ValueError(f'{word} is no list or table, such as "[[0, 1], [1, 1]]" or "{{size = 2}}"') from None


def _table(name: str, words: list[str]) -> dict[str, Any]:
    table = {}
    for word in words:
        key, _, value = word.partition("=")
        if not key or not value or key in table:
            raise ValueError(
                f"{name} is {' '.join(words)!r}, expected NAME=VALUE once for each name, with no space around the ="
            )
        table[key] = _value(value, fold=False)
    return table


def flag_value(name: str, words: str | list[str]) -> Any:
    """What a flag's words mean."""
    text = words if isinstance(words, str) else " ".join(words)
    is_path = name == "trace" and text.lower() != "none"
    if is_path or (name in SETTINGS and names_code(text)):
        return text
    if isinstance(words, str) or text.lstrip().startswith(("[", "{")):
        return _value(text)
    if "=" in text:
        return _table(name, words)
    values = [_value(word) for word in text.replace(",", " ").split()]
    if values == [None] or (len(values) == 1 and name in _ONE_FOR_ALL):
        return values[0]
    return values


def _shown(default: Any) -> str:
    if default is dataclasses.MISSING or (isinstance(default, tuple | Mapping) and not default):
        return "none"
    return " ".join(map(_shown, default)) if isinstance(default, tuple) else str(default).lower()


def add_env_flags(parser: argparse.ArgumentParser, default: str) -> None:
    group = parser.add_argument_group("the link", "Flags override the file, which overrides the env id's own settings.")
    group.add_argument("--env", metavar="ID", help=f"the env id (default: {default})")
    group.add_argument("--config", metavar="FILE.toml", help="a TOML file of the settings below")
    add = functools.partial(group.add_argument, default=argparse.SUPPRESS)
    add("--channel-source", metavar="MODULE:NAME", help="your own channel model: a class, a function or an object")
    add("--channel-options", metavar="NAME=VALUE", nargs="+", help="keywords for that class or function")
    groups = {name: parser.add_argument_group(f"the {name} ids alone") for name in CONFIG_TYPES}
    for name, fields in _FIELDS.items():
        (scenario, field), *others = fields.items()
        shape: dict[str, Any] = {"metavar": "VALUE"}
        if name in _TABLES or re.search("dict|Mapping", str(field.type)):
            shape = {"nargs": "+", "metavar": "NAME=VALUE"}
        elif "tuple" in str(field.type) or isinstance(field.default, tuple):
            shape = {"nargs": "+", "metavar": ("A", "B")}
        elif field.type is bool:
            shape = {"nargs": "?", "const": "true", "metavar": "false"}
        defaults = [_shown(field.default)]
        defaults += [f"{n}: {_shown(f.default)}" for n, f in others if f.default != field.default]
        (group if others else groups[scenario]).add_argument(
            f"--{name.replace('_', '-')}",
            default=argparse.SUPPRESS,
            help=f"{field.metadata['help']} (default: {'; '.join(defaults)})",
            **shape,
        )


def settings_from(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings that the file and the flags set. The code that they name stays importable for the whole command."""
    file = plain_settings(read_toml(arguments.config), arguments.config) if arguments.config else {}
    flags = {
        name: flag_value(name, words) for name, words in vars(arguments).items() if name in (*_FIELDS, *_OWN_CHANNELS)
    }
    plain_file, plain_flags = (
        {name: value for name, value in each.items() if name not in (*_OWN_CHANNELS, *named_in(each))}
        for each in (file, flags)
    )
    from_file = file | checked_settings(plain_file, arguments.config)
    from_flags = flags | {name: check_setting(name, value) for name, value in plain_flags.items()}
    settings = overridden(from_file, from_flags)
    beside_file = named_in(settings) and not named_in(flags)
    code = UserCode(Path(arguments.config).parent if beside_file else Path())
    return (arguments.until_the_end.enter_context(code) if named_in(settings) else code).settings(settings)
