"""A data file as an experiment on a model: which columns are its inputs, and which measure its variables."""

from dataclasses import dataclass

import numpy as np

from plantwide.application.application import Application
from plantwide.application.faults import quote, suggestion
from plantwide.data.dataset import DataError, Dataset
from plantwide.identification.fitting.settings import FitSettings
from plantwide.identification.runs import Run
from plantwide.messages import Array

MAX_ROWS = 200_000


@dataclass(frozen=True)
class Experiment:
    origin: str
    time: Array
    u: Array  # (n, n_u), each held until the next row
    y: Array  # (n, n_y), NaN where there is no good reading


def column_of(name: str, data: Dataset, settings: FitSettings) -> str | None:
    """Letter case counts here: h1 and H1 may well be a level and a heater."""
    if name in settings.column:
        return data.find(settings.column[name])
    found = [tag for tag in data.matches(name) if name in (tag, *data.tags[tag].aliases)]
    taken = {tag for heading in settings.column.values() for tag in data.matches(heading)}
    return data.find(name) if found and not taken.intersection(found) else None


def measured_variables(app: Application, model: str, datasets: list[Dataset], settings: FitSettings) -> list[str]:
    inputs, outputs = app.inputs_of(model), app.outputs_of(model)
    for name in (name for name in settings.column if name not in inputs + outputs):
        hint = suggestion(name, inputs + outputs)
        raise DataError(f"--column: {quote(name)} is not an input or a variable of {quote(model)}{hint}")
    for data in datasets:
        if not any(_reading(name, data, settings, datasets) for name in outputs):
            spare = next((tag for tag in data.tags if tag not in inputs), "HEADER")
            raise data.error(
                f"none of its columns ({', '.join(list(data.tags)[:10])}) is named as a variable of {quote(model)} "
                f"({', '.join(outputs[:10])}); pair them, as in --column {quote(f'{outputs[0]}={spare}')}"
            )
    return [name for name in outputs if any(_reading(name, data, settings, datasets) for data in datasets)]


def _reading(name: str, data: Dataset, settings: FitSettings, datasets: list[Dataset]) -> str | None:
    """One experiment may lack a measurement that another has."""
    heading = settings.column.get(name)
    if heading and not data.matches(heading) and any(other.matches(heading) for other in datasets):
        return None
    return column_of(name, data, settings)


def experiment_of(
    data: Dataset, app: Application, model: str, measured: list[str], settings: FitSettings, notes: list[str]
) -> Experiment:
    if not data.timed and not data.time_unit:
        if app.sample_time is None:
            raise data.error("it has no time column, and the application has no sample_time; give --time or add one")
        notes.append(f"{data.origin} has no times, so its rows are taken to be the sample_time apart")
    run = Run.of(data, app.time_unit, None if data.time_unit else app.sample_time)
    time = run.time
    if not 2 <= len(time) <= MAX_ROWS:
        raise data.error(f"a fit takes from 2 to {MAX_ROWS} rows, and it has {len(time)}")
    u = np.empty((len(time), len(app.inputs_of(model))))
    for j, name in enumerate(app.inputs_of(model)):
        if column := column_of(name, data, settings):
            at, values = run.good(column)
            u[:, j] = values[np.maximum(np.searchsorted(at, time, "right") - 1, 0)]
            if gaps := int(np.isnan(run.samples(column)[1]).sum()):
                notes.append(f"{data.origin}: the input {name} is held through {gaps} bad readings")
        elif name in app.dvs and not app.dvs[name].measured:
            u[:, j] = app.dvs[name].nominal
        else:
            hint = suggestion(name, data.tags)
            raise data.error(f"no column has the input {quote(name)}; name it with --column {name}=HEADER{hint}")
    y = np.full((len(time), len(measured)), np.nan)
    for i, name in enumerate(measured):
        if data.matches(settings.column.get(name, name)) and (column := column_of(name, data, settings)):
            y[:, i] = data[column]
    for first, last in map(run.span, settings.exclude):
        y[(time >= first) & (time <= last)] = np.nan
    return Experiment(data.origin, time, u, y)
