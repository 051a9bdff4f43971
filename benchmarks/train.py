"""Trains of Zhu's reactor and column, of any length, as application files.

python -m benchmarks.train > shared/plantwide/examples/reactor-train.yaml
"""

import textwrap
from typing import Any

import numpy as np
from ruamel.yaml import YAML
from scipy.optimize import brentq

_F, _TOP, _BOTTOM, _RATE = 100, 0.95, 0.10, 5.14e10 * np.exp(-8750 / 350)
_CA = _TOP / (1 + _RATE * (_TOP - _BOTTOM) / (1 - _BOTTOM))  # what reacts is what the bottoms take less than fresh feed
_COOLANT = 350 - 100 * _RATE * _CA

_PAIR = """\
      # Reactor {k} takes 70 % of its own column's distillate and 30 % of column {j}'s.
      recycle{k} = 0.7 * D{k} + 0.3 * D{j}
      returned{k} = 0.7 * D{k} * xD{k} + 0.3 * D{j} * xD{j}
      rate{k} = k0 * exp(-E_R / T{k}) * CA{k}
      der(CA{k}) = ((F - recycle{k}) * CAf + returned{k} - F * CA{k}) / volume - rate{k}
      der(T{k}) = F * (Tf - T{k}) / volume + dH * rate{k} / rho_cp + UA * (Tc{k} - T{k}) / (volume * rho_cp)
      D{k} = V{k} - L{k}
      xD{k} = x{k}[1]
      xB{k} = x{k}[n]
      y{k}[i] = alpha * x{k}[i] / (1 + (alpha - 1) * x{k}[i]) for i in 2..n
      drum * der(x{k}[1]) = V{k} * (y{k}[2] - x{k}[1])
      tray * der(x{k}[i]) = L{k} * (x{k}[i-1] - x{k}[i]) + V{k} * (y{k}[i+1] - y{k}[i]) for i in 2..f-1
      tray * der(x{k}[f]) = L{k} * x{k}[f-1] + F * CA{k} - (L{k} + F) * x{k}[f] + V{k} * (y{k}[f+1] - y{k}[f])
      tray * der(x{k}[i]) = (L{k} + F) * (x{k}[i-1] - x{k}[i]) + V{k} * (y{k}[i+1] - y{k}[i]) for i in f+1..n-1
      drum * der(x{k}[n]) = (L{k} + F) * x{k}[n-1] - V{k} * y{k}[n] - (F - D{k}) * x{k}[n]
"""
_CONTROLLERS = """\
  reactor{k}: {{type: nonlinear, model: plant, states: [CA{k}, T{k}], mvs: [Tc{k}], cvs: [T{k}], horizon: 10}}
  column{k}: {{type: linear, model: plant, states: [x{k}], mvs: [L{k}, V{k}], cvs: [xD{k}, xB{k}, steam], horizon: 30}}
"""


def _steady_column(stages: int, alpha: float) -> tuple[float, float, Any]:
    """Reflux, boil-up and the profile that give the nominal purities."""
    D, feed = _F * (_CA - _BOTTOM) / (_TOP - _BOTTOM), stages // 2

    def profile(L: float) -> Any:
        x = [_TOP]
        for i in range(stages - 1):
            y = ((L + _F * (i >= feed)) * x[-1] + D * _TOP - _F * _CA * (i >= feed)) / (L + D)
            x.append(np.clip(y / (alpha - (alpha - 1) * min(y, 1)), 0, 1))
        return np.array(x)

    L = brentq(lambda L: profile(L)[-1] - _BOTTOM, 1, 200)
    return L, L + D, profile(L)


def train_text(pairs: int, stages: int = 19, alpha: float = 2.0) -> str:
    L, V, x = _steady_column(stages, alpha)
    each, steam = range(1, pairs + 1), pairs * V

    def lines(template: str) -> str:
        return "".join(template.format(k=k, j=(k - 2) % pairs + 1) for k in each)

    mvs = lines(
        f"  Tc{{k}}: {{{{unit: K, nominal: {_COOLANT:.6f}, low: 280, high: 350, move_weight: 0.001}}}}\n"
        f"  L{{k}}: {{{{unit: mol/min, nominal: {L:.6f}, low: 0, high: 250, move_weight: 1}}}}\n"
        f"  V{{k}}: {{{{unit: mol/min, nominal: {V:.6f}, low: 0, high: 250, move_weight: 1}}}}\n"
    )
    cvs = lines(
        "  T{k}: {{unit: K, nominal: 350, setpoint: 350, weight: 2, rank: 2}}\n"
        "  xD{k}: {{unit: mol/mol, nominal: 0.95, setpoint: 0.95, weight: 50000, rank: 3}}\n"
        "  xB{k}: {{unit: mol/mol, nominal: 0.10, setpoint: 0.10, weight: 50000, rank: 3}}\n"
    )
    profile = "\n        ".join(textwrap.wrap(", ".join(f"{value:.5f}" for value in x), 100))
    states = f"      x1: &profile [\n        {profile}]\n" + "".join(f"      x{k}: *profile\n" for k in each[1:])
    states += lines(f"      CA{{k}}: {_CA:.5f}\n      T{{k}}: 350\n")
    grades = [(358, 0.99, 0.03), (354, 0.97, 0.05), (346, 0.98, 0.06)]
    event = "      - {{at: 0, setpoints: {{T{k}: {}, xD{k}: {}, xB{k}: {}}}}}\n"
    setpoints = "".join(event.format(*grades[(k - 1) % 3], k=k) for k in each)
    return f"""\
# A train of {pairs} unstable reactors and {pairs} columns of {stages} stages, with recycles and one steam header.
# Each controller predicts its own part of the one model, and takes the rest from the others' plans.
format: 2
name: reactor-train
time_unit: min
sample_time: 10 s

mvs:
{mvs}cvs:
{cvs}  steam: {{unit: mol/min, nominal: {steam:.4f}, high: {1.03 * steam:.0f}, back_off: 0.5, weight: 1, rank: 1}}

models:
  plant:
    type: equations
    inputs: [{lines("Tc{k}, L{k}, V{k}, ")[:-2]}]
    parameters: {{k0: 5.14e10, E_R: 8750, UA: 50000, dH: 50000, rho_cp: 239, Tf: 350, CAf: 1, F: 100, volume: 100,
                 alpha: {alpha:g}, n: {stages}, f: {stages // 2 + 1}, tray: {350 / (stages - 2):.0f}, drum: 200}}
    states:
{states}    equations: |
      steam = {lines("V{k} + ")[:-3]}
{lines(_PAIR)}
controllers:
{lines(_CONTROLLERS)}
coordination:
  target: {{type: nonlinear, model: plant, sample_time: 1}}

scenarios:
  grade-change:
    description: Purer products than the steam header can give, so the columns have to share it.
    plant: plant
    duration: 60
    events:
{setpoints}"""


def train(pairs: int, control: str = "hybrid", stages: int = 19, alpha: float = 2.0) -> dict[str, Any]:
    """`control` is hybrid, uncoordinated or whole-plant. Format 1's fixed rules tune all three alike."""
    data = YAML(typ="safe").load(train_text(pairs, stages, alpha)) | {"format": 1}
    if control == "uncoordinated":
        data["coordination"] = {"exchange": False}
    elif control == "whole-plant":
        whole = {
            "type": "nonlinear",
            "model": "plant",
            "mvs": list(data["mvs"]),
            "cvs": list(data["cvs"]),
            "horizon": 30,
        }
        data |= {"controllers": {"all": whole}, "coordination": {}}
    return data | {"name": control}


if __name__ == "__main__":
    print(train_text(3), end="")
