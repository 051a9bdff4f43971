"""That the default method's gains, margins, grades and warnings can be trusted, and that it takes what is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from benchmarks import identification_data, identification_gains, identification_step_test
from plantwide.data import DataError, read_data
from plantwide.identification import IdentifySettings, identify
from plantwide.identification.linear.excitation import copy_shift
from plantwide.identification.linear.samples import Stretch
from plantwide.identification.linear.state_space import fit_state_space
from tests.library.identification.plants import binary, dataset, experiment, outputs, response
from tests.library.identification.test_identify import RAMP, TOP, exported_step, figures, found
from tests.support.needs import need_shared

DIES_AWAY = [[([30, 0], [80, 24, 1], 2)]]


def test_margins_cover_the_gains_of_generated_plants_with_drift():
    result = identification_gains.figures(identification_gains.trials(range(2000, 2008)))
    assert result["within the margin, %"] >= 80  # of 24 curves: a true share of 93 % falls below this once in 40
    assert result["RMS gain error"] < 0.6  # half the gains' own RMS size; these eight plants have heavy drift
    assert result["false ramps"] == 0


def test_tennessee_eastman_has_no_misleading_grade_and_the_right_signs_of_cost():
    data = read_data(need_shared() / "cases/tennessee-eastman/step-test.csv")
    mvs, cvs = list(data.tags)[:9], list(data.tags)[9:]
    curves = identify(data, IdentifySettings(inputs=mvs, outputs=cvs)).summary()["curves"]
    trusted, misleading = identification_step_test.judged(data, curves)
    assert (bool(trusted), misleading) == (True, [])
    assert [np.sign(curves["cost"][mv]["gain"]) for mv in identification_step_test.COST_MVS] == [-1, -1, -1, 1]


@pytest.mark.parametrize("name", ["air heater", "four tanks"])
def test_public_data_is_predicted_about_as_well_as_by_n4sid(name):
    need_shared()
    split = identification_data.public_sets()[name]
    assert identification_data.by_plantwide(split) > identification_data.by_n4sid(split) - 2


def test_the_state_space_model_finds_the_gains_of_outputs_that_share_states():
    rng = np.random.default_rng(0)
    A = np.array([[0.95, 0.1, 0], [-0.1, 0.95, 0], [0, 0, 0.8]])
    B, C, u = rng.normal(size=(3, 2)), rng.normal(size=(4, 3)), binary(rng, 1500, 10, 2)
    y = signal.dlsim((A, B, C, np.zeros((4, 2)), 1), u)[1] + 0.3 * rng.normal(size=(1500, 4))
    options = fit_state_space([Stretch(np.arange(1500.0), u, y)], direct=True)
    gains = C @ np.linalg.solve(np.eye(3) - A, B)
    assert_allclose([own[0].whole.model([0, 1], np.inf).gains for own in options], gains, atol=0.03 * abs(gains).max())


def test_a_curve_of_high_order_is_written_as_a_transfer_function():
    curves = [([1], [4, 0.4, 1], 3), ([20, 1], [600, 50, 1], 3)]
    u, y = experiment([curves[:1]], hold=6, noise=0.01)
    y += outputs([curves[1:]], u - u[0])
    result = found(dataset(np.arange(800) * 0.5, "min", u=u, y=y))
    truth = sum(response(np.ones(150), *curve) for curve in curves)
    assert "type: transfer_function" in result.model_text()
    assert_allclose(exported_step(result, "u0", 150), truth, atol=0.05)


def test_inputs_that_are_shifted_copies_are_not_taken_for_each_other():
    rng = np.random.default_rng(0)
    sequence = binary(rng, 900, 8, 1)[:, 0]
    u = np.column_stack([np.roll(sequence, 120 * j) for j in range(3)])
    y = outputs([[([0.3], [5, 1], 0), ([2], [10, 1], 3)]], u) + 0.1 * rng.normal(size=(900, 1))
    assert copy_shift([Stretch(np.arange(900.0), u, y)]) == 120
    assert copy_shift([Stretch(np.arange(900.0), binary(rng, 900, 8, 3), y)]) == np.inf
    assert_allclose(figures(found(dataset(u=u, y=y)), "gain"), [[0.3, 2, 0]], atol=0.05)


def test_a_response_that_dies_away_is_no_lag():
    u, y = experiment(DIES_AWAY, rows=500, noise=0.05)
    free, told = (found(dataset(u=u, y=y), gains=gains) for gains in ({}, {"y0": {"u0": (0, 0)}}))
    assert abs(figures(free, "gain")[0, 0]) < 0.05
    assert (figures(told, "gain")[0, 0], figures(told, "gain_margin")[0, 0]) == (0, 0)
    for result in (free, told):
        assert_allclose(exported_step(result, "u0", 80), response(np.ones(80), *DIES_AWAY[0][0]), atol=0.05)
    assert free.summary()["outputs"]["y0"]["noise"] == pytest.approx(0.05, rel=0.15)


def test_gains_of_zero_stay_out_of_a_loop_under_pi_control_and_small_ones_stay_in_a_cost():
    rng = np.random.default_rng(0)
    u, sizes = binary(rng, 1200, 15, 7), np.array([1, -1, 1, 1, -1, 1])
    held = [([1], [8, 1], 1), *(([20 * size, 0], [80, 24, 1], 2) for size in sizes)]
    cost = [([20 * size, 0.2 * size], [80, 24, 1], 2) for size in (1, *sizes)]
    drift = signal.lfilter([0.08], [1, -0.95], rng.normal(size=(1200, 2)), axis=0)
    result = found(dataset(u=u, y=outputs([held, cost], u) + drift + 0.2 * rng.normal(size=(1200, 2))))
    gains, margins = figures(result, "gain"), figures(result, "gain_margin")
    assert gains[0].tolist() == [pytest.approx(1, abs=0.15), *[0] * 6]
    assert (margins[0] > 0.02).all()  # a gain that was taken as zero is still not known to be so
    assert gains[1].all()  # though few of them are sure
    assert (np.abs(gains[1] - 0.2 * np.array([1, *sizes])) < 2 * margins[1]).all()
    assert_allclose(exported_step(result, "u1", 80), response(np.ones(80), *held[1]), atol=0.15)


def test_the_noise_of_an_analyser_that_holds_its_result_is_measured():
    u, y = experiment([[([2], [30, 1], 0)]], rows=1500, hold=40, noise=0.5)
    held = y[(np.arange(1500) // 2.5 * 2.5).astype(int)]
    coarse = np.round(experiment([[([2], [30, 1], 0)]], rows=1500, hold=40, noise=0.3)[1] * 2) / 2
    noises = [found(dataset(u=u, y=each), method="low-order").outputs[0].noise for each in (held, coarse)]
    assert noises == pytest.approx([0.5, np.hypot(0.3, 0.5 / np.sqrt(12))], rel=0.12)


@pytest.mark.parametrize("method", ["auto", "fir", "arx"])
def test_fixed_and_bounded_gains_hold_in_the_written_model(method):
    u, y = experiment(TOP, rows=400)
    result = found(dataset(u=u, y=y), method=method, gains={"y0": {"u0": (12, 12), "u1": (-18, None)}})
    fixed, bounded = figures(result, "gain")[0]
    assert (fixed, -18 <= bounded < -17.9) == (12, True)  # the plant has 12.8 and -18.9
    assert_allclose([exported_step(result, name, 600)[-1] for name in ("u0", "u1")], [fixed, bounded], rtol=2e-3)


def test_a_bound_on_a_ramp_is_for_each_unit_of_time():
    u, y = experiment(RAMP, rows=300, noise=0.02)
    gains = {"y0": {"u0": (None, 0.024)}}
    result = found(dataset(2.0 * np.arange(300), u=u, y=y), method="low-order", ramps=["y0"], gains=gains)
    assert result.outputs[0].predictor.model.gains[0] == pytest.approx(0.048)  # for each sample; the plant has 0.05


def test_a_settling_time_limits_the_lags():
    u, y = experiment([[([2], [30, 1], 0)]], rows=400)
    assert figures(found(dataset(u=u, y=y), settling_time=45), "settling_time")[0, 0] < 70  # unlimited, it is 118


def test_a_stretch_cut_from_one_output_stays_for_the_other():
    u, y = experiment([[([2], [6, 1], 1)], [([-1], [9, 1], 0)]], rows=300)
    y[100:200, 0] = 0
    result = found(dataset(u=u, y=y), method="low-order", exclude_tag={"y0": [("100", "199")]})
    assert_allclose(figures(result, "gain"), [[2], [-1]], rtol=0.05)
    assert np.isfinite(result.training.measured).sum(axis=0).tolist() == [200, 300]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"exclude": [("500", "600")]}, "matches no row"),
        ({"exclude_tag": {"y0": [("500", "600")]}}, "matches no row"),
        ({"exclude_tag": {"z": [("5", "6")]}}, "'z' is not an input or an output"),
        ({"gains": {"y0": {"u0": (2, 1)}}}, "no gain is at least 2 and at most 1"),
        ({"gains": {"y0": {"u0": (2, 3)}}, "gain": {"y0": {"u0": "-"}}}, "no gain is at least 2 and at most 0"),
    ],
)
def test_knowledge_that_cannot_be_used_is_refused(settings, message):
    u, y = experiment(TOP, rows=100)
    with pytest.raises(DataError, match=message):
        found(dataset(u=u, y=y), **settings)


def test_zero_curves_of_an_unexplained_output_are_not_graded_well():
    rng = np.random.default_rng(0)
    u = binary(rng, 1500, 5, 2)
    y = outputs([[([0.25], [1, 1], 0)]], u) + rng.normal(size=(1500, 1))
    assert figures(found(dataset(u=u, y=y), method="low-order"), "grade")[0, 1] == "D"


def case(name, **settings):
    return found(read_data(need_shared() / "cases" / "files" / name), **settings)


def test_a_single_sine_gives_no_gain():
    result = case("09-single-sine.csv")
    assert "one frequency cannot give a steady gain" in result.warnings[0]
    assert (figures(result, "grade")[0, 0], figures(result, "gain_margin")[0, 0]) == ("D", None)


def test_a_step_in_the_first_row_does_not_spoil_the_fit():
    result = case("10-dead-time-30.csv")
    assert (result.warnings, result.training.agreement(0)["fit_percent"] > 94) == ([], True)


def test_a_dead_time_beyond_the_search_is_named():
    assert any("--max-delay" in text for text in case("18-dead-time-100.csv").warnings)
    result = case("18-dead-time-100.csv", max_delay=150)
    assert_allclose([figures(result, "gain")[0, 0], figures(result, "delay")[0, 0]], [2, 100], rtol=0.02)


def _warned(result, words):
    return any(words in warning for warning in result.summary()["warnings"])


def test_a_ramp_beside_a_larger_response_is_mostly_found_and_else_gets_no_good_grade():
    plant, missed = [[([0.01], [3, 1, 0], 2), ([1], [10, 1], 2)]], 0
    for seed in range(6):
        u, y = experiment(plant, seed, noise=0.03)
        result = found(dataset(u=u, y=y))
        if figures(result, "ramp")[0, 0]:
            assert_allclose(figures(result, "gain"), [[0.01, 1]], rtol=0.1)
        else:
            missed += 1
            assert figures(result, "grade")[0, 0] in "CD"
    assert missed <= 1


def test_a_response_that_takes_most_of_the_test_gets_a_warning_and_no_good_grade():
    u, y = experiment([[([2], [250, 1], 2)]], hold=100, noise=0.002)
    result = found(dataset(u=u, y=y), ramps=[])
    assert figures(result, "grade").item() == "C" and _warned(result, "is extrapolated")


def test_a_few_fast_sines_get_a_warning_and_no_good_grade():
    time = np.arange(800)
    u = (np.sin(2 * np.pi * time / 19) + np.sin(2 * np.pi * time / 8))[:, None]
    y = outputs([[([1], [15, 1], 3)]], u) + 0.01 * np.random.default_rng(0).standard_normal((800, 1))
    result = found(dataset(u=u, y=y))
    assert figures(result, "grade").item() in "CD" and _warned(result, "too fast to show a steady gain")


@pytest.mark.parametrize(
    ("known", "is_refuted"),
    [
        ({"gains": {"y0": {"u0": (20, 20)}}}, True),
        ({"gain": {"y0": {"u1": "+"}}}, True),
        ({"settling_time": 12}, True),
        ({"gains": {"y0": {"u0": (12.8, 12.8)}}, "settling_time": 90}, False),
    ],
)
def test_knowledge_that_the_data_refutes_gets_a_warning(known, is_refuted):
    u, y = experiment(TOP)
    assert _warned(found(dataset(u=u, y=y), **known), "far better without") == is_refuted
