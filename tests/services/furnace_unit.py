"""Two MVs for one CV, on which the tests of events and of the console raise their alarms."""

FURNACE = """\
format: 1
name: furnace
time_unit: min
sample_time: 1
mvs:
  fuel: {unit: t/h, nominal: 50, low: 30, high: 70, max_move: 1, valid: [0, 100]}
  air: {unit: t/h, nominal: 50, low: 30, high: 70, max_move: 1, valid: [0, 100]}
cvs:
  T: {unit: degF, nominal: 150, setpoint: 150, low: 140, high: 160, valid: [0, 400]}
dvs:
  feed: {nominal: 20, valid: [0, 50]}
models:
  plant:
    type: transfer_function
    responses:
      T: {fuel: {gain: 1, lags: [10]}, air: {gain: 0.5, lags: [10]}, feed: {gain: 2, lags: [10]}}
controllers:
  main: {type: linear, model: plant, mvs: [fuel, air], cvs: [T]}
"""
STEADY = {"fuel": 50.0, "air": 50.0, "T": 150.0, "feed": 20.0}


def drive_with_stuck_fuel(app) -> list[float]:
    """Raises the setpoint and runs cycles until fuel, which stays at 50, is called stuck. Returns its commands."""
    app.change("T", setpoint=158)
    readings, written = dict(STEADY), []
    while app.get()["variables"]["fuel"].get("following") != "stuck":
        assert len(written) < 100
        moves = app.cycle(readings)["moves"]
        written.append(moves["fuel"])
        readings["air"] = moves["air"]
        readings["T"] += 0.1 * (150 + 0.5 * (readings["air"] - 50) - readings["T"])
    return written
