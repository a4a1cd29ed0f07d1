"""The dashboard of ``msmpc watch``. Every cell is a ``Text``, so that no name is read as markup."""

import math
from collections.abc import Sequence

from rich.console import Console, Group, RenderableType
from rich.styled import Styled
from rich.table import Table
from rich.text import Text

from controller.daemon.operator.messages import DaemonStatus, LimitStatus, SignalStatus
from controller.explain.results import Why
from controller.wording import counted
from msmpc.operating.lines import adaptation_line, limit_name, number, sensor_faults, share, silence
from protocol.process.diagnostics import harmless
from protocol.wire.drops import describe_drops

_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-=*#"
_STATUS_STYLES = {"optimal": "green", "softened": "yellow", "fallback": "bold yellow", "safe": "bold red"}
_CHANCE = 3.0  # standard errors by which a rate must exceed its promise to be shown in red
_SHORTEST_TREND = 8
_BAND = 1.645  # standard deviations on either side, for 90 %
_AHEAD_WIDTH = 18  # characters of one prediction with its band


def dashboard(status: DaemonStatus, console: Console, stale: bool = False, why: Why | None = None) -> RenderableType:
    """Return the whole screen. The summary comes before the tables, which a small terminal may cut off."""
    parts: list[RenderableType] = [_headline(status), _summary(status), Text(), _signals(status, console)]
    if status.limits:
        parts += [Text(), _limits(status)]
    if why is not None:
        parts += [Text(), _reasons(why)]
    if status.predicted:
        parts += [Text(), _prediction(status, console)]
    return Styled(Group(*parts), "dim" if stale else "none")


def sparkline(values: Sequence[float], signal: SignalStatus, bars: str = _BARS) -> Text:
    """Return a bar for each value, scaled to their range, with a gap for no reading and red beyond a limit."""
    halves = [value / 2 for value in values if math.isfinite(value)]  # so that no difference overflows
    low, high = min(halves, default=0.0), max(halves, default=0.0)
    line = Text(no_wrap=True)
    for value in values:
        if not math.isfinite(value):
            line.append(" ")
            continue
        height = (value / 2 - low) / (high - low) if high > low else 0.4
        line.append(bars[round(height * (len(bars) - 1))], "red" if _is_beyond(value, signal) else "cyan")
    return line


def _is_beyond(value: float, signal: SignalStatus) -> bool:
    return (signal.min is not None and value < signal.min) or (signal.max is not None and value > signal.max)


def _headline(status: DaemonStatus) -> Text:
    line = Text.assemble((harmless(status.design), "bold"), f"  period {status.period_s:g} s")
    if (step := status.last) is not None:
        cause = f" ({step.cause})" if step.cause else ""
        line.append(f"  step {step.k}  t = {step.t:.10g} s  ").append(step.status + cause, _STATUS_STYLES[step.status])
    if status.shutdown:
        line.append("\nSHUTDOWN: the safe input is sent until `msmpc set --mode auto`", "bold red")
    if status.shadow:
        line.append("  SHADOW: nothing is sent", "bold magenta")
    if status.ignored:
        line.append(f"\nIGNORED: {status.ignored}", "bold red")
    if trouble := silence(status):
        line.append(f"\n{trouble}", "bold red")
    return line


def _summary(status: DaemonStatus) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    tracking = Text(f"track, as the {status.mode_source} asks: something else drives the inputs", "bold magenta")
    mode = tracking if status.mode == "track" else Text("auto", "green")
    mode.append("".join(f"; {name} in manual at {value:g}" for name, value in status.manual.items()), "bold magenta")
    mode.append("".join(f"; dither of {size:g} on {name}" for name, size in status.dither.items()), "yellow")
    table.add_row("mode", mode)
    changed = {name: p for name, p in status.parameters.items() if name not in status.manual}
    if listed := [
        f"{name} = {p.value:g} ({p.source})" for name, p in changed.items() if not name.endswith(".setpoint")
    ]:
        table.add_row("changed", Text(", ".join(listed)))
    if faults := sensor_faults(status):
        table.add_row("sensors", Text("; ".join(faults), "bold red"))
    if (step := status.last) is not None:
        health = Text(f"ok (mismatch {step.mismatch:.2f}; it has drifted at 1)", "green")
        if step.health != "ok":
            health = Text(f"drifted: {status.health_cause}. Design again from a new log", "bold yellow")
        table.add_row("model", health)
        if step.suffering:
            table.add_row("control", Text(f"suffering: {status.health_cause}", "bold red"))
        if adapting := adaptation_line(status):
            table.add_row("adaptation", Text(adapting))
        counts = [Text(f"{n:,} {name}", _STATUS_STYLES.get(name, "")) for name, n in status.statuses.items()]
        table.add_row("steps", Text(", ").join(counts))
    if (latency := status.latency_s) is not None:
        times = f"median {latency.median * 1e3:.3g}, p99 {latency.p99 * 1e3:.3g}, max {latency.max * 1e3:.3g} ms; "
        missed = f"budget {status.budget_s * 1e3:g} ms, missed {counted(status.missed, 'time')}"
        table.add_row("latency", Text.assemble(times, (missed, "yellow" if status.missed else "")))
    dropped = status.dropped | ({"bad operator requests": status.bad_requests} if status.bad_requests else {})
    if dropped:
        table.add_row("dropped", Text(describe_drops(dropped), "yellow"))
    return table


