"""The steady gains that a linear model's entry in the file states, without building the model."""

from typing import NamedTuple

import numpy as np

from plantwide.application.application import Application
from plantwide.application.models import Arx, ArxOutput, Curve, Equations, StateSpace, Step, StepResponse

_ON_THE_EDGE = 1e-9  # a pole this near to that of an integrator is one
_LARGEST_CONDITION = 1e12


class SteadyGain(NamedTuple):
    value: float  # for a ramp, its slope for each unit of time
    ramp: bool = False


def steady_gains(app: Application, model: str) -> dict[str, dict[str, SteadyGain]]:
    """By output and then by input. Empty for equations and for a state-space model that integrates."""
    spec = app.models[model]
    if isinstance(spec, Equations):
        return {}
    if isinstance(spec, StateSpace):
        return _of_state_space(spec)
    if isinstance(spec, Arx):
        step = spec.sample_time or app.sample_time or 1.0
        return {cv: {name: _of_arx(row, name, step) for name in row.b} for cv, row in spec.responses.items()}
    if isinstance(spec, StepResponse):
        step = spec.sample_time or app.sample_time or 1.0
        return {cv: {name: _of_step(each, step) for name, each in row.items()} for cv, row in spec.responses.items()}
    return {cv: {name: _of_curve(curve) for name, curve in row.items()} for cv, row in spec.responses.items()}


def _of_curve(curve: Curve) -> SteadyGain:
    """Near s = 0 only the lowest power of each polynomial counts."""
    if curve.gain == 0 or not any(curve.numerator or [1.0]):
        return SteadyGain(0.0)
    (zeros, above), (poles, below) = (
        next((power, factor) for power, factor in enumerate(reversed(polynomial or [1.0])) if factor)
        for polynomial in (curve.numerator, curve.denominator)
    )
    integrators = poles + curve.integrator - zeros
    factor = 1.0 if curve.gain is None else curve.gain
    return SteadyGain(factor * above / below if integrators >= 0 else 0.0, integrators > 0)


def _of_step(curve: Step, step: float) -> SteadyGain:
    *_, before, last = 0.0, *curve.coefficients
    return SteadyGain((last - before) / step, True) if curve.integrator else SteadyGain(last)


def _of_arx(row: ArxOutput, name: str, step: float) -> SteadyGain:
    if abs(1 - sum(row.a)) > _ON_THE_EDGE:
        return SteadyGain(sum(row.b[name]) / (1 - sum(row.a)))
    return SteadyGain(sum(row.b[name]) / (sum(k * a for k, a in enumerate(row.a, 1)) or 1.0) / step, True)


def _of_state_space(spec: StateSpace) -> dict[str, dict[str, SteadyGain]]:
    A = np.array(spec.A)
    at_rest = np.eye(len(A)) - A if spec.sample_time else -A
    if not np.linalg.cond(at_rest) < _LARGEST_CONDITION:
        return {}
    G = np.array(spec.C) @ np.linalg.solve(at_rest, np.array(spec.B)) + np.array(spec.D or 0.0)
    return {
        cv: {name: SteadyGain(gain) for name, gain in zip(spec.inputs, row, strict=True)}
        for cv, row in zip(spec.outputs, G.tolist(), strict=True)
    }
