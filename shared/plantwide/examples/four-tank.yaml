# The four tanks of Knudsen, Huusom and Jørgensen: a linear controller on the nonlinear plant.
# More than half of each pump's flow goes by way of the upper tanks, so the levels first move the wrong way.
format: 2
name: four-tank
time_unit: s
sample_time: 4

mvs:
  F1: {unit: cm3/s, nominal: 300, low: 0, high: 450, max_move: 50, move_weight: 1}
  F2: {unit: cm3/s, nominal: 300, low: 0, high: 450, max_move: 50, move_weight: 1}
cvs:
  H1: {unit: cm, nominal: 33.58, setpoint: 33.58, low: 0, high: 50, weight: 100}
  H2: {unit: cm, nominal: 27.49, setpoint: 27.49, low: 0, high: 50, weight: 100}
dvs:
  F3: {unit: cm3/s, nominal: 0, measured: false, description: extra flow into tank 3}

models:
  tanks:
    type: equations
    inputs: [F1, F2, F3]
    parameters: {area: 380.1327, outlet: 1.2272, g: 981, split1: 0.45, split2: 0.40}
    states:
      H1: {value: 33.58, low: 0}
      H2: {value: 27.49, low: 0}
      H3: {value: 10.97, low: 0}
      H4: {value: 9.21, low: 0}
    equations: |
      q1 = outlet * sqrt(2 * g * H1)
      q2 = outlet * sqrt(2 * g * H2)
      q3 = outlet * sqrt(2 * g * H3)
      q4 = outlet * sqrt(2 * g * H4)
      area * der(H1) = split1 * F1 + q3 - q1
      area * der(H2) = split2 * F2 + q4 - q2
      area * der(H3) = (1 - split2) * F2 + F3 - q3
      area * der(H4) = (1 - split1) * F1 - q4

controllers:
  levels: {type: linear, model: tanks, mvs: [F1, F2], cvs: [H1, H2], horizon: 150}

scenarios:
  step-and-upset:
    plant: tanks
    duration: 4000
    events:
      - {at: 100, setpoints: {H1: 38.58}}
      - {at: 2000, set: {F3: 30}}
  flood:
    description: More water than the pumps can make up for.
    plant: tanks
    duration: 3000
    events:
      - {at: 100, set: {F3: 200}}
  start-up:
    description: From nearly empty tanks, with noisy levels.
    plant: tanks
    duration: 3000
    initial: {H1: 1, H2: 1, H3: 1, H4: 1}
    noise: {H1: 0.5, H2: 0.5}
    seed: 1
