"""What the record of an analysis holds."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import xarray as xr

import jaxpop
from jaxpop.ensembles import Ensemble
from jaxpop.report.findings import Finding
from jaxpop.study.document import Section
from jaxpop.study.options import Reader, read_options
from jaxpop.systems.model import Model

Function: TypeAlias = Callable[..., xr.Dataset]

Example: TypeAlias = Callable[..., xr.Dataset]
"""A small call of an analysis. It takes the options that say how to run, such as `dtype` and `path`."""

Results: TypeAlias = list[xr.Dataset]
"""The census that an analysis needed, if any, and then its own result."""


def _directly(function: Function, model: Model, ensemble: Ensemble | None, **given: object) -> Results:
    return [function(model, ensemble, **given)]


@dataclass(frozen=True, kw_only=True)
class Analysis(Finding):
    """How `jp.<name>` is run from a study and tried out. The fields of `Finding` say how it is reported.

    Attributes:
        name: of the function, and its result's `attrs["analysis"]`.
        options: the reader of each key of [options], in the order of the function's arguments.
        example: a small call; or one by name for each mode that compiles programs of its own.
        run: `run(function, model, ensemble, **options)`, if a study must do more than call the function.
        run_needs: the options without which `run` cannot work. The function's own follow from its signature.
        illustrations: further results, from the model and this one, of which the report shows the figures alone.
    """

    name: str
    options: Mapping[str, Reader]
    example: Example | Mapping[str, Example]
    run: Callable[..., Results] = _directly
    run_needs: tuple[str, ...] = ()
    illustrations: Callable[[Model, xr.Dataset], Results] = lambda model, result: []

    @property
    def function(self) -> Function:
        """Imported on first use, so that a study loads only its own analysis."""
        return getattr(jaxpop, self.name)

    @property
    def examples(self) -> dict[str, Example]:
        """By title, such as "basins" or "sensitivity, reverse"."""
        if isinstance(self.example, Mapping):
            return {f"{self.name}, {mode}": example for mode, example in self.example.items()}
        return {self.name: self.example}

    def read(self, section: Section, model: Model) -> dict[str, object]:
        """The keywords for `run`, from a study's [options]."""
        parameters = inspect.signature(self.function).parameters.values()
        required = [p.name for p in parameters if p.default is p.empty and p.name in self.options]
        return read_options(section, self.options, [*required, *self.run_needs], model)
