"""DMCplus model files (.mdl). The format is inferred from public files, so whatever departs from it is refused."""

import math
import re
from pathlib import Path

import numpy as np

from plantwide.application.application import MAX_TAGS
from plantwide.application.document import MAX_FILE_BYTES, MAX_VALUES
from plantwide.application.faults import quote, suggestion
from plantwide.application.models import MAX_COEFFICIENTS
from plantwide.data.dataset import DataError
from plantwide.data.headings import clean
from plantwide.data.rows import line_blocks
from plantwide.identification.dmcplus.result import Imported, final_slopes
from plantwide.identification.dmcplus.tags import ModelTag
from plantwide.messages import Array

MAX_MDL_BYTES = 200 * 1024**2
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d{1,3})?"
_NAME_WIDTH = 13
_IGNORED_LINES = 10


class _Lines:
    def __init__(self, lines: list[str]) -> None:
        self._lines, self.number = lines, 0

    def text(self, what: str) -> str:
        if self.number >= len(self._lines):
            raise DataError(f"the file ends before {what}; it is cut short, or is no DMCplus model", self.number)
        self.number += 1
        return self._lines[self.number - 1][:1000].rstrip()

    def match(self, pattern: str, what: str) -> re.Match[str]:
        text = self.text(what)
        if match := re.fullmatch(pattern, text):
            return match
        raise DataError(f"expected {what}, found {quote(text.strip())}", self.number)

    def count(self, what: str, least: int, most: int) -> int:
        count = int(self.match(r"\s*(\d{1,9})(?:\.0*)?", what)[1])
        if not least <= count <= most:
            raise DataError(f"{what} is {count}, outside the limits of {least} and {most}", self.number)
        return count

    def value(self, text: str) -> float:
        if not abs(value := float(text.lower().replace("d", "e"))) < 1e30:
            raise DataError(f"{quote(text)} is beyond the limit of 1e30", self.number)
        return value

    def values(self, count: int, what: str) -> list[float]:
        """A negative number with a long exponent fills its field, and touches the one before."""
        text = self.text(what)
        words = re.sub(r"(?<=\d)-", " -", text).split()
        if len(words) != count or not all(re.fullmatch(_NUMBER, word[:40]) and len(word) <= 40 for word in words):
            raise DataError(f"expected {count} of {what}, found {quote(text.strip())}", self.number)
        return [self.value(word) for word in words]

    @property
    def has_more(self) -> bool:
        return any(line.strip(" \t\x1a") for line in self._lines[self.number :])


def read_mdl(path: str | Path, dvs: list[str] | None = None, *, origin: str | None = None) -> Imported:
    """Raises DataError. `dvs` are the inputs that no controller can move, which the file does not say."""
    origin = str(path) if origin is None else origin
    try:
        if Path(path).stat().st_size > MAX_MDL_BYTES:
            raise DataError(f"it is larger than the limit of {MAX_MDL_BYTES >> 20} MiB")
        with open(path, "rb") as file:
            lines = [line for block in line_blocks(file, None, []) for line in block]
        return _parse(_Lines(lines), origin, dvs or [])
    except DataError as error:
        raise DataError(error.message, error.line, origin) from None
    except OSError as error:
        raise DataError(f"cannot be read: {error.strerror or error}", origin=origin) from None


def _parse(lines: _Lines, origin: str, dvs: list[str]) -> Imported:
    n_u, n_y, length, settling = _read_heading(lines)
    inputs, outputs = _read_tags(lines, n_u, n_y, dvs)
    responses, gains = _read_curves(lines, inputs, outputs, length)
    if lines.has_more:
        raise DataError(f"there is more in it than {n_u} inputs and {n_y} outputs account for", lines.number + 1)
    step = settling / length
    return Imported(
        origin=origin,
        inputs=inputs,
        outputs=outputs,
        dvs=dvs,
        sample_time=step,
        responses=responses,
        gains=gains,
        warnings=_warnings(inputs, outputs, responses, gains, step),
    )


