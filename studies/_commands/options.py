"""An option is declared once, as a field of a study's `Options`. That gives its keyword, its flag, its check and
its help."""

import ast
import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar, cast

from mfparticles import InputError
from mfparticles.internal import checks

T = TypeVar("T")
Reader = Callable[[str, object], object]  # from an option's name, and its text or its value, to a clean value


class Option(NamedTuple):
    """An option describes one keyword of a study, and its flag.

    value: the value's placeholder in --help. It is "" for a switch, and None if only Python can give the option.
    text: the help, in which {name} stands for a constant of the study's options class.
    in_python: the help for the keyword, where that differs.
    repeats: the flag may be given any number of times.
    """

    name: str
    default: object
    value: str | None
    read: Reader | None
    text: str
    in_python: str
    repeats: bool

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"


def option(
    default: T, value: str | None, read: Reader | None, text: str, *, in_python: str = "", repeats: bool = False
) -> T:
    declared = Option("", default, value, read, text, in_python, repeats)
    return cast(T, dataclasses.field(default=default, metadata={"option": declared}))


def flag(text: str) -> bool:
    return option(False, "", lambda name, value: bool(value), text)


def options_of(kind: type) -> list[Option]:
    constants = {key: getattr(kind, key) for key in dir(kind)}
    fields = sorted(dataclasses.fields(kind), key=lambda field: bool(field.kw_only))
    declared = {field.name: field.metadata["option"] for field in fields}
    return [each._replace(name=name, text=each.text.format(**constants)) for name, each in declared.items()]


def read_options(kind: type[T], given: Mapping[str, object], *, as_flags: bool) -> T:
    """Check and convert the `given` options. None stands for an option that is left out."""
    known, values = {each.name: each for each in options_of(kind)}, {}
    for name, value in given.items():
        if name not in known:
            raise InputError(f"unknown option {name!r}: {checks.suggestion(name, known)}")
        if value is not None:
            read = known[name].read
            values[name] = read(known[name].flag if as_flags else name, value) if read else value
    return kind(**values)


def whole(least: int = 1) -> Reader:
    return lambda name, value: checks.count(name, value, least)


def number(name: str, value: object) -> float:
    return checks.number(name, value.replace("−", "-") if isinstance(value, str) else value)


def several(read: Reader) -> Reader:
    """Return a reader of one value or a list. In text, commas or spaces separate them, and brackets are optional."""

    def read_all(name: str, value: object) -> list[object]:
        if isinstance(value, str):
            value = value.strip().strip("[]()").replace(",", " ").split()
        items = list(value) if isinstance(value, Iterable) else [value]
        return [read(name, item) for item in items or [""]]

    return read_all


def one_of(known: Iterable[str], instance_of: type | tuple[()] = ()) -> Reader:
    """Return a reader of a known name. From Python, it also accepts an object of the type `instance_of`."""
    return lambda name, value: (
        value if isinstance(value, instance_of) else checks.choice(name.lstrip("-"), value, known)
    )


def path(name: str, value: object) -> object:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r:.40}")
    return value


def assignments(name: str, value: object) -> dict[str, object]:
    """Read a dictionary, or texts NAME=VALUE. Each value is a number or nested lists of numbers."""
    texts = value if isinstance(value, list | tuple) else [value]
    pairs = value.items() if isinstance(value, Mapping) else (_assignment(name, str(text)) for text in texts)
    return {parameter: checks.array(f"parameter {parameter}", numbers).tolist() for parameter, numbers in pairs}


def _assignment(name: str, text: str) -> tuple[str, object]:
    parameter, equals, value = (part.strip() for part in text.replace("−", "-").partition("="))
    if not (parameter and equals):
        raise InputError(f"{name} takes NAME=VALUE, such as horizon=2, not {text!r}")
    try:
        return parameter, ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError):
        return parameter, value
