# A drum's level is a ramp. It floats between its limits, so that the furnace downstream sees a smooth feed.
format: 2
name: surge-drum
time_unit: min
sample_time: 1

mvs:
  outflow: {unit: m3/h, nominal: 100, low: 60, high: 140, max_move: 1}
  fuel: {unit: t/h, nominal: 4, low: 2, high: 6, max_move: 0.1}
dvs:
  inflow: {unit: m3/h, nominal: 100}
  leak: {unit: m3/h, nominal: 0, measured: false}
cvs:
  level: {unit: "%", nominal: 50, low: 30, high: 70, back_off: 5, rank: 1}
  outlet: {unit: degC, nominal: 340, setpoint: 340, rank: 2, description: furnace outlet temperature}

models:
  unit:
    type: transfer_function
    responses:
      level:
        inflow: {gain: 0.05, integrator: true}
        outflow: {gain: -0.05, integrator: true, delay: 1}
        leak: {gain: -0.05, integrator: true}
      outlet:
        outflow: {gain: -0.8, lags: [6], delay: 2}
        fuel: {gain: 20, lags: [9, 2], delay: 2.5}

controllers:
  feed: {type: linear, model: unit, mvs: [outflow, fuel], cvs: [level, outlet]}

scenarios:
  surge:
    plant: unit
    duration: 400
    noise: {level: 0.05, outlet: 0.05}
    seed: 1
    events:
      - {at: 10, set: {inflow: 120}}
      - {at: 200, set: {leak: 8}}
