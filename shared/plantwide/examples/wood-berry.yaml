# The methanol and water column of Wood and Berry (1973), with the feed rate as feedforward.
format: 2
name: wood-berry
time_unit: min
sample_time: 1

mvs:
  reflux: {unit: lb/min, nominal: 1.95, low: 1.45, high: 2.45, max_move: 0.05}
  steam: {unit: lb/min, nominal: 1.71, low: 1.21, high: 2.21, max_move: 0.05}
dvs:
  feed: {unit: lb/min, nominal: 2.45}
cvs:
  top: {unit: wt%, nominal: 96, setpoint: 96, description: methanol in the distillate}
  bottom: {unit: wt%, nominal: 0.5, setpoint: 0.5, description: methanol in the bottoms}

models:
  column:
    type: transfer_function
    responses:
      top:
        reflux: {gain: 12.8, lags: [16.7], delay: 1}
        steam: {gain: -18.9, lags: [21], delay: 3}
        feed: {gain: 3.8, lags: [14.9], delay: 8.1}
      bottom:
        reflux: {gain: 6.6, lags: [10.9], delay: 7}
        steam: {gain: -19.4, lags: [14.4], delay: 3}
        feed: {gain: 4.9, lags: [13.2], delay: 3.4}

controllers:
  purity: {type: linear, model: column, mvs: [reflux, steam], cvs: [top, bottom]}

scenarios:
  setpoint-and-feed:
    plant: column
    duration: 240
    events:
      - {at: 10, setpoints: {top: 96.75}}
      - {at: 120, set: {feed: 2.79}}
