"""How closely a controller is studied. It goes by size and not by the clock, so every machine finds the same tuning."""

from dataclasses import dataclass

from plantwide.coordination.layout import ControllerLayout


@dataclass(frozen=True)
class Effort:
    points_per_decade: int  # of the frequency grid
    mixed_mismatches: int  # plants on which each curve is off in a direction of its own
    trial_upsets: int  # tried in order to find the sets of limits that the plant could come to
    limit_sets: int  # the most that are studied
    regulator_trials: int  # speeds of the regulator, for each of which the quickest estimator is found
    plain_trials: int  # the same with format 1's weights and a bias
    rungs_apart: int  # how closely that is found, on the ladder of the estimator's speeds


_BY_CURVES = {
    12: Effort(
        24, mixed_mismatches=8, trial_upsets=12, limit_sets=8, regulator_trials=5, plain_trials=2, rungs_apart=1
    ),
    64: Effort(16, mixed_mismatches=6, trial_upsets=8, limit_sets=5, regulator_trials=2, plain_trials=2, rungs_apart=1),
    1000: Effort(
        12, mixed_mismatches=3, trial_upsets=2, limit_sets=2, regulator_trials=2, plain_trials=0, rungs_apart=2
    ),
}
_LARGEST = Effort(
    8, mixed_mismatches=2, trial_upsets=0, limit_sets=1, regulator_trials=1, plain_trials=0, rungs_apart=3
)


def effort_for(controller: ControllerLayout) -> Effort:
    curves = len(controller.u) * len(controller.cvs)
    return next((effort for most, effort in _BY_CURVES.items() if curves <= most), _LARGEST)
