"""A model's errors, and their place in the application file."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from plantwide.application.faults import Problem


class ModelError(ValueError):
    """A model cannot be built, or cannot be used in the way that was asked."""


@contextmanager
def errors_located_at(*place: str | int) -> Iterator[None]:
    """Gives a model's error its place in the file."""
    try:
        yield
    except ModelError as error:
        raise Problem(place, str(error)) from None
    except (np.linalg.LinAlgError, OverflowError) as error:
        raise Problem(place, f"its numbers are too large or too far apart to work with ({error})") from None
