"""Evaluate a rule without compiling a time loop."""

import jax
import numpy as np


def applied(model, t=0.0):
    """The rule at the model's own start, as one vector."""
    with jax.enable_x64(True):
        result = model.rule(
            model.layout.record(model.state.values()), model.parameter_layout.record(model.params.values()), t
        )
    return np.concatenate([np.ravel(value) for value in (result if isinstance(result, tuple) else [result])])


def start(model):
    return np.concatenate([value.ravel() for value in model.state.values()])
