"""Things built from flags, with pydantic's complaints turned into one message."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from pydantic import ValidationError

from pipeline.cli._specs import parse_part
from pipeline.errors import UsageError

T = TypeVar("T")


def choose(text: str, flag: str, choices: Mapping[str, Callable[..., T]]) -> T:
    """Build the choice that `KIND:NAME=VALUE,...` names."""
    settings = parse_part(text, flag)
    kind = settings.pop("kind")
    if kind not in choices:
        raise UsageError(f"{flag} {text}: there is no {kind}. Choose from {', '.join(choices)}.")
    names = getattr(choices[kind], "model_fields", None) or inspect.signature(choices[kind]).parameters
    known = [name for name in names if name != "kind"]
    for name in settings:
        if name not in known:
            raise UsageError(
                f"{flag} {text}: {kind} has no {name}. It takes {', '.join(known) or 'nothing'}."
            )
    with refusing(f"{flag} {text}: "):
        return choices[kind](**settings)


@contextmanager
def refusing(where: str = "", flags: Mapping[str, str] | None = None) -> Iterator[None]:
    """Report a ValueError as a usage error. `flags` maps a setting's name to the flag that gave it."""
    try:
        yield
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            name = str(problem["loc"][0]) if problem["loc"] else ""
            text = "must be given" if problem["type"].startswith("missing") else problem["msg"]
            text = text.removeprefix("Value error, ").removeprefix("Input ")
            problems.append(f"{(flags or {}).get(name, name)} {text}".strip())
        raise UsageError(f"{where}{'; '.join(problems)}.") from None
    except ValueError as error:
        raise UsageError(f"{where}{str(error).rstrip('.')}.") from None
