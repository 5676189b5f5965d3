"""The short table of each command's findings, for the terminal and for a notebook."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rich.table import Table

from meanfield.analysis import views
from meanfield.analysis.summary import HEADLINE
from meanfield.runs.result import Result

MAX_ROWS, MAX_COLUMNS = 40, 6
MEASURES = (
    "synchrony",
    "order_parameter",
    "cell_period",
    "amplification",
    "days_to_reentrain",
    "size",
    "survival",
    "mean_passage_time",
    "firing_rate",
    "current",
)


def run(result: Result) -> Table:
    summary, data = result.summary, result.data
    name, own = data.attrs["readout"], dict([*summary.get("populations", {}).items()][:MAX_COLUMNS])
    name = "readout" if own else f"cos {name}" if "order_parameter" in data else name
    table = Table("", "all cells", *own, show_header=bool(own), box=None)

    def add(label: str, key: str, form: str = ".5g", unit: str = "", missing: str = "none") -> None:
        values = (each.get(key) for each in (summary, *own.values()))
        table.add_row(label, *(missing if x is None else f"{x:{form}}{unit}" for x in values))

    add("period", "period", unit=f" {data.time_unit}", missing="no rhythm")
    add(f"mean {name}, peak to trough", "amplitude", ".4g")
    for key in (key for key in MEASURES if key in summary):
        add(key.replace("_", " "), key)
    _add_error(table, summary)
    if "minimum" in data:
        gone = views.absorbed(data).sum(["variable", "end"]) if "absorbed" in data else 0
        total = data["mass"] + data.get("refractory", 0) + gone
        if "size" not in summary:
            table.add_row("mass error", f"{abs(total - 1).max():.1e}")
        table.add_row("least density", f"{data['minimum'].min():.3g}")
    table.add_row("steps", f"{summary['steps']:,} in {summary['step_seconds']:.3g} s")
    return table


def _add_error(table: Table, summary: Mapping[str, Any]) -> None:
    if summary.get("error") is not None:
        table.add_row("error, over the spread", f"{summary['error']:.2g}")
    if summary.get("density_error") is not None:
        table.add_row("error of a marginal, in L¹", f"{summary['density_error']:.2g}")
    if "chosen" in summary:
        table.add_row("chosen", ", ".join(f"{k}={v}" for k, v in summary["chosen"].items()))


def comparison(result: Result) -> Table:
    """The finest grid against the largest network."""
    table = Table("", "largest gap in mean", "standard error", "KL", "KL floor", box=None)
    for name in result["variable"].values:
        one = result.data.sel(variable=name).isel(count=-1)
        gap = abs(one["mean"] - one["particles_mean"]).max()
        values = (gap, one["particles_mean_error"].max(), one["kl"], one["kl_floor"])
        table.add_row(name, *(f"{value:.2e}" for value in values))
    return table


def convergence(result: Result) -> Table:
    table = Table("cells", "L1 error", "slope", "order", "Linf error", "slope", "order", box=None)
    for cells in result["grid"].values:
        row = [str(cells)]
        for norm in result["norm"].values:
            one = result.data.sel(grid=cells, norm=norm)
            orders = (
                "" if math.isnan(one[key]) else f"{one[key]:.2f}" for key in ("slope", "order")
            )
            row += [f"{one['error']:.3e}", *orders]
        table.add_row(*row)
    return table


def steady(result: Result) -> Table:
    summary, table = result.summary, Table(show_header=False, box=None)
    for name in result["variable"].values:
        mean, variance = (result[key].sel(variable=name).item() for key in ("mean", "variance"))
        table.add_row(f"{name}: mean, variance", f"{mean:.6g}, {variance:.6g}")
    if "order_parameter" in result.data:
        table.add_row("order parameter", f"{result['order_parameter'].item():.6g}")
    for key in ("size", "firing_rate", "current", "decay_rate"):
        if key in summary:
            table.add_row(key.replace("_", " "), f"{summary[key]:.6g}")
    for name, own in summary.get("populations", {}).items():
        if own.get("firing_rate") is not None:
            table.add_row(f"{name}: firing rate", f"{own['firing_rate']:.6g}")
    _add_complex(table, "eigenvalue", summary["eigenvalues"])
    part = "" if (limit := summary.get("stable_up_to")) is None else f", for |λ| under {limit:g}"
    table.add_row("stable", f"yes{part}" if summary["stable"] else "no")
    _add_error(table, summary)
    return table


def orbit(result: Result) -> Table:
    summary, table = result.summary, Table(show_header=False, box=None)
    errors = {key: f" ± {x:.1g}" for key, x in summary.items() if key.endswith("_error") and x}
    period = f"{summary['period']:.7g}{errors.get('period_error', '')} {result.data.time_unit}"
    amplitude = f"{summary['amplitude']:.4g}{errors.get('amplitude_error', '')}"
    table.add_row("period", period)
    table.add_row("readout, peak to trough", amplitude)
    _add_complex(table, "multiplier", summary["multipliers"])
    for name in ("multiplier", "response"):
        if error := errors.get(f"{name}_error"):
            table.add_row(f"{name} error", error.strip())
    table.add_row("stable", "yes" if summary["stable"] else "no")
    return table


def _add_complex(table: Table, name: str, values: Sequence[Sequence[float]]) -> None:
    for number, (real, imaginary) in enumerate(values, 1):
        table.add_row(f"{name} {number}", f"{real:.5g}" + f" {imaginary:+.5g}i" * bool(imaginary))


def bifurcations(result: Result) -> Table:
    name, unit = result.config["parameter"], result.data.attrs["time_unit"]
    table = Table("bifurcation", name, "error", f"period ({unit})" if unit else "period", box=None)
    groups = [("", result.summary["bifurcations"])]
    for entry in result.summary.get("thresholds", []):
        place = f" at {result.config['second_parameter']} = {entry['second_value']:g}"
        groups.append((place, entry["bifurcations"]))
    for place, found in groups:
        for one in found:
            period = "" if one["period"] is None else f"{one['period']:.5g}"
            kind = " ".join(filter(None, (one.get("criticality"), one["kind"])))
            table.add_row(kind + place, f"{one['value']:.6g}", f"{one['error']:.1g}", period)
        if not found:
            table.add_row("none" + place)
    for one in result.summary.get("cycle_bifurcations", []):
        kind = f"{one['kind'].replace('_', ' ')} of cycles"
        table.add_row(kind, f"{one['value']:.6g}", "", f"{one['period']:.5g}")
    return table


def scan(result: Result) -> Table:
    keys = [result.config[key] for key in ("parameter", "second_parameter") if result.config[key]]
    names = [name for name in (*HEADLINE, "error") if name in result.data]
    frame = result.data[names].to_dataframe().reset_index()
    return numbers(
        [*keys, *names], frame[["value", "second_value"][: len(keys)] + names].values.tolist()
    )


def numbers(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> Table:
    table = Table(*header, box=None)
    for row in rows[:MAX_ROWS]:
        texts = ("none" if v is None or v != v else v for v in row)
        table.add_row(*(v if isinstance(v, str) else f"{v:.5g}" for v in texts))
    if len(rows) > MAX_ROWS:
        table.add_row(f"and {len(rows) - MAX_ROWS} more")
    return table


def in_words(read: Mapping[str, Any]) -> str:
    """What a fit has read of a table."""
    place = f"block {read['block']}, column " if read["block"] else ""
    return (
        f"{place}{read['column']!r}: {read['samples']:,} samples from {read['span'][0]:.4g} to "
        f"{read['span'][1]:.4g} h, spaced {read['spacing']:.3g} h apart"
    )


def _plus_or_minus(value: float | None, error: float | None, missing: str = "no rhythm") -> str:
    return missing if value is None else f"{value:.5g}" + (f" ± {error:.2g}" if error else "")


def _estimate(findings: Mapping[str, Any], name: str) -> str:
    """A fitted parameter, with its interval, and with its value per hour if that is another."""
    text = _plus_or_minus(findings["parameters"][name], findings["uncertainties"][name])
    if "intervals" in findings:
        text += ", 95% from {:.4g} to {:.4g}".format(*findings["intervals"][name])
    if name in findings.get("rates_per_hour", ()):
        rate = _plus_or_minus(
            findings["rates_per_hour"][name], findings["rate_uncertainties"][name]
        )
        text += f", in the model's time\n{rate} per recorded hour"
    return text


def _wells(result: Result) -> Table:
    summary, wells = result.summary, result.summary["wells"]
    names = [name for name in result.config["free"] if name not in summary["parameters"]]
    rates = [*dict.fromkeys(x for own in wells.values() for x in own.get("rates_per_hour", ()))]
    header = [
        "column",
        "period (h)",
        *names,
        "stretch",
        *(f"{x} per hour" for x in rates),
        "explained",
    ]
    shared = [f"{name}, shared: {_estimate(summary, name)}" for name in summary["parameters"]]
    shared += [f"error, over the spread: {summary['error']:.2g}"] if summary["error"] else []
    table = Table(*header, box=None, caption="\n".join(shared), caption_justify="left")
    for well, own in [*wells.items()][:MAX_ROWS]:
        row = [_plus_or_minus(own["data_period"] and own["period"], own["period_error"])]
        row += [_plus_or_minus(own["parameters"][x], own["uncertainties"][x]) for x in names]
        row.append(f"{own.get('calibration', {}).get('stretch', 1):.4f}")
        row += [f"{x:.4g}" if (x := own.get("rates_per_hour", {}).get(k)) else "" for k in rates]
        table.add_row(well, *row, f"{own['explained']:.0%}")
    if len(wells) > MAX_ROWS:
        table.add_row(f"and {len(wells) - MAX_ROWS} more")
    table.add_row("mean", _plus_or_minus(summary["period"], summary["period_error"]))
    return table


def estimates(result: Result) -> Table:
    summary, table = result.summary, Table(show_header=False, box=None)
    if "wells" in summary:
        return _wells(result)
    if "read" in summary:
        table.add_row("read", in_words(summary["read"]))
    for name in summary["parameters"]:
        table.add_row(name, _estimate(summary, name))
    if (stretch := summary.get("calibration", {}).get("stretch", 1)) != 1:
        table.add_row(
            "stretch of the clock", f"{stretch:.5g} recorded hours to a unit of the model's time"
        )
    for key in ("period", "data_period"):
        text = _plus_or_minus(summary[key], summary.get(f"{key}_error"))
        table.add_row(key.replace("_", " "), f"{text} {result.data.time_unit * bool(summary[key])}")
    table.add_row("residual, root mean square", f"{summary['residual']:.3g}")
    table.add_row("variance explained", f"{summary['explained']:.2%}")
    _add_error(table, summary)
    return table


def steered(result: Result) -> Table:
    summary, table = result.summary, Table(show_header=False, box=None)
    error = f" ± {summary['cost_error']:.1g}" if summary["cost_error"] else ""
    table.add_row("cost at the start", f"{summary['initial_cost']:.6g}")
    table.add_row("least cost", f"{summary['cost']:.6g}{error}")
    for name in result.config["free"]:
        values = result[f"control_{name}"].values
        table.add_row(name, f"{values.size} pieces, from {values.min():.4g} to {values.max():.4g}")
    table.add_row(
        "converged",
        f"{'yes' if summary['converged'] else 'no'}, after {summary['steps']} iterations",
    )
    _add_error(table, summary)
    return table


def claims(summary: Mapping[str, Any]) -> Table:
    table = Table("study", "claims", "reproduced", "altered, and not counted", box=None)
    for name, listed in summary["claims"].items():
        stated = [claim["reproduced"] for claim in listed if not claim["altered"]]
        table.add_row(name, *map(str, (len(stated), sum(stated), len(listed) - len(stated))))
    return table


TABLES: dict[str, Callable[[Any], Table]] = {
    "solve": run,
    "simulate": run,
    "compare": comparison,
    "converge": convergence,
    "steady": steady,
    "cycle": orbit,
    "bifurcate": bifurcations,
    "scan": scan,
    "fit": estimates,
    "control": steered,
    "reproduce": claims,
}
