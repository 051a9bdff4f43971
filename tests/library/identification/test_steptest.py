import json

import numpy as np
import pytest

import plantwide
from plantwide.identification import StepTestSettings, step_test
from plantwide.identification.steptest import sequencer
from plantwide.identification.steptest.sequencer import Plan, State, step


def plan_of(offsets, ramp=False, **limits):
    mv = sequencer.TestedMv(offsets=offsets, **limits)
    return Plan(mvs={"u": mv}, cvs={"y": {"low": -1, "high": 1, "ramp": ramp}}, calm_cycles=2, patience=5)


def played(plan, readings):
    """The MV and the phase at each cycle. The state goes through JSON each time, as it would between processes."""
    state, u, trace = State(), 10.0, []
    for y in readings:
        state, moves = step(plan, State.model_validate_json(state.model_dump_json()), {"u": u, "y": y})
        trace.append((u := moves.get("u", u), state.phase[0]))
    return [u for u, _ in trace], "".join(phase for _, phase in trace)


@pytest.mark.parametrize(
    ("ramp", "readings", "moves", "phases"),
    [
        (False, [0] * 6, [11, 11, 9, 9, 10, 10], "rrrrff"),
        (False, [0, 2, 2, 0, 0, 0, 0, 0], [11, 10, 10, 10, 10.7, 9.3, 9.3, 10], "rppprrrf"),
        (True, [0, 2, 0, 0, 0], [11, 9, 9, 10.7, 9.3], "rpprr"),
        (False, [0, None, float("nan"), 0, 0], [11, 10, 10, 10, 11], "rpppr"),
        (False, [2, None, 0], [10, 10, 11], "wwr"),
        (False, [0, *[2] * 8], [11, *[10] * 8], "rppppppaa"),
    ],
    ids=["plain", "pause", "ramp", "bad reading", "late start", "abandoned"],
)
def test_the_sequencer(ramp, readings, moves, phases):
    assert played(plan_of([1, 1, -1, -1], ramp), readings) == (pytest.approx(moves), phases)


@pytest.mark.parametrize("seed", range(10))
def test_limits_hold_and_the_mv_comes_home_whatever_is_read(seed):
    rng = np.random.default_rng(seed)
    limits = {"low": 9.5, "high": 12, "max_move_up": 0.4, "max_move_down": 0.7}
    plan = plan_of(np.repeat(rng.uniform(-3, 3, 8), 6).tolist(), bool(seed % 2), **limits)
    u, _ = played(plan, [0, *rng.choice([0, 2, None], 100, p=[0.9, 0.05, 0.05]), *[0] * 70])
    moves = np.diff(u, prepend=10)
    assert 9.5 <= min(u) < max(u) <= 12
    assert -0.7 - 1e-12 <= moves.min() < moves.max() <= 0.4 + 1e-12
    assert u[-1] == 10


@pytest.mark.parametrize(
    ("example", "signal"), [("fractionator", "prbs"), ("surge-drum", "steps"), ("surge-drum", "prbs")]
)
def test_a_default_design_moves_the_mvs_apart_and_stays_within_limits(example, signal):
    app = plantwide.load(example)
    test = step_test(app, StepTestSettings(signal=signal))
    assert (test.pauses, test.failure) == ([], "")
    u = np.array([test.data[name] for name in app.mvs])
    assert np.abs(np.corrcoef(u) - np.eye(len(u))).max() < 0.15
    for (name, mv), values in zip(app.mvs.items(), u, strict=True):
        assert np.abs(values - mv.nominal).max() <= test.summary()["amplitudes"][name] + 1e-12
        assert np.abs(np.diff(values)).max() <= mv.max_move + 1e-12


def test_too_large_a_test_pauses_and_then_finishes(command, tmp_path):
    result = command(
        "step-test", "fractionator", "--mvs", "u3", "--amplitude", "u3=0.2", "--duration", "2000", "--out", "t"
    )
    summary = json.loads((tmp_path / "t/summary.json").read_text())
    assert (result.exit_code, "may take a CV outside" in result.stdout) == (0, True)
    assert "outside its limits" in summary["pauses"][0]["reason"]
    assert summary["duration"] > summary["planned_duration"] == 2000


