"""The releases of 3GPP TR 38.901 that each version of Sionna has. It loads no framework."""

import re
from typing import Any, Literal, get_args

import sionna

from ..utils import checks

Name = Literal["16.1", "19.2"]
NAMES = get_args(Name)


def _can_choose(sionna_version: str) -> bool:
    """Whether this version of Sionna has the argument `spec_version`.

    Sionna 2.1 brought it, with V19.2 as its default.
    """
    return tuple(map(int, re.findall(r"\d+", sionna_version)[:2])) >= (2, 1)


def default(sionna_version: str) -> str:
    return "19.2" if _can_choose(sionna_version) else "16.1"


def checked(spec_version: Any) -> str:
    """The name of a release, which by default is the installed Sionna's.

    Any known one passes, so that a sweep opens also where it cannot run.
    """
    name = default(sionna.__version__) if spec_version is None else str(spec_version)
    return checks.choice("spec_version", name, NAMES)


def arguments(spec_version: str | None) -> dict[str, str]:
    """The keyword arguments that make the installed Sionna's models follow this release."""
    name = checked(spec_version)
    if _can_choose(sionna.__version__):
        return {"spec_version": name}
    if name != (only := default(sionna.__version__)):
        raise ValueError(
            f"`spec_version` is {name}, but Sionna {sionna.__version__} has only V{only} of "
            f"TR 38.901. Set it to {only}, or use Sionna 2.2."
        )
    return {}
