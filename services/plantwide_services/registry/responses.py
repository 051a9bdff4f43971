"""A controller's matrix of step responses. It runs in the checker's process, because it builds the model."""

from typing import Any

import numpy as np

from plantwide.coordination import Layout, Settings
from plantwide.design import Design
from plantwide.messages import Array, Variant
from plantwide.models.linear import dense
from plantwide.spec import parse_application
from plantwide.spec.references import curves_of

_MOST_CYCLES = 3000
_MOST_NUMBERS = 400_000
_NO_RESPONSE = 1e-9  # scaled


def step_responses(source: bytes, controller: str, region: int, overrides: dict[str, Any]) -> dict[str, Any]:
    """Each CV's response to a unit step in each input, from a region's linear model with the multipliers in force."""
    app = parse_application(source)
    unit = Layout(app).units[controller]
    gains = Settings(app, overrides).gains(unit) if curves_of(app, [unit.models[region]]) else {}
    design = Design(unit, Variant(region, gains))
    model, timing, n_cv, n_w = design.model, design.timing, design.n_cv, len(unit.w)
    length = 2 * timing.window if timing.unstable else max(timing.settling * 5 // 4, timing.window * timing.ramps)
    length = min(max(length, 10), _MOST_CYCLES)
    points = min(max(_MOST_NUMBERS // (n_cv * n_w), 16), 80)
    kept = set(np.linspace(0, length, points).round().astype(int).tolist())

    B, C, D = dense(model.B), model.C[:n_cv], dense(model.D)[:n_cv]
    x, samples = np.zeros(B.shape), [np.zeros((n_cv, n_w))]
    for k in range(1, length + 1):
        x = model.A @ x + B
        if k in kept:
            samples.append(C @ x + D)
    curves = np.array(samples)

    per_w, per_y = (
        units.slope(units.engineering(np.zeros(n))) for units, n in ((design.w_units, n_w), (design.y_units, n_cv))
    )
    ramps = np.abs(design.rest.H[:n_cv]).max(axis=1, initial=0.0) > 1e-7
    responses: dict[str, dict[str, Any]] = {cv: {} for cv in unit.cvs}
    for i, j in np.argwhere(np.abs(curves).max(axis=0) > _NO_RESPONSE):
        scale = per_w[j] / per_y[i]
        gain = None if ramps[i] or timing.unstable else float(design.Gw[i, j] * scale)
        cv, name, values = unit.cvs[i], unit.w[j], _rounded(curves[:, i, j] * scale)
        responses[cv][name] = {"gain": gain, "multiplier": gains.get(cv, {}).get(name, 1), "values": values}
    return {
        "model": unit.models[region],
        "unstable": timing.unstable,
        "time": _rounded(np.array(sorted(kept)) * unit.app.cycle_time),
        "inputs": unit.w,
        "responses": responses,
    }


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in values]
