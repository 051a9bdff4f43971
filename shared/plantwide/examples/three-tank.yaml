# The three tanks of Emebu, Kubalčík, Backi and Janáčová (2022), under nonlinear control.
format: 2
name: three-tank
time_unit: s
sample_time: 0.4

mvs:
  Q1: {unit: cm3/s, nominal: 20, low: 0, high: 20, move_weight: 0.01}
  Q2: {unit: cm3/s, nominal: 10, low: 0, high: 10, move_weight: 0.01}
cvs:
  h1: {unit: cm, nominal: 36.1579, setpoint: 36.1579, weight: 1}
  h3: {unit: cm, nominal: 35.7639, setpoint: 35.7639, weight: 1}

models:
  tanks:
    type: equations
    inputs: [Q1, Q2]
    parameters: {area: 7, k1: 5, k2: 4, k3: 3, k4: 2}
    states:
      h1: {value: 36.1579, low: 0}
      h2: {value: 36.0041, low: 0}
      h3: {value: 35.7639, low: 0}
    equations: |
      q1 = k1 * signed_sqrt(h1 - h2)
      q2 = k2 * signed_sqrt(h2 - h3)
      area * der(h1) = Q1 - q1 - k3 * sqrt(h1)
      area * der(h2) = q1 - q2
      area * der(h3) = Q2 + q2 - k4 * sqrt(h3)

controllers:
  levels: {type: nonlinear, model: tanks, mvs: [Q1, Q2], cvs: [h1, h3], horizon: 20}

scenarios:
  from-empty:
    description: 20, 50, 30 and then 80 % of the levels at full flow.
    plant: tanks
    duration: 400
    initial: {h1: 0, h2: 0, h3: 0, Q1: 0, Q2: 0}
    events:
      - {at: 0, setpoints: {h1: 7.2316, h3: 7.1528}}
      - {at: 100, setpoints: {h1: 18.079, h3: 17.882}}
      - {at: 200, setpoints: {h1: 10.8474, h3: 10.7292}}
      - {at: 300, setpoints: {h1: 28.9263, h3: 28.6111}}