def test_bad_requests_are_refused(command):
    for words, message in (
        (["wood-berry", "--mvs", "reflx"], "did you mean 'reflux'"),
        (["wood-berry", "--amplitude", "reflux=-1"], "--amplitude"),
        (["wood-berry", "--duration", "1e9"], "100000"),
        (["wood-berry", "--scenario", "x"], "no scenario 'x'"),
        (["wood-berry", "--hold", "3 weeks"], "--hold: '3 weeks' is not a time"),
        (["wood-berry", "--hold", "-3 h"], "--hold"),
        (["reactor-column"], "without control"),
    ):
        result = command("step-test", *words, "--out", "t")
        assert (result.exit_code, message in result.stderr) == (2, True), words


def unmodelled(n_u, **cv):
    mvs = {f"u{j}": {"nominal": 50, "low": 20, "high": 80} for j in range(n_u)}
    tags = {"mvs": mvs, "cvs": {"y": {"nominal": 0, **cv}}}
    return {"format": 2, "name": "plant", "time_unit": "min", "sample_time": 6, **tags}


def correlations(test):
    """By lag in cycles, from the definition: the largest between two different MVs."""
    u = np.array([mv.offsets for mv in test.design.plan.mvs.values()])
    z = (u - u.mean(axis=1, keepdims=True)) / u.std(axis=1, keepdims=True)
    n, others = z.shape[1], ~np.eye(len(z), dtype=bool)
    return np.array([np.abs(z[:, lag:] @ z[:, : n - lag].T / n)[others].max() for lag in range(n)])


@pytest.mark.parametrize(("n_u", "seed"), [(2, 0), (3, 1), (5, 2), (9, 0), (9, 3), (14, 4)])
def test_mvs_are_uncorrelated_within_the_settling_time_and_never_copies(n_u, seed):
    test = step_test(plantwide.loads(unmodelled(n_u)), StepTestSettings(settling_time=600, seed=seed), run=False)
    by_lag, summary = correlations(test), test.summary()
    assert by_lag[:101].max() == pytest.approx(summary["largest_correlation"])
    assert by_lag[:101].max() < 0.15
    assert by_lag.max() < 0.55
    assert summary["planned_duration"] <= 600 * max(2.5 * n_u + 1, 17)
    assert summary["amplitudes"]["u0"] == pytest.approx(6 / np.sqrt(n_u), rel=0.03)


def test_a_test_too_short_to_keep_the_mvs_apart_says_so():
    test = step_test(plantwide.loads(unmodelled(9)), StepTestSettings(settling_time=600, duration=3000), run=False)
    assert correlations(test)[:101].max() > 0.25
    assert "too short to keep 9 MVs apart" in test.design.notes[-1]


def test_a_slow_mv_gets_a_smaller_step_and_does_not_stretch_the_test():
    data = unmodelled(1)
    data["mvs"]["u0"]["max_move"] = 0.01
    summary = step_test(plantwide.loads(data), StepTestSettings(settling_time=600), run=False).summary()
    assert (summary["amplitudes"], summary["hold"]) == ({"u0": 0.25}, 300)


def test_without_a_model_it_says_that_the_cv_limits_were_not_checked(command, tmp_path):
    (tmp_path / "plant.json").write_text(json.dumps(unmodelled(2, high=1)))
    times = ["--settling-time", "10 h", "--hold", "7200s", "--duration", "4 d"]
    result = command("step-test", "plant.json", *times, "--design-only", "--out", "t")
    summary = json.loads((tmp_path / "t/summary.json").read_text())
    assert "CV limits could not be checked" in result.stdout
    assert [summary[key] for key in ("unchecked_cvs", "settling_time", "hold", "planned_duration")] == [
        ["y"],
        600,
        120,
        5760,
    ]
    for words, message in (([], "give --settling-time"), (times, "--design-only")):
        result = command("step-test", "plant.json", *words, "--out", "t")
        assert (result.exit_code, message in result.stderr) == (2, True)
