"""The loop that estimator, target and regulator form, in the form of internal model control.

The estimate is what the model makes of the MVs, plus a stable filter X(z) of what the model does not explain. So

    M(z) u = -N(z) (y - G u)        M = (1 - 1/z) I + Fu / z + Fx (zI - A)^-1 B        N = [Fx Fd] X(z)

With Q = M^-1 N, the complementary sensitivity at the MVs is T = Q G, and at the CVs it is G Q. On a plant G + E the
loop is stable if det(I + Q E) does not circle the origin. All is scaled, with frequency as the first axis.
"""

from functools import cached_property

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.estimation.linear import LinearFilter
from plantwide.messages import Array
from plantwide.models.frequency import resolvent
from plantwide.solvers.matrices import dense
from plantwide.studies.tuning.control_law import ControlLaw
from plantwide.studies.tuning.frequency_model import FrequencyModel
from plantwide.studies.tuning.limit_sets import LimitSet
from plantwide.studies.tuning.mismatch import is_stable

_UNUSED = 1e-12  # of the largest entry of Q: a CV whose reading has less effect is no part of the loop


def lab_delays(augmented: AugmentedModel) -> Array:
    """(n_cv,) cycles by which a reading is late on average: a lab's delay, and half the time between its samples."""
    app = augmented.app
    labs = [app.cvs[cv].lab if cv in app.cvs else None for cv in augmented.controller.cvs]
    return np.array([(lab.delay + (lab.every or 0.0) / 2) / app.cycle_time if lab else 0.0 for lab in labs])


class EstimatorResponse:
    """X(z) = (I - (I - L C) A / z)^-1 L, from unexplained readings to [x; d], for each part of the estimator."""

    def __init__(self, augmented: AugmentedModel, z: Array) -> None:
        estimator = LinearFilter(augmented)
        self.L = dense(estimator.L)
        self._n_z = len(z)
        lateness = z[:, None] ** -lab_delays(augmented).round()
        self._parts = []
        for part in estimator.parts:
            L = self.L[np.ix_(part.z, part.cvs)]
            response = z[:, None, None] * resolvent(part.A - L @ part.C @ part.A, L, z)
            self._parts.append((part.z, part.cvs, response * lateness[:, None, part.cvs]))

    def times(self, F: Array) -> Array:
        """F X(z), as (n_z, rows, n_cv)."""
        product = np.zeros((self._n_z, len(F), self.L.shape[1]), dtype=complex)
        for states, cvs, response in self._parts:
            product[:, :, cvs] = np.tensordot(F[:, states], response, (1, 1)).transpose(1, 0, 2)
        return product


class LawResponse:
    """A control law with its M(z)^-1, which is the same for every estimator."""

    def __init__(self, model: FrequencyModel, limit_set: LimitSet, law: ControlLaw) -> None:
        self.model, self.limit_set, self.law = model, limit_set, law
        back = (1 / model.z)[:, None, None]
        M = (1 - back) * np.eye(len(law.Fu)) + back * law.Fu + model.states.times(law.Fx)[:, :, limit_set.free]
        self.inverse = np.linalg.inv(M)


class ClosedLoop:
    """Q is (n_frequencies, n_free, n_used), for the CVs whose readings move an MV."""

    def __init__(self, law: LawResponse, estimator: EstimatorResponse) -> None:
        self.model, self.limit_set, self.law, self.estimator = law.model, law.limit_set, law.law, estimator
        N = estimator.times(np.hstack([law.law.Fx, law.law.Fd]))
        effect = np.abs(N).max(axis=(0, 1))
        self.used = np.flatnonzero(effect > _UNUSED * effect.max())
        self.free = np.flatnonzero(law.limit_set.free)
        self.Q = law.inverse @ N[:, :, self.used]
        self.G = self._restricted(self.model.G)

    def _restricted(self, response: Array) -> Array:
        return response[:, self.used[:, None], self.free]

    @cached_property
    def T(self) -> Array:
        """At the MVs, (n_frequencies, n_free, n_free)."""
        return self.Q @ self.G

    @cached_property
    def at_mvs(self) -> Array:
        """(n_frequencies, n_free): T of each MV's loop, with all the others closed."""
        return np.einsum("kji,kij->kj", self.Q, self.G)

    @cached_property
    def peak_sensitivity(self) -> float:
        """The highest |1 - T| of any one loop, opened at an MV or at a CV."""
        at_cvs = np.einsum("kij,kji->ki", self.G, self.Q)
        return float(np.abs(1 - np.hstack([self.at_mvs, at_cvs])).max())

    @cached_property
    def noise_gains(self) -> Array:
        """(n_free, n_used): the standard deviation of an MV's moves for white noise of 1 on one CV, by Parseval."""
        return self._root_power(np.abs(1 - 1 / self.model.z)[:, None, None] * np.abs(self.Q))

    def move_noise(self, reading_noise: Array) -> Array:
        """(n_free,): the standard deviation of each MV's moves, for those of the readings, (n_cv,)."""
        return np.linalg.norm(self.noise_gains * reading_noise[self.used], axis=1)

    def position_noise(self, reading_noise: Array) -> Array:
        """The same of the MVs themselves."""
        return np.linalg.norm(self._root_power(np.abs(self.Q)) * reading_noise[self.used], axis=1)

    def target_noise(self, reading_noise: Array) -> Array:
        """The same of the MVs' targets."""
        on_states = np.zeros(self.law.Fx.shape)
        response = self.estimator.times(np.hstack([on_states, self.law.target_per_d]))
        return np.linalg.norm(self._root_power(np.abs(response)) * reading_noise, axis=1)

    def _root_power(self, magnitude: Array) -> Array:
        return np.sqrt(np.trapezoid(magnitude**2, self.model.frequencies, axis=0) / np.pi)

    @cached_property
    def load_errors(self) -> Array:
        """For each CV that is held: the peak of |G (I - T)| / frequency, which is about its IAE after a unit load."""
        G = self.model.G[:, self.limit_set.held][:, :, self.free]
        errors = np.linalg.norm(G - G @ self.T, axis=2) / self.model.frequencies[:, None]
        return errors[1:].max(axis=0, initial=0.0)

    def settles_with(self, difference: Array) -> bool:
        """On the plant G + difference, given for all CVs and MVs."""
        E = self._restricted(difference)
        return is_stable(self.Q @ E if len(self.free) <= len(self.used) else E @ self.Q)

    def steady_feedback_with(self, difference: Array) -> float:
        """On that plant, the least share of the intended correction that comes about. Below 0 it has the wrong sign."""
        return float(1 + np.linalg.eigvals(self.Q[0] @ self._restricted(difference[:1])[0]).real.min())
