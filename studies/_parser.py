"""Read a command line as people type it."""

import argparse
import ast
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

from mfparticles import InputError
from mfparticles import _checks as checks

Reader = Callable[[str, str], Any]  # from an option's name and its text to its value


def whole(least: int = 1) -> Reader:
    return lambda name, text: checks.count(name, text, least)


def number(name: str, text: str) -> float:
    return checks.number(name, text.replace("−", "-"))


def several(read: Reader) -> Reader:
    """Values between commas or spaces, with or without brackets."""

    def read_all(name: str, text: str) -> list[Any]:
        return [read(name, item) for item in text.strip().strip("[]()").replace(",", " ").split() or [""]]

    return read_all


def one_of(known: Iterable[str]) -> Reader:
    return lambda name, text: checks.choice(name.lstrip("-"), text, known)


def assignment(name: str, text: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is a number or nested lists of numbers."""
    parameter, equals, value = (part.strip() for part in text.replace("−", "-").partition("="))
    if not (parameter and equals):
        raise InputError(f"{name} takes NAME=VALUE, such as horizon=2, not {text!r}")
    try:
        parsed = ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError):
        parsed = value
    return parameter, checks.array(f"parameter {parameter}", parsed).tolist()


class _Read(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        value = self.const(option_string, values)
        setattr(namespace, self.dest, [*getattr(namespace, self.dest), value] if self.default == () else value)


class Parser(argparse.ArgumentParser):
    """A command's description ends with its example, after the line "example:"."""

    def __init__(self, command: str, description: str) -> None:
        text, title, example = description.partition("example:")
        super().__init__(
            prog=f"mfparticles {command}",
            description=text,
            epilog=title + example,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    def option(self, name: str, value: str, read: Reader | None, default: Any, text: str) -> None:
        """An option whose default is () may be repeated."""
        shown = ",".join(map(str, default)) if isinstance(default, list) else default
        text += "" if default in (None, ()) else f" (default {shown})"
        self.add_argument(
            name, metavar=value, action=_Read, const=read or (lambda _, text: text), default=default, help=text
        )

    def flag(self, name: str, text: str) -> None:
        self.add_argument(name, action="store_true", help=text)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def parse(self, words: Sequence[str]) -> argparse.Namespace:
        actions, clean = self._option_string_actions, list[str]()
        for word in _rejoined(words):
            if word.startswith("--") and word != "--":
                name, equals, value = word.partition("=")
                clean.append(
                    checks.choice("option", name, [known for known in actions if known != "-h"]) + equals + value
                )
            elif re.match(r"-[\d.]", word) and clean and clean[-1] in actions:
                clean[-1] += f"={word}"
            else:
                clean.append(word)
        return self.parse_args(clean)


def _rejoined(words: Sequence[str]) -> list[str]:
    """The shell splits `2, 4, 8` and `b = 1` into several words."""
    joined: list[str] = []
    for word in words:
        if joined and not word.startswith("--") and (joined[-1].endswith((",", "=")) or word.startswith((",", "="))):
            joined[-1] += word
        else:
            joined.append(word)
    return joined
