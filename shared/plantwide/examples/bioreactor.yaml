# Eaton's continuous bioreactor (1992, section 3.5.1), taken from its stable state to its unstable one.
# The controller's mu_max and km are 20 % too high.
format: 2
name: bioreactor
time_unit: h
sample_time: 0.2

mvs:
  D: {unit: 1/h, nominal: 0.3, low: 0, high: 1, move_weight: 0.05, description: dilution rate}
cvs:
  x: {unit: g/L, nominal: 1.5302, setpoint: 1.5302, weight: 1, description: biomass}
  s: {unit: g/L, nominal: 0.1746, description: substrate}

models:
  plant: &reactor
    type: equations
    inputs: [D]
    parameters: {mu_max: 0.53, km: 0.12, k1: 0.4545, feed: 4, yield: 0.4}
    states: {x: {value: 1.5302, low: 0}, s: {value: 0.1746, low: 0}}
    equations: |
      mu = mu_max * s / (km + s + k1 * s^2)
      der(x) = (mu - D) * x
      der(s) = (feed - s) * D - mu * x / yield
  model:
    <<: *reactor
    parameters: {mu_max: 0.636, km: 0.144, k1: 0.4545, feed: 4, yield: 0.4}

controllers:
  growth:
    type: nonlinear
    model: model
    mvs: [D]
    cvs: [x, s]
    horizon: 3
    estimator: {type: reset}   # also try {type: bias}, and {parameters: [mu_max, km]}

scenarios:
  to-unstable:
    plant: plant
    duration: 30
    events:
      - {at: 1, setpoints: {x: 0.9951}}
