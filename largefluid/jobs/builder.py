"""Functions that make a model from parameters: one of `lf.models`, or one in a user's file."""

from __future__ import annotations

import functools
import inspect
import sys
import traceback
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import models
from ..errors import InputError, LargeFluidError
from ..files.text import read_text
from ..model import FluidModel
from ..regimes import RegimeModel
from .tables import nearest

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


@dataclass(frozen=True)
class Builder:
    """A builder by name. A user's own carries its source, so that workers need not see its file."""

    name: str
    file: Path | None = None
    source: str | None = None
    fixed_in: str = "under [model.parameters]"

    @classmethod
    def find(cls, reference: str, folder: Path) -> Builder:
        """The builder called "on_off" or "my_file.py:function". No code is run yet."""
        file, _, name = reference.rpartition(":")
        if file:
            path = folder / Path(file).expanduser()
            return cls(name, path, read_text(path))
        known = _functions(models)
        if name not in known:
            raise InputError(
                f"Unknown builder {name!r}. {nearest(name, known, 'builder')} "
                'A builder of your own is written "my_file.py:function".'
            )
        return cls(name)

    @property
    def function(self) -> Callable[..., Any]:
        with self._blamed():
            module = models if self.source is None else _run(self.source, str(self.file))
        function = getattr(module, self.name, None)
        if not callable(function):
            hint = nearest(self.name, _functions(module), "function")
            raise InputError(f"{self.file} has no function {self.name!r}. {hint}")
        return function

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """Those that can be given by name."""
        everything = inspect.signature(self.function).parameters
        return {name: p for name, p in everything.items() if p.kind in _NAMED}

    def takes(self, name: str) -> bool:
        everything = inspect.signature(self.function).parameters.values()
        return name in self.parameters or any(p.kind is p.VAR_KEYWORD for p in everything)

    def check(self, names: Iterable[str]) -> None:
        """Refuse parameters that are unknown or missing. Any model can be given a `buffer`."""
        given, known = set(names), self.parameters
        unknown = given - known.keys() - {"buffer"}
        if unknown and not self.takes(min(unknown)):
            hint = nearest(min(unknown), dict.fromkeys([*known, "buffer"]), "parameter")
            raise InputError(f"The builder {self.name} has no parameter {min(unknown)!r}. {hint}")
        missing = [name for name, p in known.items() if p.default is p.empty and name not in given]
        if missing:
            raise InputError(
                f"The builder {self.name} needs {', '.join(map(repr, missing))} {self.fixed_in}."
            )

    def __call__(self, parameters: dict[str, Any], folder: Path) -> Any:
        """The model. The names of files that one of `lf.models` is given start from `folder`."""
        self.check(parameters)
        arguments = dict(parameters)
        buffer = None if "buffer" in self.parameters else arguments.pop("buffer", None)
        function = self.function
        if function is getattr(models, self.name, None):
            # Generators and rates are the parameters that take any type.
            tables = [name for name in arguments if "Any" in self.parameters[name].annotation]
            arguments |= {name: _located(arguments[name], folder) for name in tables}
        with self._blamed():
            model = function(**arguments)
        if not isinstance(model, FluidModel | RegimeModel):
            raise InputError(
                f"The builder {self.name} returned a {type(model).__name__}. It must return a "
                "model, such as largefluid.FluidModel(generator, rates)."
            )
        return model if buffer is None else model.with_buffer(buffer)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Report a fault in the builder as bad input, with its line in the user's file."""
        try:
            yield
        except (LargeFluidError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.file)]
            place = f" at line {lines[-1]} of {self.file}" if lines else ""
            raise InputError(
                f"The builder {self.name} failed{place}: {type(error).__name__}: {error}"
            ) from error


def _located(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_located(item, folder) for item in value]
    return folder / Path(value).expanduser() if isinstance(value, str) else value


@functools.cache
def _run(source: str, file: str) -> types.ModuleType:
    module = types.ModuleType(f"largefluid_builder_{uuid.uuid4().hex}")
    module.__file__ = file
    sys.modules[module.__name__] = module  # dataclasses look their module up
    exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    return module


def _functions(module: types.ModuleType) -> list[str]:
    """The public functions that a module or its submodules define."""
    return [
        name
        for name, value in inspect.getmembers(module, inspect.isfunction)
        if value.__module__.startswith(module.__name__) and not name.startswith("_")
    ]
