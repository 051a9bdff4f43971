# Small enough to solve by hand: at rest, flow = a + b and purity = 50 + 2 (a - 5) - (b - 5).
format: 1
name: mixer
time_unit: min
sample_time: 1

mvs:
  a: {unit: t/h, nominal: 5, low: 0, high: 8, max_move: 0.5, cost: 1}
  b: {unit: t/h, nominal: 5, low: 0, high: 10, max_move: 0.5, cost: 3}
cvs:
  flow: {unit: t/h, nominal: 10, setpoint: 10, rank: 2}
  purity: {unit: "%", nominal: 50, low: 40, high: 65, rank: 1}
dvs:
  leak: {unit: t/h, nominal: 0, measured: false}

models:
  mixer:
    type: transfer_function
    responses:
      flow:
        a: {gain: 1, lags: [2]}
        b: {gain: 1, lags: [2]}
        leak: {gain: -1, lags: [2]}
      purity:
        a: {gain: 2, lags: [4], delay: 1}
        b: {gain: -1, lags: [4]}

controllers:
  blend: {type: linear, model: mixer, mvs: [a, b], cvs: [flow, purity], horizon: 30}

scenarios:
  steady: {plant: mixer, duration: 1}
