"""Make the work of a study into a function that takes its options as keywords."""

import contextlib
import inspect
import textwrap
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, ParamSpec, TypeVar, cast

from mfparticles.internal import limits
from studies._commands.options import options_of, read_options
from studies._findings import Findings
from studies._report import Report
from studies._workspace import Workspace

P = ParamSpec("P")
Given = TypeVar("Given")


class Study(NamedTuple, Generic[Given]):
    command: str
    options: type[Given]
    work: Callable[[Given, Workspace], Findings]

    @contextlib.contextmanager
    def workspace(self, options: Given, *, of_command: bool) -> Iterator[Workspace]:
        with contextlib.ExitStack() as cleanup:
            if hasattr(options, "threads"):
                cleanup.enter_context(limits.limited(options.threads))
            place = {name: getattr(options, name) for name in ("out", "overwrite", "resume") if hasattr(options, name)}
            yield Workspace(self.command, cleanup, of_command=of_command, **place)


STUDIES: dict[str, Study] = {}  # by command; a study is added when its module is imported


def study_of(
    command: str, options: Callable[P, Given]
) -> Callable[[Callable[[Given, Workspace], Findings]], Callable[P, Report]]:
    """Register the decorated work as a command, and return it as a function that takes the `options` as arguments. The
    work's docstring must end in an example; the options' help is inserted before that."""

    def decorate(work: Callable[[Given, Workspace], Findings]) -> Callable[P, Report]:
        study = STUDIES[command] = Study(command, cast(type[Given], options), work)
        signature = inspect.signature(options)

        def function(*args: P.args, **keywords: P.kwargs) -> Report:
            known = {name: keywords.pop(name) for name in list(keywords) if name in signature.parameters}
            given = read_options(study.options, signature.bind(*args, **known).arguments | keywords, as_flags=False)
            with study.workspace(given, of_command=False) as workspace:
                findings = work(given, workspace)
                if workspace.on_disk:
                    workspace.write(findings)
            if findings.failure:
                raise findings.failure
            return Report(command, findings)

        meaning, prompt, example = inspect.cleandoc(work.__doc__ or "").partition(">>>")
        lines = (f"{each.name}: {each.in_python or each.text}." for each in options_of(study.options))
        listed = "\n".join(textwrap.fill(line, 116, subsequent_indent="    ") for line in lines)
        function.__doc__ = f"{meaning}{listed}\n\n{prompt}{example}"
        function.__module__, function.__name__, function.__qualname__ = work.__module__, work.__name__, work.__name__
        # Leave the types out of the signature, since they would fill a screen of help().
        bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
        vars(function)["__signature__"] = inspect.Signature(bare, return_annotation=Report)
        return function

    return decorate