def _table(first: str, *figures: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold underline")
    table.add_column(first, overflow="fold")
    for title in figures:
        table.add_column(title, justify="right", overflow="fold")
    return table


def _signals(status: DaemonStatus, console: Console) -> Table:
    titles = ("signal", "now", "set-point", "target", "min", "max")
    table, newest = _table(*titles), status.trend[-1] if status.trend else [math.nan] * len(status.signals)
    table.columns[1].min_width = 11  # the widest usual number, so that the columns stand still
    rows = [_signal_cells(signal, value, status) for signal, value in zip(status.signals, newest, strict=True)]
    widths = [max(len(title), *(row[i].cell_len for row in rows)) for i, title in enumerate(titles)]
    free_width = console.width - sum(widths) - max(11 - widths[1], 0) - 2 * len(titles)
    if free_width >= _SHORTEST_TREND:
        table.add_column("trend", no_wrap=True, overflow="crop")
        bars = _ASCII_BARS if console.options.ascii_only else _BARS
        for column, (signal, row) in enumerate(zip(status.signals, rows, strict=True)):
            row.append(sparkline([values[column] for values in status.trend[-free_width:]], signal, bars))
    for row in rows:
        table.add_row(*row)
    return table


def _signal_cells(signal: SignalStatus, value: float, status: DaemonStatus) -> list[Text]:
    in_force = status.setpoints.get(signal.name)
    setpoint = (
        ""
        if in_force is None
        else f"{in_force.value:g}" + ("" if in_force.source == "design" else f" ({in_force.source})")
    )
    style = "bold red" if _is_beyond(value, signal) or not math.isfinite(value) else ""
    if signal.role == "input" and value in (signal.min, signal.max):
        style = "yellow"
    return [
        Text.assemble(signal.name, ({"output": "", "input": " (in)", "disturbance": " (dist)"}[signal.role], "dim")),
        Text(number(value), style),
        Text(setpoint),
        Text(f"{status.targets[signal.name]:.4g}" if signal.name in status.targets else ""),
        *(Text("" if limit is None else f"{limit:g}") for limit in (signal.min, signal.max)),
    ]


def _limits(status: DaemonStatus) -> Table:
    table = _table("limit", "allowed", "violated", "lately", "margin", "")
    for limit in status.limits:
        table.add_row(
            Text(limit_name(limit)),
            Text(f"{100 * (1 - limit.probability):.3g}%"),
            _rate(limit, limit.violated, limit.read),
            _rate(limit, limit.violated_lately, limit.read_lately),
            Text(f"{status.last.margins.get(limit.name, 0.0):.3g}" if status.last else "-"),
            Text("active" * limit.active, "bold yellow"),
        )
    return table


def _reasons(why: Why) -> Table:
    """Return the sentences on the outputs that are off, on the limits that bind, and on each input's move."""
    table = _table(f"why, at step {why.k}")
    for offset in why.offsets.values():
        table.add_row(Text(harmless(offset.text), "yellow" if offset.holds else ""))
    for text in (*(one.text for one in why.backoffs.values() if one.active), *(one.text for one in why.moves.values())):
        table.add_row(Text(harmless(text)))
    return table


def _prediction(status: DaemonStatus, console: Console) -> Table:
    """Return a table of each output's predicted mean and 90 % band at a few steps ahead, with its whole course."""
    signals = [signal for signal in status.signals if signal.name in status.predicted]
    horizon = len(status.predicted[signals[0].name])
    free_width = console.width - max(len("predicted"), *(Text(signal.name).cell_len for signal in signals)) - 2
    count = min(max((free_width - _SHORTEST_TREND) // _AHEAD_WIDTH, 1), 3)
    steps = sorted({horizon, 1, (horizon + 1) // 2} if count == 3 else {horizon, 1 if count == 2 else horizon})
    table = _table("predicted", *(f"in {step * status.period_s:g} s" for step in steps))
    points = min(free_width - len(steps) * _AHEAD_WIDTH, horizon)
    plain = console.options.ascii_only
    if points > 1:
        table.add_column("course", no_wrap=True, overflow="crop")
    for signal in signals:
        means, band, cells = status.predicted[signal.name], status.band.get(signal.name), [Text(signal.name)]
        for step in steps:
            mean, half = means[step - 1], _BAND * band[step - 1] if band else 0.0
            touches = _is_beyond(mean - half, signal) or _is_beyond(mean + half, signal)
            text = f"{mean:.4g}" + (f" {'+-' if plain else '±'}{half:.2g}" if band else "")
            cells.append(Text(text, "bold red" if _is_beyond(mean, signal) else "yellow" if touches else ""))
        if points > 1:
            course = [means[round(point * (horizon - 1) / (points - 1))] for point in range(points)]
            cells.append(sparkline(course, signal, _ASCII_BARS if plain else _BARS))
        table.add_row(*cells)
    return table


def _rate(limit: LimitStatus, violated: int, read: int) -> Text:
    excess = violated - (1 - limit.probability) * read
    by_chance = _CHANCE * math.sqrt(read * limit.probability * (1 - limit.probability))
    return Text(share(violated, read), "green" if excess <= 0 else "yellow" if excess <= by_chance else "bold red")
