"""Plots: experiments describe them, and matplotlib draws them."""

import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

_MAX_POINTS = 1500
_STYLES = ("-", "--", ":", "-.")


@dataclass(frozen=True)
class Plot:
    """The description of one chart: its kind, data and labels."""

    name: str
    """The name of its SVG file, without the suffix."""
    title: str
    kind: Literal["cdf", "lines", "steps", "marks", "parity", "bars"]
    series: Mapping[str, Sequence[Sequence[Any]]]
    """Points by label: (value,) for a CDF, (group, [error,] height) for bars, or else (x, y)."""
    x_label: str = ""
    y_label: str = ""
    log_x: bool = False
    log_y: bool = False


def to_svg(plot: Plot) -> str:
    """Draw a plot, and return it as SVG text."""
    # Imported here: it takes most of a second, and only the end of a run needs it.
    import matplotlib
    from matplotlib.figure import Figure

    # Labels are users' text and not formulas. The salt makes the same data give the same bytes.
    style: Any = {"text.parse_math": False, "svg.hashsalt": "tcamlab", "font.size": 9}
    plot = _printable(plot)
    if not "".join(
        [*plot.series, *(str(p[0]) for x in plot.series.values() for p in x[:99])]
    ).isascii():
        style["svg.fonttype"] = "none"  # the browser has more letters than our font
    with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore"):
        figure = Figure(figsize=(8, 3.6), layout="constrained")
        axes = figure.subplots()
        drawn = (_bars if plot.kind == "bars" else _curves)(axes, plot)
        axes.set(title=plot.title, xlabel=plot.x_label)
        axes.set_ylabel("fraction of samples" if plot.kind == "cdf" else plot.y_label)
        _scale(axes, plot)
        axes.grid(alpha=0.3, axis="y" if plot.kind == "bars" else "both")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        if len(drawn) > 1 or plot.kind != "bars":
            figure.legend(drawn, list(plot.series), loc="outside right upper", frameon=False)
        out = io.StringIO()
        figure.savefig(out, format="svg", metadata={"Date": None, "Creator": None})
    return out.getvalue()


def _printable(plot: Plot) -> Plot:
    """Return the plot with labels that can be drawn.

    XML has no place for a control character, and a legend none for a leading underscore.
    """

    def clean(text: str) -> str:
        prefix = "\u200b" if text.startswith("_") else ""
        return prefix + "".join(c if c.isprintable() else "\ufffd" for c in text)

    series = {
        clean(label): [(clean(str(p[0])), *p[1:]) for p in points]
        if plot.kind == "bars"
        else points
        for label, points in plot.series.items()
    }
    return replace(plot, title=clean(plot.title), series=series)


def _scale(axes: Any, plot: Plot) -> None:
    for name, is_log, at in (("x", plot.log_x, 0), ("y", plot.log_y, -1)):
        if is_log and any(point[at] > 0 for points in plot.series.values() for point in points):
            getattr(axes, f"set_{name}scale")("log")
            axis = getattr(axes, f"{name}axis")
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        elif name == "y":
            axes.set_ylim(bottom=min(0, *(p[-1] for each in plot.series.values() for p in each)))


def _curves(axes: Any, plot: Plot) -> list[Any]:
    drawn = []
    for index, given in enumerate(plot.series.values()):
        points = sorted(given, key=lambda point: point[0])
        if plot.kind == "cdf":
            points = [(value, (rank + 1) / len(points)) for rank, (value,) in enumerate(points)]
        if (step := len(points) // _MAX_POINTS + 1) > 1:  # thin it, and keep the peaks
            chunks = (points[at : at + step] for at in range(0, len(points), step))
            points = [max(chunk, key=lambda point: point[1]) for chunk in chunks]
        drawn += axes.plot(
            *zip(*points, strict=True),
            linestyle="" if plot.kind == "parity" else _STYLES[index // 10 % len(_STYLES)],
            linewidth=1.2,
            marker="o" if plot.kind in ("marks", "parity") else "",
            drawstyle="steps-post" if plot.kind in ("cdf", "steps") else "default",
        )
    if plot.kind == "parity":
        ends = [point[0] for points in plot.series.values() for point in points]
        axes.plot(*[[min(ends), max(ends)]] * 2, color="grey", linewidth=0.8, zorder=0)
    return drawn


def _bars(axes: Any, plot: Plot) -> list[Any]:
    groups = list(dict.fromkeys(str(point[0]) for each in plot.series.values() for point in each))
    width = 0.8 / len(plot.series)
    drawn = []
    for index, points in enumerate(plot.series.values()):
        places = [groups.index(str(group)) - 0.4 + width * (index + 0.5) for group, *_ in points]
        errors = [point[1] for point in points if len(point) == 3]
        drawn.append(axes.bar(places, [point[-1] for point in points], width, yerr=errors or None))
        if len(groups) * len(plot.series) <= 20:
            axes.bar_label(drawn[-1], fmt=lambda v: f"{v:,.0f}" if v >= 100 else f"{v:.3g}", size=7)
    slanted = {"rotation": 30, "ha": "right"} if sum(map(len, groups)) > 70 else {}
    axes.set_xticks(range(len(groups)), groups, **slanted)
    return drawn
