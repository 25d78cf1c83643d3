"""Read a policy.json."""

import functools
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._policies.feedback.stored import PARAMETRIC
from .._policies.parametric import Policy
from .._policies.parametric_files import parametric_from
from .._support import checks
from .._support.errors import InputError, PolicyFileError
from .._support.types import Json
from .content import FREE, content_of, layout_from
from .policy import FreePolicy

_WRITTEN = "give the policy.json that `learn`, `solve` or `policy.save` wrote"
_DAMAGE_ERRORS = (LookupError, AttributeError, TypeError, ValueError, ArithmeticError, RecursionError)


class StoredPolicy(NamedTuple):
    """The content of a policy.json. `whole` is the policy itself, or None if the file holds only its parameters."""

    file: Path
    model: str | None
    parameters: np.ndarray
    whole: Policy | None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "StoredPolicy":
        """Read a policy.json, or the one in a folder."""
        file = checks.file_path(path)
        file = file / "policy.json" if file.is_dir() else file
        try:
            content = json.loads(file.read_bytes())
        except json.JSONDecodeError as error:
            line = "".join(error.doc.splitlines()[error.lineno - 1 : error.lineno])
            near = line[max(0, error.colno - 30) : error.colno + 30].strip()
            raise PolicyFileError(
                f"{file}, line {error.lineno}, column {error.colno}: this is not JSON ({error.msg}, near {near!r}); "
                f"correct it, or {_WRITTEN}"
            ) from None
        except UnicodeDecodeError:
            raise PolicyFileError(f"{file} is not UTF-8 text; save it in that encoding") from None
        except (OSError, ValueError, RecursionError):
            raise PolicyFileError(f"cannot read policy_parameters from {file}: {_WRITTEN}") from None
        return cls.of(content, file)

    @classmethod
    def of(cls, content: Json, file: Path) -> "StoredPolicy":
        try:
            if not isinstance(content, dict):
                raise InputError("it is not a JSON object")
            parameters, model = _parameters(content["policy_parameters"]), content.get("model")
            if not isinstance(model, str | None):
                raise InputError(f"its model must be a name, not {model!r:.40}")
            return cls(file, model, parameters, _whole(content, parameters))
        except _DAMAGE_ERRORS as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            raise PolicyFileError(f"cannot read the policy in {file} ({cause:.300}): {_WRITTEN}") from None

    def policy(self, family: Policy | None) -> Policy:
        if self.whole:
            return self.whole
        if not isinstance(family, Policy) or family._has_weights:
            raise PolicyFileError(f"{self.file} holds only the parameters of your own policy: pass that as family=")
        try:
            return family.with_parameters(self.parameters)
        except InputError as error:
            raise PolicyFileError(f"{self.file} does not suit the policy given as family=: {error}") from None


def _parameters(listed: object) -> np.ndarray:
    parameters = np.atleast_1d(checks.array("policy_parameters", listed))
    if parameters.ndim > 1 or bool in map(type, listed if isinstance(listed, list) else [listed]):
        raise InputError("policy_parameters must be a flat list of numbers")
    return parameters


def _whole(content: Json, parameters: np.ndarray) -> Policy | None:
    if PARAMETRIC in content:
        return parametric_from(content[PARAMETRIC], parameters)
    if FREE not in content:
        return None
    layout = layout_from(content[FREE])
    if parameters.shape != (layout.length,):
        raise InputError(f"it needs {layout.length:,} policy_parameters, but has {parameters.size:,}")
    return FreePolicy._restored(content.get("model") or "model", layout, parameters)


@functools.singledispatch
def stored_form(policy: Policy, model_name: str) -> Json:
    """Return what a command writes to policy.json. For a parametric policy that is the parameters alone."""
    return {"model": model_name, "policy_parameters": policy.parameters.tolist()}


@stored_form.register
def _(policy: FreePolicy, model_name: str) -> Json:
    return content_of(model_name, policy._layout, policy.parameters)


def load_policy(path: str | os.PathLike[str], family: Policy | None = None) -> Policy:
    """Read a policy from a policy.json, or from the one in a folder.

    path: the file or the folder that `solve`, `learn` or `policy.save` wrote.
    family: your own parametric policy, if the command `solve` or `learn` fitted it. They store only its parameters.

    >>> mf.FreePolicy(mf.Model(), mf.Normal(0, 1)).save("policy.json")
    >>> mf.load_policy("policy.json")
    <FreePolicy: a spline in x, at 12 times; 444 parameters>
    """
    return StoredPolicy.read(path).policy(family)
