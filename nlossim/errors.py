"""What can go wrong for a user, as opposed to a bug."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file, the key and the remedy."""


class BackendError(RuntimeError):
    """The tracer cannot run in this process. The message gives the remedy."""


class Notice(UserWarning):
    """The result is sound, but there is something the user should know about it."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them all."""
    known = list(choices)
    nearest = get_close_matches(word, known, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(known)}."
