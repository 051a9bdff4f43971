"""A controller's matrix of step responses. It runs in the checker's process, because it builds the model."""

from typing import Any

import numpy as np

from plantwide.application import parse_packed
from plantwide.application.references import curves_of
from plantwide.control.augmented_model import AugmentedModel
from plantwide.coordination import Layout, Settings
from plantwide.messages import Array, ModelVariant
from plantwide.solvers.matrices import dense

_MOST_CYCLES = 3000
_MOST_NUMBERS = 400_000
_NO_RESPONSE = 1e-9  # scaled


def step_responses(source: bytes, controller_name: str, region: int, overrides: dict[str, Any]) -> dict[str, Any]:
    """Each CV's response to a unit step in each input, from a region's linear model with the multipliers in force."""
    app = parse_packed(source)
    controller = Layout(app).controllers[controller_name]
    gains = Settings(app, overrides).gains(controller) if curves_of(app, [controller.models[region]]) else {}
    augmented = AugmentedModel(controller, ModelVariant(region, gains))
    model, timing, n_cv, n_w = augmented.model, augmented.timing, augmented.n_cv, len(controller.w)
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
        units.slope(units.engineering(np.zeros(n)))
        for units, n in ((augmented.w_scaling, n_w), (augmented.y_scaling, n_cv))
    )
    ramps = np.abs(augmented.steady_state.H[:n_cv]).max(axis=1, initial=0.0) > 1e-7
    responses: dict[str, dict[str, Any]] = {cv: {} for cv in controller.cvs}
    for i, j in np.argwhere(np.abs(curves).max(axis=0) > _NO_RESPONSE):
        scale = per_w[j] / per_y[i]
        gain = None if ramps[i] or timing.unstable else float(augmented.Gw[i, j] * scale)
        cv, name, values = controller.cvs[i], controller.w[j], _rounded(curves[:, i, j] * scale)
        responses[cv][name] = {"gain": gain, "multiplier": gains.get(cv, {}).get(name, 1), "values": values}
    return {
        "model": controller.models[region],
        "unstable": timing.unstable,
        "time": _rounded(np.array(sorted(kept)) * controller.app.cycle_time),
        "inputs": controller.w,
        "responses": responses,
    }


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in values]
