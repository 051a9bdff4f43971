"""Plant-wide advanced process control. The public API is the names here, in `data` and in `identification`."""

from typing import TYPE_CHECKING

from plantwide._lazy import loader as _loader

if TYPE_CHECKING:
    from plantwide.application import Application, ApplicationError
    from plantwide.simulation.result import Simulation
    from plantwide.studies.analysis.result import Analysis
    from plantwide.studies.comparison.result import Comparison
    from plantwide.studies.offline import analyze, compare, load, loads, optimize, simulate, tune
    from plantwide.studies.optimization.result import Optimization, OptimizationError
    from plantwide.studies.tuning_review.result import Tuning

__all__ = [
    "Analysis",
    "Application",
    "ApplicationError",
    "Comparison",
    "Optimization",
    "OptimizationError",
    "Simulation",
    "Tuning",
    "analyze",
    "compare",
    "load",
    "loads",
    "optimize",
    "simulate",
    "tune",
]

_HOMES = {
    "Analysis": "studies.analysis.result",
    "Comparison": "studies.comparison.result",
    "Application": "application",
    "ApplicationError": "application",
    "Simulation": "simulation.result",
    "Tuning": "studies.tuning_review.result",
    "Optimization": "studies.optimization.result",
    "OptimizationError": "studies.optimization.result",
}

__getattr__ = _loader(__name__, dict.fromkeys(__all__, "studies.offline") | _HOMES)
