"""The [model] table, and the models that it gives by matrices and rates."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from .. import models
from .._types import Array
from ..errors import InputError
from ..files.labels import Names
from ..files.read import rates_in_order, read_generator, read_model
from ..model import FluidModel
from ..regimes import RegimeModel
from .tables import Table


def _source(value: Any) -> Any:
    if isinstance(value, str):
        return Path(value)
    if isinstance(value, int | float | dict):
        raise ValueError(f"Give a file's name in quotes or an array of numbers, not {value!r}.")
    return value


Source = Annotated[Any, PlainValidator(_source)]  # a path, or the numbers themselves

_READER = {"variable", "rates_variable", "input_variable", "layout"}
_BOUNDARY = {"empty_generator", "full_generator"}
_FORMS = {  # the keys that each way of giving a model needs, and those that it also allows
    "builder": ({"builder"}, {"parameters"}),
    "regimes": (
        {"regimes"},
        {"thresholds", "generator", "rates", "input_rates", "capacity", *_BOUNDARY, *_READER},
    ),
    "service_generator": (
        {"input_generator", "input_rates", "service_generator", "service_rates"},
        {"layout"},
    ),
    "service_rates": ({"generator", "input_rates", "service_rates"}, {*_BOUNDARY, *_READER}),
    "generator": ({"generator", "rates"}, {"input_rates", "capacity", *_BOUNDARY, *_READER}),
}


class RegimeTable(Table):
    """One of [[model.regimes]]. What it leaves out is taken from [model]."""

    generator: Source = None
    rates: Source = None
    input_rates: Source = None
    capacity: float | None = None


class ModelTable(RegimeTable):
    """The [model] table. docs/jobs.md explains the keys."""

    builder: str | None = None
    parameters: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies defaults)
    buffer: float | None = None
    service_rates: Source = None
    input_generator: Source = None
    service_generator: Source = None
    empty_generator: Source = None
    full_generator: Source = None
    regimes: list[RegimeTable] | None = None
    thresholds: list[float] | None = None
    variable: str | None = None
    rates_variable: str | None = None
    input_variable: str | None = None
    layout: Literal["matrix", "list"] | None = None

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        given = {key for key, value in self if value is not None and (key != "parameters" or value)}
        form = "service_generator" if "input_generator" in given else None
        form = next((key for key in _FORMS if key in given or key == form), None)
        if form is None:
            raise ValueError("Give a builder, or a generator and its rates.")
        needed, allowed = _FORMS[form]
        if missing := needed - given:
            raise ValueError(f"{min(missing)!r} is missing.")
        if extra := given - needed - allowed - {"buffer"}:
            hint = " A builder's own go under [model.parameters]." if self.builder else ""
            raise ValueError(f"The key {min(extra)!r} does not go with {form!r}.{hint}")
        if self.buffer is not None and "buffer" in self.parameters:
            raise ValueError("'buffer' is given under [model.parameters] too. Keep one.")
        return self

    @property
    def adjustable(self) -> list[str]:
        """The keys that a sweep or an option can override, in a model without a builder."""
        has_capacity = self.service_rates is None and all(
            regime.capacity is None for regime in self.regimes or ()
        )
        sources = [key for key, v in self if key.endswith(("generator", "rates")) and v is not None]
        optional = {"capacity": has_capacity, "thresholds": self.regimes}
        return ["buffer", *(key for key, applies in optional.items() if applies), *sources]

    def located(self, folder: Path) -> Self:
        """The same, with its paths taken from that folder."""

        def moved(table: RegimeTable) -> dict[str, Any]:
            return {key: folder / v.expanduser() for key, v in table if isinstance(v, Path)}

        regimes = self.regimes and [r.model_copy(update=moved(r)) for r in self.regimes]
        return self.model_copy(update=moved(self) | {"regimes": regimes})

    def build(self) -> FluidModel | RegimeModel:
        """The model of a table without a builder."""
        if self.regimes is None and self.empty_generator is self.full_generator is None:
            return self._queue().with_buffer(self.buffer)
        return self._with_regimes()

    def _queue(self) -> FluidModel:
        if self.service_generator is not None:
            return models.independent(
                *self._chain(self.input_generator, self.input_rates, "input rates"),
                *self._chain(self.service_generator, self.service_rates, "service rates"),
            )
        if self.generator is None or (self.rates is None and self.service_rates is None):
            raise InputError("Every regime needs a generator and rates, its own or [model]'s.")
        if self.service_rates is None and isinstance(self.generator, Path):
            options = self.model_dump(include={"capacity", *_READER})
            return read_model(self.generator, self.rates, input_rates=self.input_rates, **options)
        T, names = self._matrix(self.generator, self.variable)
        inflow = None
        if self.input_rates is not None:
            inflow, names = rates_in_order(
                self.input_rates, self.input_variable, "input rates", T.shape[0], names
            )
        source = self.service_rates if self.rates is None else self.rates
        what = "service rates" if self.rates is None else "rates"
        rates, names = rates_in_order(source, self.rates_variable, what, T.shape[0], names)
        if self.rates is None and inflow is not None:
            rates = inflow - rates
        elif self.capacity is not None:
            if not self.capacity >= 0:
                raise InputError(f"The capacity must be at least 0, not {self.capacity!r}.")
            if inflow is None and (rates >= 0).all():
                inflow = rates
            rates = rates - self.capacity
        return FluidModel(T, rates, names=names, input_rates=inflow)

    def _matrix(self, source: Any, variable: str | None = None) -> tuple[Any, Names]:
        if isinstance(source, Path):
            return read_generator(source, variable=variable, layout=self.layout)
        return FluidModel(source, [0.0] * len(source)).generator, None

    def _chain(self, generator: Any, rates: Any, what: str) -> tuple[Any, Array]:
        T, names = self._matrix(generator)
        return T, rates_in_order(rates, None, what, T.shape[0], names)[0]

    def _with_regimes(self) -> RegimeModel:
        queues = [
            self.model_copy(update={key: v for key, v in regime if v is not None})._queue()
            for regime in self.regimes or [RegimeTable()]
        ]
        names = next((queue.names for queue in queues if queue.names), None)
        orders = [_order(queue.names, names) for queue in queues]
        pairs = list(zip(queues, orders, strict=True))
        boundary = {}
        for key in sorted(_BOUNDARY):
            if getattr(self, key) is not None:
                T, its_names = self._matrix(getattr(self, key))
                order = _order(its_names, names)
                boundary[key] = T[order][:, order]
        inflows = [q.input_rates[order] for q, order in pairs if q.input_rates is not None]
        return RegimeModel(
            [queue.generator[order][:, order] for queue, order in pairs],
            [queue.rates[order] for queue, order in pairs],
            self.thresholds or (),
            self.buffer,
            input_rates=inflows if len(inflows) == len(queues) else None,
            names=names,
            **boundary,
        )


def _order(names: Any, wanted: Any) -> Any:
    """Where the wanted phases are in a file that may have met them in another order."""
    if names is None or wanted is None:
        return slice(None)
    if odd := set(names) ^ set(wanted):
        raise InputError(f"The phase {min(odd)!r} is in some of the generators but not in all.")
    position = {name: i for i, name in enumerate(names)}
    return [position[name] for name in wanted]
