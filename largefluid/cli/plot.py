"""`largefluid plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError


def plot(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The --out folder of a solve or a sweep.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .png, .svg or .pdf file [default: DIR.png].")
    ] = None,
    measure: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Of a sweep: the measure to draw. Repeat it for several."),
    ] = None,
    x: Annotated[
        str | None, Option("--x", metavar="COLUMN", help="Of a sweep: the horizontal axis.")
    ] = None,
    y: Annotated[
        str | None, Option("--y", metavar="COLUMN", help="A second parameter, for a heat map.")
    ] = None,
    target: Annotated[
        float | None, Option(metavar="VALUE", help="Draw a line where the measure is that.")
    ] = None,
    convergence: Annotated[
        bool, Option("--convergence", help="Of a solve: draw its steps, not its tail.")
    ] = False,
) -> None:
    """Draw the tail or the convergence of a solve, or a measure across a sweep."""
    from ..sweeps.journal import Journal
    from ..sweeps.output import figure

    folder = folder.expanduser().resolve()
    out = out or Path(f"{folder.name}.png")
    if not out.parent.is_dir():
        raise InputError(f"There is no folder {out.parent} to save {out.name} in.")
    if Journal.path_in(folder).exists():
        if convergence:
            raise InputError(f"--convergence is for a solve, and {folder} holds a sweep.")
        with Journal.open(folder, writing=False) as journal:
            figure(journal, out, measure or (), x, y, target)
    elif measure or x or y:
        raise InputError(f"--measure, --x and --y are for a sweep, and {folder} holds none.")
    else:
        _draw_solve(folder, out, convergence, target)
    print(out)


def _draw_solve(folder: Path, out: Path, convergence: bool, target: float | None) -> None:
    from types import SimpleNamespace

    from .. import plot as draw
    from ..files.store import load_result

    result = load_result(folder)
    if convergence and target is not None:
        raise InputError("--target is for a tail or a sweep's measure, not for --convergence.")
    if convergence:
        columns = (result[f"step_{name}"][:].tolist() for name in ("index", "unaccounted", "route"))
        steps = [
            SimpleNamespace(index=index, unaccounted=unaccounted, route=route)
            for index, unaccounted, route in zip(*columns, strict=True)
        ]
        draw.convergence(steps, path=out)
    elif "sf" in result.attributes["contents"]:
        pairs = zip(result["level"][:], result["sf"][:], strict=True)
        draw.tail(pairs, target=target, path=out)
    else:
        raise InputError(f"The model in {folder} has no stationary level. Try --convergence.")
