"""CasADi functions that take and give NumPy arrays."""

import casadi as ca
import numpy as np

from plantwide.messages import Array


class Buffered:
    """Calls through CasADi's buffer, which costs a tenth of an ordinary call. Not for use from two threads."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._run = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, array in enumerate(self.inputs):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self.outputs):
            self._buffer.set_res(i, array.data)

    def run(self) -> None:
        self._run()


class Evaluator(Buffered):
    """With a `count`, each argument and each result has a first axis of up to that many points."""

    def __init__(
        self, inputs: list[ca.SX], vectors: list[ca.SX], matrices: list[ca.SX] | None = None, count: int | None = None
    ) -> None:
        matrices = matrices or []
        row_major = [ca.vec(matrix.T) for matrix in matrices]  # NumPy's order; CasADi's is by column
        outputs = [ca.densify(output) for output in vectors + row_major]
        function = ca.Function("evaluator", inputs, outputs, {"cse": True})
        super().__init__(function if count is None else function.map(count))
        self._mapped = count is not None
        first = () if count is None else (count,)
        shapes = [(vector.numel(),) for vector in vectors] + [matrix.shape for matrix in matrices]
        self._arguments = [a.reshape(*first, symbol.numel()) for a, symbol in zip(self.inputs, inputs, strict=True)]
        self._results = [a.reshape(*first, *shape) for a, shape in zip(self.outputs, shapes, strict=True)]

    def __call__(self, *arguments: Array) -> list[Array]:
        used = slice(len(arguments[0]) if self._mapped else None)
        for array, argument in zip(self._arguments, arguments, strict=True):
            array[used] = argument
        self._run()
        return [array[used].copy() for array in self._results]
