"""Write docs/reference/api.md from the docstrings of the public names: `python docs/_scripts/api.py`."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import studies

PAGE = Path(__file__).parents[1] / "reference" / "api.md"
_STUDIES = [f"studies.{name}" for name in dir(studies) if hasattr(getattr(studies, name), "study")]
_MODULES = ["mfparticles", "mfparticles.models", "mfparticles.gym", "learners", "studies", "studies.cli", *_STUDIES]
_ARGUMENT = re.compile(r"(\w+(?:, \w+)*): (.*)")
_INTRODUCTION = """# Python reference

<!-- `python docs/_scripts/api.py` writes this page from the docstrings. Edit those, and run it again. -->

This page lists every public class and function, with the text that `help()` shows.
The examples take `mf` for `mfparticles` and `np` for NumPy, with `learners`, `studies` and `models` imported.
"""


def _escaped(text: str) -> str:
    """Escape the characters outside backticks that Markdown would take for emphasis, a formula, a tag or a link."""
    parts = re.split(r"(`[^`]*`)", text)
    return "".join(
        part if part.startswith("`") else re.sub(r"([*$\[])", r"\\\1", part).replace("<", "&lt;") for part in parts
    )


def _paragraph(text: str) -> str:
    """Turn one paragraph of a docstring into Markdown. Each `name: meaning` line becomes an item of a list."""
    if all(line.startswith("    ") for line in text.splitlines()):
        return f"```text\n{inspect.cleandoc(chr(10) + text)}\n```"
    lines: list[str] = []
    in_list = False
    for line in text.splitlines():
        if (argument := _ARGUMENT.fullmatch(line)) and (in_list or not lines or lines[-1].endswith((".", ":"))):
            names = ", ".join(f"`{name}`" for name in argument[1].split(", "))
            lines += [""] * bool(lines and not in_list) + [f"- {names}: {_escaped(argument[2])}"]
            in_list = True
        else:
            lines.append("  " * in_list + _escaped(line.strip()))
    return "\n".join(lines)


def markdown(docstring: str | None) -> str:
    meaning, prompt, example = inspect.cleandoc(docstring or "").partition(">>>")
    paragraphs = [_paragraph(text) for text in meaning.strip("\n").split("\n\n") if text.strip()]
    return "\n\n".join([*paragraphs, *([f"```pycon\n{prompt}{example}\n```"] if prompt else [])])


def _signature(name: str, item: object) -> str:
    """Return the call without its types, and without the arguments that are private."""
    try:
        parameters = inspect.signature(item).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):  # an error class takes any arguments
        return name
    shown: list[str] = []
    for each in parameters:
        if each.name == "self" or each.name.startswith("_"):
            continue
        if each.kind is each.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        is_plain = each.default is each.empty or isinstance(each.default, bool | int | float | str | tuple | None)
        shown.append(str(each.replace(annotation=each.empty)) if is_plain else f"{each.name}=...")
    return f"{name}({', '.join(shown)})"


def _members(kind: type, public: list[type]) -> Iterator[tuple[str, object]]:
    """Yield the documented methods and properties of a class, less those that a public base class shows."""
    shown_elsewhere = {base for other in public if other in kind.__mro__[1:] for base in other.__mro__}
    own = [base for base in kind.__mro__ if base not in shown_elsewhere and base.__module__ != "builtins"]
    is_ours = [base for base in own if base.__module__.partition(".")[0] in _MODULES]
    for name in dict.fromkeys(name for base in is_ours for name in vars(base) if not name.startswith("_")):
        member = inspect.getattr_static(kind, name)
        is_tuple_field = type(member).__name__ == "_tuplegetter"
        if hasattr(member, "__get__") and getattr(kind, name).__doc__ and not is_tuple_field:
            yield name, getattr(kind, name)


def _entry(title: str, item: object, public: list[type]) -> Iterator[str]:
    yield f"### {title}"
    yield f"`{_signature(title, item)}`"
    yield markdown(item.__doc__)
    for name, member in _members(item, public) if isinstance(item, type) else ():
        yield f"#### {title}.{name}"
        if callable(member):
            yield f"`{_signature(name, member)}`"
        yield markdown(member.__doc__)


def page() -> str:
    modules = [importlib.import_module(name) for name in _MODULES]
    public = [item for module in modules for name in module.__all__ if isinstance(item := getattr(module, name), type)]
    blocks = [_INTRODUCTION.strip()]
    for module in modules:
        blocks.append(f"## `{module.__name__}`")
        prefix = module.__name__.removeprefix("studies.") + "." if module.__name__.startswith("studies.") else ""
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                blocks += _entry(prefix + name, item, public)
    return "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
