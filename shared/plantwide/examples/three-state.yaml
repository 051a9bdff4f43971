# Eaton's three-state system (1992, section 4.1). No linear controller can steer z, and x must leave zero to move it.
format: 2
name: three-state
time_unit: s
sample_time: 1

mvs:
  u: {nominal: 0, low: -5, high: 5, move_weight: 0.001}
cvs:
  x: {nominal: 0, setpoint: 0, weight: 1}
  y: {nominal: 0, setpoint: 0, weight: 1}
  z: {nominal: 0, setpoint: 0, weight: 1}

models:
  system:
    type: equations
    inputs: [u]
    states: {x: 0, y: 0, z: 0}
    equations: |
      der(x) = u
      der(y) = x
      der(z) = x^3

controllers:
  origin:
    type: nonlinear
    model: system
    mvs: [u]
    cvs: [x, y, z]
    horizon: 10
    terminal: constraint
    starts: 4   # it has several local optima
    estimator: {type: reset, disturbance: none}

scenarios:
  offset:
    plant: system
    duration: 25
    initial: {z: 0.1}
  corner:
    plant: system
    duration: 25
    initial: {x: 1, y: 1, z: -1}
