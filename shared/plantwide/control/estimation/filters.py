"""What all estimators have in common."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.estimation.outages import outages_after, share_seen
from plantwide.messages import Array, Estimate, FilterState, Measurement, Window
from plantwide.models.errors import ModelError

_ABSURD = 1e3  # times as far as the MVs can move a CV, in one cycle
LONGEST_GAP = 100  # skipped cycles, after which it is safer to start again


class Filter(ABC):
    def __init__(self, augmented: AugmentedModel) -> None:
        self.augmented = augmented
        self._names = [f"{entry.kind} {entry.name}" for entry in augmented.entries]
        listed = augmented.linearised.w.zero
        self._zero = np.array([listed[e.index] if e.kind == "parameter" else 0.0 for e in augmented.entries])
        self._scales = np.concatenate([augmented.scales.x, augmented.disturbance_scales, augmented.w_scaling.scale])
        self._scaling = (
            zlib.crc32(repr((augmented.model.n_x, self._names)).encode()).to_bytes(4) + self._scales.tobytes()
        )

    def step(self, state: FilterState | None, inputs: Measurement) -> tuple[FilterState, Estimate]:
        """Predicts from the last cycle with the MVs as they were read back, then corrects with the good readings.

        With no state it takes the plant to be at rest where it stands, so that the start is bumpless.
        """
        augmented = self.augmented
        w, y = augmented.scaled_inputs(inputs.w), augmented.y_scaling.scaled(inputs.y)
        detail, predicted, absurd = "", None, list[int]()
        if state is not None and 0 < inputs.cycle - state.cycle <= LONGEST_GAP:
            for j in [j for j in state.outages if j not in inputs.unread and w[j] != state.w[j]]:
                state = self._after_outage(state, j, w[j])
            applied = np.where(augmented.is_mv, w, state.w)
            if (np.abs(y) > _ABSURD).any():
                last = self.outputs(state.x, state.w, state.d)[: len(y)]
                absurd = np.flatnonzero(np.abs(y - last) > _ABSURD * (1 + np.abs(last))).tolist()
                y[absurd] = np.nan
            try:
                x, d, memory, predicted = self.advance(state, inputs.cycle - state.cycle, applied, w, y)
                fitted = self.outputs(x, w, d)
                if not (np.isfinite(x).all() and np.isfinite(fitted).all()):
                    raise ModelError("its estimate is not finite")
            except (ModelError, np.linalg.LinAlgError) as error:
                detail, predicted = f"the estimator started again from the readings, because {error}", None
        if predicted is None:
            state = None
            x, d, memory = self.start(w, y)
            predicted = fitted = self.outputs(x, w, d)
            if not (np.isfinite(x).all() and np.isfinite(fitted).all()):
                raise ModelError("the model gives no number at these readings")

        ode, x0 = augmented.linearised.ode, augmented.linearised.x0
        estimate = Estimate(
            x=x,
            d=d,
            w=np.where(np.isnan(inputs.w), augmented.w_scaling.engineering(w), inputs.w),
            y=augmented.y_scaling.engineering(fitted),
            prediction_error=inputs.y - augmented.y_scaling.engineering(predicted[: augmented.n_cv]),
            states=dict(zip(ode.states, (x0 + x * augmented.scales.x).tolist(), strict=True)) if ode else {},
            disturbances=dict(zip(self._names, (self._zero + d * augmented.disturbance_scales).tolist(), strict=True)),
            detail=detail,
            absurd=absurd,
        )
        outages = outages_after(state, inputs) if inputs.unread else {}
        return FilterState(inputs.cycle, x, d, w, memory, augmented.variant.gains, outages, self._scaling), estimate

    def _after_outage(self, state: FilterState, j: int, value: float) -> FilterState:
        """Input j can be read again, and has changed. What the disturbances have already made up for moves from them
        to the input, with no change in the CVs or in where they will settle. Only the rest is news to feed forward.
        """
        augmented, change = self.augmented, np.zeros(len(state.w))
        change[j] = value - state.w[j]
        x_shift, d_shift = augmented.at_rest(change, np.zeros(augmented.n_cv))
        share = share_seen(state, j, -d_shift, augmented.timing.settling)
        x, d, w = state.x + share * x_shift, state.d + share * d_shift, state.w + share * change
        gap = (self.outputs(state.x, state.w, state.d) - self.outputs(x, w, d))[: augmented.n_cv]
        x_gap, d_gap = augmented.at_rest(0 * w, gap)  # of a nonlinear model
        memory = None if isinstance(state.memory, Window) else state.memory
        return replace(state, x=x + x_gap, d=d + d_gap, w=w, memory=memory)

    def rescaled(self, state: FilterState) -> FilterState | None:
        """A state that was saved under other MV ranges, in today's scales. None if its disturbances are others."""
        if not state.scaling or state.scaling == self._scaling:
            return state
        if state.scaling[:4] != self._scaling[:4] or len(state.scaling) != len(self._scaling):
            return None
        ratio = np.frombuffer(state.scaling[4:]) / self._scales
        x, d, w = np.split(ratio, [len(state.x), len(state.x) + len(state.d)])
        outages = {j: [since, None if then is None else then * d] for j, (since, then) in state.outages.items()}
        return FilterState(
            state.cycle, state.x * x, state.d * d, state.w * w, None, state.gains, outages, self._scaling
        )

    def take_over(self, state: FilterState, before: "Filter") -> FilterState:
        """The state under new gain multipliers: the same CVs now, and the same transient still to come."""
        y = before.outputs(state.x, state.w, state.d)[: self.augmented.n_cv]
        (x_old, d_old), (x_new, d_new) = before.augmented.at_rest(state.w, y), self.augmented.at_rest(state.w, y)
        x, d = state.x - x_old + x_new, state.d - d_old + d_new
        x_gap, d_gap = self.augmented.at_rest(0 * state.w, y - self.outputs(x, state.w, d)[: len(y)])
        return replace(state, x=x + x_gap, d=d + d_gap, memory=None)

    @abstractmethod
    def outputs(self, x: Array, w: Array, d: Array) -> Array: ...

    @abstractmethod
    def start(self, w: Array, y: Array) -> tuple[Array, Array, Any]:
        """x, d and the estimator's memory."""

    @abstractmethod
    def advance(
        self, state: FilterState, cycles: int, applied: Array, w: Array, y: Array
    ) -> tuple[Array, Array, Any, Array]:
        """x, d, the estimator's memory, and the outputs as they were predicted."""
