"""The benchmark problems in GEKKO, solved on this computer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gekko import GEKKO

from benchmarks.peers.problems import Array, LinearTanks, QuadrupleTank, ReactorColumn, Run


@contextmanager
def _model(steps: int, time: float, mode: int) -> Iterator[Any]:
    m = GEKKO(remote=False)
    m.time = time * np.arange(steps + 1)
    m.options.IMODE, m.options.NODES, m.options.CV_TYPE, m.options.EV_TYPE, m.options.WEB = mode, 3, 2, 2, 0
    yield m
    m.cleanup()


def _mv(m: Any, value: float, low: float, high: float, weight: float) -> Any:
    mv = m.MV(value, lb=low, ub=high)
    mv.STATUS, mv.FSTATUS, mv.DCOST = 1, 0, weight
    return mv


def _tracked(m: Any, expression: Any, value: float, weight: float) -> Any:
    cv = m.CV(value)
    cv.STATUS, cv.FSTATUS, cv.WSP, cv.TR_INIT = 1, 0, weight, 0
    m.Equation(cv == expression)
    return cv


def four_tank_linear(data: dict[str, Any]) -> Run:
    """The model is exact, so GEKKO's own prediction serves as the state."""
    tanks = LinearTanks(data)
    with _model(tanks.horizon, tanks.time, mode=6) as m:
        mv, x = tanks.mv, [m.Var(0) for _ in range(4)]
        u = [
            _mv(m, 0, *(mv[key][j] - mv["nominal"][j] for key in ("low", "high")), mv["move_weight"][j])
            for j in range(2)
        ]
        for pump, limit in zip(u, mv["max_move"], strict=True):
            pump.DMAX = limit
        for state, row in zip(x, np.hstack(tanks.continuous), strict=True):
            m.Equation(state.dt() == sum(a * v for a, v in zip(row, x + u, strict=True) if a))
        cvs = [_tracked(m, x[i], 0, tanks.cv["weight"][i]) for i in range(2)]

        def control(state: Array, present: Array, setpoint: Array) -> Array:
            cvs[0].SP, cvs[1].SP = setpoint
            m.solve(disp=False)
            return np.array([pump.NEWVAL for pump in u])

        return tanks.close_loop(control)


def reactor_column(data: dict[str, Any]) -> Run:
    plant = ReactorColumn(data)
    with _model(plant.horizon, plant.time, mode=6) as m:
        m.options.NODES = 2  # its default. With more, it finds no solution within the first few cycles
        x = [m.SV(value, lb=0, ub=450 if value > 1 else 1) for value in plant.x0]
        u = [_mv(m, *(plant.mv[key][j] for key in ("nominal", "low", "high", "move_weight"))) for j in range(3)]
        m.Equations([state.dt() == rate for state, rate in zip(x, plant.rates(x, u, m.exp), strict=True)])
        for i, setpoint, weight in zip(plant.measured, plant.setpoints, plant.weights, strict=True):
            m.Minimize(weight * (x[i] - setpoint) ** 2)

        def control(state: Array, present: Array) -> Array:
            for variable, value in zip(x, state, strict=True):
                variable.FSTATUS, variable.MEAS = 1, value
            m.solve(disp=False)
            return np.array([mv.NEWVAL for mv in u])

        return plant.close_loop(control)


def quadruple_tank(data: dict[str, Any]) -> Run:
    """The noise on the states is four MVs with a squared cost."""
    tanks = QuadrupleTank()
    with _model(tanks.window, 1, mode=5) as m:
        h = [m.CV(value, lb=0) for value in tanks.x0[:2]] + [m.Var(value, lb=0) for value in tanks.x0[2:]]
        v, noise = [m.MV(3) for _ in range(2)], [_mv(m, 0, -1, 1, 0) for _ in range(4)]
        for level, pump in zip(h, v, strict=False):
            level.FSTATUS, level.WMEAS, level.WMODEL, pump.STATUS, pump.FSTATUS = 1, tanks.noise**-2, 0, 0, 1
        for level, rate, w in zip(h, tanks.rates(h, v, m.sqrt), noise, strict=True):
            m.Equation(level.dt() == rate + w)
            m.Minimize((w / tanks.state_noise) ** 2 / 2)  # it counts at both nodes of a step

        def estimate(y: Array, u: Array) -> Array:
            h[0].MEAS, h[1].MEAS, v[0].MEAS, v[1].MEAS = *y, *u
            m.solve(disp=False)
            return np.array([level.value[-1] for level in h])

        return tanks.follow(estimate)