def _read_heading(lines: _Lines) -> tuple[int, int, int, float]:
    """The numbers of inputs, of outputs and of coefficients, and the time to steady state in minutes."""
    lines.text("its first line")
    for _ in range(lines.count("the number of file names, as in a DMCplus .mdl file", 0, 10_000)):
        lines.text("the end of the file names")
    n_u, n_y = (lines.count(f"the number of {what}", 1, MAX_TAGS) for what in ("inputs", "outputs"))
    length = lines.count("the number of coefficients", 1, MAX_COEFFICIENTS)
    lines.text("the total")
    (settling,) = lines.values(1, "the time to steady state")
    if settling <= 0:
        raise DataError("the time to steady state must be above zero", lines.number)
    lines.values(1, "the number that ends the heading")
    return n_u, n_y, length, settling


def _read_tags(lines: _Lines, n_u: int, n_y: int, dvs: list[str]) -> tuple[list[ModelTag], list[ModelTag]]:
    """The inputs and the outputs. No name may come twice, and each of `dvs` must be an input."""
    inputs = [_tag(lines.match(r"\s*-999\.0* +(\S.*)", "an input: -999.0, a name and a unit")[1]) for _ in range(n_u)]
    outputs = []
    for _ in range(n_y):
        match = lines.match(r"\s*-?0\.0* +(\S.*?) +(\d) +-?\d+", "an output: 0.0, a name, a unit and two whole numbers")
        outputs.append(_tag(match[1], int(match[2])))
    names = [tag.name for tag in inputs + outputs]
    for i in (i for i, name in enumerate(names) if name in names[:i]):
        raise DataError(f"{quote(names[i])} is listed twice", lines.number - len(names) + i + 1)
    for name in (name for name in dvs if name not in names[:n_u]):
        raise DataError(f"--dvs: {quote(name)} is not an input{suggestion(name, names[:n_u])}")
    return inputs, outputs


def _read_curves(lines: _Lines, inputs: list[ModelTag], outputs: list[ModelTag], length: int) -> tuple[Array, Array]:
    """The step responses, (length, n_y, n_u), and the gains that the file states, (n_y, n_u)."""
    curves, gains = [], []
    for output in outputs:
        lines.match(rf"\s*{re.escape(output.name)}(?:\s.*)?", f"the heading of {quote(output.name)}")
        for _ in range(_IGNORED_LINES):
            lines.text(f"the curves of {quote(output.name)}")
        for source in inputs:
            pair = f"{quote(source.name)} to {quote(output.name)}"
            heading = lines.match(rf"\s*{re.escape(source.name)}\s(?:.*\s)?({_NUMBER})", f"the gain from {pair}")
            gains.append(lines.value(heading[1]))
            rows = (lines.values(min(5, length - k), f"the coefficients from {pair}") for k in range(0, length, 5))
            curves.append([value for row in rows for value in row])
    shape = len(outputs), len(inputs)
    return np.array(curves).reshape(*shape, length).transpose(2, 0, 1), np.array(gains).reshape(shape) + 0.0


def _warnings(
    inputs: list[ModelTag], outputs: list[ModelTag], responses: Array, gains: Array, step: float
) -> list[str]:
    """Of gains that disagree with their curves, of unusual ramps, and of a model that is too large."""
    warnings = []
    for (i, j), gain in np.ndenumerate(gains):
        slope, size = final_slopes(responses[-2:, i, j]), np.abs(responses[:, i, j]).max()
        ends = [slope, slope / step] if outputs[i].ramp else [responses[-1, i, j]]
        if not any(math.isclose(gain, end, rel_tol=0.01, abs_tol=1e-5 * size) for end in ends):
            pair = f"{inputs[j].name} to {outputs[i].name}"
            warnings.append(
                f"the gain from {pair} is stated as {gain:g}, but the curve, which counts, gives {ends[0]:g}"
            )
    warnings += [
        f"{tag.name} has the ramp flag {tag.ramp}, and is taken as a plain ramp" for tag in outputs if tag.ramp > 1
    ]
    if (count := len(responses) * int(responses.any(axis=0).sum())) > min(MAX_VALUES, MAX_FILE_BYTES / 14):
        warnings.append(f"with {count} coefficients, model.yaml may be too large for one application; split it by unit")
    return warnings


def _tag(text: str, ramp: int = 0) -> ModelTag:
    """The name fills a field of fixed width, and may hold a blank. A longer one ends at its first."""
    fits = not text[_NAME_WIDTH - 1 : _NAME_WIDTH].strip() and "  " not in text[:_NAME_WIDTH].strip()
    name, _, unit = (text[:_NAME_WIDTH], "", text[_NAME_WIDTH:]) if fits else text.partition(" ")
    return ModelTag(clean(name), clean(unit), ramp)
