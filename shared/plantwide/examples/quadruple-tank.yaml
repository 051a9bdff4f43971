# The quadruple tank of Hedengren and Asgharzadeh Shishavan, with their l1 parameters, l1 control and l1 estimation.
format: 2
name: quadruple-tank
time_unit: s
sample_time: 1

mvs:
  v1: {unit: V, nominal: 3, low: 1, high: 6, max_move: 1, move_weight: 1}
  v2: {unit: V, nominal: 3, low: 1, high: 6, max_move: 1, move_weight: 1}
cvs:
  h1: {unit: cm, nominal: 12.67, setpoint: 12.67, dead_band: 0.1, trajectory: 10, weight: 10}
  h2: {unit: cm, nominal: 12.8, setpoint: 12.8, dead_band: 0.1, trajectory: 10, weight: 10}

models:
  tanks:
    type: equations
    inputs: [v1, v2]
    parameters: {g: 981, gamma1: 0.627, gamma2: 0.591, c13: 0.0592, c24: 0.0548, km: 3.543, kb: -1.675}
    states:
      h1: {value: 12.6, low: 0}
      h2: {value: 13.0, low: 0}
      h3: {value: 4.8, low: 0}
      h4: {value: 4.9, low: 0}
    equations: |
      qa = km * v1 + kb
      qb = km * v2 + kb
      out1 = c13 * sqrt(2 * g * h1)
      out2 = c24 * sqrt(2 * g * h2)
      out3 = c13 * sqrt(2 * g * h3)
      out4 = c24 * sqrt(2 * g * h4)
      28 * der(h1) = gamma1 * qa + out3 - out1
      32 * der(h2) = gamma2 * qb + out4 - out2
      28 * der(h3) = (1 - gamma2) * qb - out3
      32 * der(h4) = (1 - gamma1) * qa - out4

controllers:
  levels:
    type: nonlinear
    model: tanks
    mvs: [v1, v2]
    cvs: [h1, h2]
    objective: l1
    grid: [1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 5, 5, 5, 5, 20, 40, 80, 160]   # far enough to see the upper tanks settle
    estimator: {type: mhe, window: 30, norm: l1}

scenarios:
  bands:
    plant: tanks
    duration: 400
    events:
      - {at: 0, setpoints: {h1: 10, h2: 15}}
