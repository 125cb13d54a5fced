"""The forcing period that a model is given: a number, a parameter's name or a function of the parameters."""

from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpop.errors import InputError
from jaxpop.hints import Entries, Swept
from jaxpop.systems.entries import subset
from jaxpop.systems.traced import TracedRule

Period = float | str | Callable[[Entries], ArrayLike] | None


class HostPeriod:
    """A function that uses NumPy or `math`, and so cannot be recorded. It is refused once its answer has changed."""

    def __init__(self, function: Callable[[Entries], ArrayLike], model: TracedRule) -> None:
        self._function = function
        self._layout = model.parameter_layout
        self._first_params = dict(model.params)
        self._first_period = self._of(self._first_params)

    def __call__(self, p: Entries) -> ArrayLike:
        return self._function(p)

    def at(self, swept: Swept, params: Swept) -> np.ndarray:
        """The period at these parameters, of which the `swept` ones have members on the first axis."""
        if not np.array_equal(self._of(self._first_params), self._first_period, equal_nan=True):
            raise InputError(
                "forcing_period gives another value now than when the model was built, so something that it reads has "
                "changed. Write it with jax.numpy, or give a number."
            )
        return self._of({**params, **swept})

    def _of(self, params: Swept) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self._function(self._layout.record(params.values())))


def checked_period(period: Period, model: TracedRule) -> Period:
    """The period in a form that cannot change."""
    if isinstance(period, str):
        return subset("parameter in forcing_period=", period, model.params)[0]
    if not callable(period) or isinstance(period, HostPeriod):
        return period.item() if isinstance(period, np.ndarray) and period.size == 1 else period
    try:
        return model.signature.single(period, "p", "forcing_period", [np.dtype(np.float64)])
    except InputError:
        return HostPeriod(period, model)
