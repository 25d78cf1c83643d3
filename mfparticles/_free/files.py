"""Read a policy.json."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import _checks as checks
from .._errors import InputError
from .._policies import Policy
from .._types import Json
from .content import FREE, content_of, layout_from
from .policy import FreePolicy

_WRITTEN = "give the policy.json that `learn` or `solve` wrote"


class StoredPolicy(NamedTuple):
    """free: None for a user's family, of which a file holds only the parameters."""

    file: Path
    model: str | None
    parameters: np.ndarray
    free: FreePolicy | None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "StoredPolicy":
        """From a policy.json, or from the one in a folder."""
        file = checks.file_path(path)
        file = file / "policy.json" if file.is_dir() else file
        try:
            return cls.of(json.loads(file.read_bytes()), file)
        except json.JSONDecodeError as error:
            line = "".join(error.doc.splitlines()[error.lineno - 1 : error.lineno])
            near = line[max(0, error.colno - 30) : error.colno + 30].strip()
            raise InputError(
                f"{file}, line {error.lineno}, column {error.colno}: this is not JSON ({error.msg}, near {near!r}); "
                f"correct it, or {_WRITTEN}"
            ) from None
        except UnicodeDecodeError:
            raise InputError(f"{file} is not UTF-8 text; save it in that encoding") from None
        except (OSError, KeyError, TypeError, RecursionError):
            raise InputError(f"cannot read policy_parameters from {file}: {_WRITTEN}") from None

    @classmethod
    def of(cls, content: Json, file: Path) -> "StoredPolicy":
        parameters = np.atleast_1d(checks.array(f"policy_parameters in {file}", content["policy_parameters"]))
        model = content.get("model")
        if FREE not in content:
            return cls(file, model, parameters, None)
        try:
            layout = layout_from(content[FREE])
            if parameters.shape != (layout.length,):
                raise InputError(f"it needs {layout.length:,} policy_parameters, but has {parameters.size:,}")
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"cannot read the free policy in {file} ({cause}): {_WRITTEN}") from None
        return cls(file, model, parameters, FreePolicy._restored(str(model or "model"), layout, parameters))

    def policy(self, family: Policy | None) -> Policy:
        if self.free:
            return self.free
        if not isinstance(family, Policy) or isinstance(family, FreePolicy):
            raise InputError(f"{self.file} holds only the parameters of a family of your own: pass that as family=")
        return family.with_parameters(self.parameters)


def stored_form(policy: Policy, model_name: str) -> Json:
    """What its policy.json holds."""
    return content_of(model_name, policy._layout if isinstance(policy, FreePolicy) else None, policy.parameters)


def load_policy(path: str | os.PathLike[str], family: Policy | None = None) -> Policy:
    """The policy in a policy.json, or in the one in a folder.

    path: as `solve`, `learn` or `FreePolicy.save` wrote it.
    family: a policy of your own, if the file is of one. Files hold no code, so only its parameters are stored.

    >>> mf.FreePolicy(mf.Model(), mf.Normal(0, 1)).save("policy.json")
    >>> mf.load_policy("policy.json")
    <FreePolicy: a spline in x, at 12 times; 444 parameters>
    """
    return StoredPolicy.read(path).policy(family)
