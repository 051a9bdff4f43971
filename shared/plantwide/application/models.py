"""The five kinds of model, as the file states them."""
# ruff: noqa: RUF012  (pydantic copies defaults)

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from plantwide.application.fields import Name, NotNegative, Number, Part, PositiveTime, SignedTime, Text, Time, Whole
from plantwide.application.quantities import Quantities

MAX_STATES = 1000
MAX_ORDER = 12
MAX_COEFFICIENTS = 2000
MAX_EQUATION_CHARACTERS = 500_000

Matrix = Annotated[list[list[Number]], Field(max_length=MAX_STATES)]
Polynomial = Annotated[list[Number], Field(min_length=1, max_length=MAX_ORDER + 1)]
Coefficients = Annotated[list[Number], Field(min_length=1, max_length=MAX_COEFFICIENTS)]


def _join_lines(value: Any) -> Any:
    return "\n".join(value) if isinstance(value, list) and all(isinstance(v, str) for v in value) else value


class CurveQuality(Part):
    grade: Literal["A", "B", "C", "D"]
    gain_margin: NotNegative | None = None
    """Half the 95 % range of the gain, or of a ramp's slope. With none, the data gave no gain at all."""


class OutputQuality(Part):
    """What identification found out about one output. It is no part of the model's response."""

    noise: NotNegative | None = None
    """Standard deviation of the measurement noise."""
    curves: dict[Name, CurveQuality] = {}
    """By input, also for one whose curve is zero."""


class _Model(Part):
    description: Text = ""
    quality: dict[Name, OutputQuality] = {}
    """By output: grades, margins and measured noise, as `plantwide identify` writes them."""


class Equations(_Model):
    """Differential and algebraic equations, in absolute values."""

    type: Literal["equations"]
    inputs: list[Name] = []
    outputs: list[Name] = []
    """Optional: every state, and every variable that an equation defines, is an output already."""
    parameters: Quantities = {}
    states: Quantities = Field(default={}, max_length=MAX_STATES)
    variables: Quantities = {}
    """Optional: starting guesses and bounds for variables that the equations define."""
    equations: Annotated[
        str,
        Field(max_length=MAX_EQUATION_CHARACTERS),
        BeforeValidator(_join_lines, json_schema_input_type=str | list[str]),
    ]


class StateSpace(_Model):
    """dx/dt (or the next x) = A x + B inputs, and outputs = C x + D inputs."""

    type: Literal["state_space"]
    inputs: list[Name] = Field(min_length=1)
    outputs: list[Name] = Field(min_length=1)
    A: Matrix = Field(min_length=1)
    B: Matrix
    C: Matrix
    D: Matrix | None = None
    sample_time: PositiveTime | None = None
    """Makes the model discrete. The control cycle must be a whole multiple of it."""


class Curve(Part):
    """gain * (lead s + 1)... / ((lag s + 1)... s) * exp(-delay s), or gain * numerator / denominator * exp(...)."""

    gain: Number | None = None
    lags: list[Time] = Field(default=[], max_length=MAX_ORDER)
    leads: list[SignedTime] = Field(default=[], max_length=MAX_ORDER)
    """A negative lead gives an inverse response."""
    integrator: bool = False
    """Makes the response a ramp; `gain` is then its final slope per time unit."""
    numerator: Polynomial | None = None
    """Coefficients in s, highest power first."""
    denominator: Polynomial | None = None
    delay: Time = 0

    @model_validator(mode="after")
    def _is_proper(self) -> Self:
        if self.gain is None and self.numerator is None:
            raise ValueError("a response needs a gain or a numerator")
        if self.denominator is not None and not any(self.denominator):
            raise ValueError("the denominator is zero")
        zeros = _degree(self.numerator) + sum(lead != 0 for lead in self.leads)
        poles = _degree(self.denominator) + sum(lag != 0 for lag in self.lags) + self.integrator
        if zeros > poles:
            raise ValueError(f"more zeros ({zeros}) than poles ({poles}), which no plant has; add a lag")
        return self


def _degree(polynomial: list[float] | None) -> int:
    return next((len(polynomial or []) - 1 - i for i, c in enumerate(polynomial or []) if c), 0)


class Step(Part):
    """The response to a unit step, one coefficient a sample, from the first sample after the step."""

    coefficients: Coefficients
    integrator: bool = False
    """The response goes on at its last slope."""
    delay: Time = 0


def _expand_step(value: Any) -> Any:
    return {"coefficients": value} if isinstance(value, list) else value


class ArxOutput(Part):
    """y[k] = a[0] y[k-1] + a[1] y[k-2] + ... + the sum over inputs of b[0] u[k-1-delay] + b[1] u[k-2-delay] + ..."""

    a: list[Number] = Field(default=[], max_length=50)
    b: dict[Name, Coefficients] = Field(min_length=1)
    delay: dict[Name, Annotated[Whole, Field(ge=0, le=MAX_COEFFICIENTS)]] = {}
    """Dead time by input, in samples."""


class _Curves(_Model):
    inputs: list[Name] = []
    """Optional: the inputs and outputs follow from the responses."""
    outputs: list[Name] = []


class TransferFunction(_Curves):
    type: Literal["transfer_function"]
    responses: dict[Name, dict[Name, Curve]] = Field(min_length=1)
    """By output, then by input."""


class StepResponse(_Curves):
    type: Literal["step_response"]
    sample_time: PositiveTime | None = None
    """The spacing of the coefficients; by default the control cycle."""
    responses: dict[
        Name, dict[Name, Annotated[Step, BeforeValidator(_expand_step, json_schema_input_type=Step | list[float])]]
    ] = Field(min_length=1)
    """By output, then by input."""


class Arx(_Curves):
    type: Literal["arx"]
    sample_time: PositiveTime | None = None
    """Must equal the control cycle, which is the default."""
    responses: dict[Name, ArxOutput] = Field(min_length=1)
    """By output."""


CurveModel = TransferFunction | StepResponse | Arx
AnyModel = Equations | StateSpace | TransferFunction | StepResponse | Arx
Model = Annotated[AnyModel, Field(discriminator="type")]


def inputs_by_output(model: CurveModel) -> dict[str, list[str]]:
    if isinstance(model, Arx):
        return {output: list(row.b) for output, row in model.responses.items()}
    return {output: list(row) for output, row in model.responses.items()}
