# A Plantwide application. Replace the tags and the model with your own, then:
#   plantwide check FILE
#   plantwide simulate FILE --out run     and open run/report.html
#   plantwide up FILE
format: 2
name: my-plant
time_unit: min        # of every bare time below; "30 s" works anywhere too
sample_time: 1        # the control cycle

mvs:                  # what the controller moves. These limits are hard
  steam: {unit: t/h, nominal: 4, low: 2, high: 6, max_move: 0.2}
  feed: {unit: m3/h, nominal: 50, low: 30, high: 70, max_move: 1, cost: -1}   # a negative cost: as much as can be

cvs:                  # what it controls: a setpoint, limits, or both. Rank 1 is given up last
  outlet: {unit: degC, nominal: 80, setpoint: 80, rank: 2}
  pressure: {unit: bar, nominal: 3, high: 3.5, rank: 1}

dvs:                  # what it can measure but not move
  inlet: {unit: degC, nominal: 20}

models:               # in deviations from nominal. `plantwide identify` writes this part from plant data
  heater:
    type: transfer_function
    responses:        # by CV, then by input: the steady gain, the time constants and the dead time
      outlet:
        steam: {gain: 12, lags: [8], delay: 2}
        feed: {gain: -0.9, lags: [5], delay: 1}
        inlet: {gain: 1, lags: [5], delay: 3}
      pressure:
        steam: {gain: 0.3, lags: [3]}
        feed: {gain: 0.02, lags: [1]}

controllers:          # the tuning is chosen for you; `plantwide tune FILE --out tuned` shows it
  main: {type: linear, model: heater, mvs: [steam, feed], cvs: [outlet, pressure]}

scenarios:            # trials for `plantwide simulate`
  trial:
    plant: heater
    duration: 240
    noise: {outlet: 0.05}
    events:
      - {at: 80, setpoints: {outlet: 83}}
      - {at: 160, set: {inlet: 15}}

link: {type: simulator}   # where `plantwide up` gets its readings: simulator, rest or opcua
