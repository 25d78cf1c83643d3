"""Read a command line as people type it."""

import argparse
import re
from collections.abc import Iterable, Sequence
from typing import NoReturn

from mfparticles import InputError
from mfparticles.internal import checks
from studies._commands.options import Option


class Parser(argparse.ArgumentParser):
    """A command's description ends with its example, after the line "example:"."""

    def __init__(self, command: str, description: str, options: Iterable[Option]) -> None:
        text, title, example = description.partition("example:")
        super().__init__(
            prog=f"mfparticles {command}",
            description=text,
            epilog=title + example,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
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
            self.add_argument(
                option.flag, metavar=option.value, action="append" if option.repeats else "store", help=text
            )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def parse(self, words: Sequence[str]) -> dict[str, object]:
        """Each option's text, or None."""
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
        return vars(self.parse_args(clean))


def _rejoined(words: Sequence[str]) -> list[str]:
    """The shell splits `2, 4, 8` and `b = 1` into several words."""
    joined: list[str] = []
    for word in words:
        if joined and not word.startswith("--") and (joined[-1].endswith((",", "=")) or word.startswith((",", "="))):
            joined[-1] += word
        else:
            joined.append(word)
    return joined
