"""Read a command line as people type it."""

import argparse
import re
from collections.abc import Iterable, Sequence
from typing import NoReturn

from mfparticles import InputError
from mfparticles.internal import checks
from studies._commands.options import Option


class Parser(argparse.ArgumentParser):
    """A parser reads one command's options. What follows "example:" in its description comes last in --help.

    example:".
    """

    def __init__(self, command: str, description: str, options: Iterable[Option]) -> None:
        super().__init__(f"mfparticles {command}", formatter_class=argparse.RawDescriptionHelpFormatter)
        self.description, title, example = description.partition("example:")
        self.epilog = title + example
        self.allow_abbrev = False
        for option in options:
            self._add(option)

    def _add(self, option: Option) -> None:
        if option.name == "file":
            self.add_argument(option.name, metavar=option.value, help=option.text)
        elif option.value == "":
            self.add_argument(option.flag, action="store_true", help=option.text)
        elif option.value:
            default = ",".join(map(str, option.default)) if isinstance(option.default, tuple) else option.default
            text = option.text + ("" if default is None else f" (default {default})")
            action = "append" if option.repeats else "store"
            self.add_argument(option.flag, metavar=option.value, action=action, help=text)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def parse(self, words: Sequence[str]) -> dict[str, object]:
        """Return each option's text, or None. A value may start with a minus sign."""
        actions, clean = self._option_string_actions, list[str]()
        for word in _rejoined(words):
            if word.startswith("--") and word != "--":
                name, equals, value = word.partition("=")
                name = checks.choice("option", name, [known for known in actions if known != "-h"])
                clean.append(name + equals + value)
            elif re.match(r"-[\d.]", word) and clean and clean[-1] in actions:
                clean[-1] += f"={word}"
            else:
                clean.append(word)
        return vars(self.parse_args(clean))


def _rejoined(words: Sequence[str]) -> list[str]:
    """Join the words into which the shell has split `2, 4, 8` or `b = 1`."""
    joined: list[str] = []
    for word in words:
        if joined and not word.startswith("--") and (joined[-1].endswith((",", "=")) or word.startswith((",", "="))):
            joined[-1] += word
        else:
            joined.append(word)
    return joined
