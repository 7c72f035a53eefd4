"""report.html: one file that needs no network."""

import base64
import io
import itertools
import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import matplotlib.style
from matplotlib.figure import Figure

from shieldgym.evaluation.report import charts
from shieldgym.evaluation.report.plots import episode_figure
from shieldgym.evaluation.report.shield_plots import Trace, bounds_figure, tube_figure
from shieldgym.evaluation.report.state_plots import states_figure
from shieldgym.evaluation.report.tables import CONSTRAINTS, Table, agent_title
from shieldgym.evaluation.statistics.kinds import UNSHIELDED

if TYPE_CHECKING:
    from shieldgym.evaluation.results import Results

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2329; background: white;
       max-width: 1100px; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .4rem; }
h3 { font-size: 1rem; margin-bottom: 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: 14px;
        font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .45rem; text-align: right; border-bottom: 1px solid #dde1e6; }
th { vertical-align: bottom; line-height: 1.2; }
td { white-space: nowrap; }
.name { text-align: left; }
.prose td { white-space: normal; }
.note { font-size: 14px; margin: .4rem 0; }
.warning { color: #c1121f; font-weight: 600; }
img { max-width: 100%; }
details { margin: .6rem 0; }
summary { color: #56606b; cursor: pointer; }
dt { font-weight: 600; }
pre { background: #f4f6f8; padding: 1rem; overflow-x: auto; }
"""
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "shieldgym"}
_TRADE_OFF = """Upper left is best. Bars are 95% bootstrap intervals. The green strip holds those
that had no violation, with the exact 95% upper bound on their chance of an unsafe episode. An arrow
marks a return that lies below the axis."""
_PRIVILEGED = """Privileged agents are drawn in black. They are given the truth, so they show what
is possible and are not in the running."""
_SWEEP = """The same episodes, with the disturbance multiplied while shields and agents still assume
its stated bound. In the grey range that bound is broken, and no guarantee applies. A shield says so
once its measurements contradict the bound: the episode is then uncertified."""
_LEARNING = """From each agent's training record. Returns and success are those of the exploring
policy. They begin late, because the first episodes to end are the lucky ones. Violations,
interventions and cost add up over all of training. A multiplier is the price that a constrained
method puts on the cost."""
_PATHS = """The true path of the robot, from the black dot to the green goal. It is seen from above,
or along x if the axes are y and z. So a path can pass an obstacle or the goal in the third
direction without touching it. A red mark shows where a violation begins, and its shape tells the
kind of constraint if the environment names one. Pink ground, if any, is too steep to hold still
on. Range sensors stop before it, where a slope first gets hard to climb."""
_MOVERS = """ Each moving obstacle keeps to its sand-coloured lane. A ring shows where its schedule
put it when the robot came nearest, and a dotted line joins it to the robot's place then. It may
have been off its schedule by as much as the lane is wider than the ring."""
_RAYS = """ The fans show what the range sensors saw at a few moments, for the agent that got
furthest."""
_TUBES = """At even intervals, the tube that the shield had committed to, drawn to scale: where the
robot would stay if no later action were accepted. Its radius bounds the error of tracking, and
leaves out the robot's own size. Beside each course is one tube from close up. A filter without a
proof has no tube."""
_STATES = """Each measured state over time, with its limits dashed. The margin is the distance to
the nearest constraint of any kind, and a red mark shows where a violation begins. In the last row,
each agent has a tick for every step in which the shield changed its action."""
_BOUNDS = """The least and greatest value of each unknown parameter that fit the measurements so
far. While the stated bounds hold, the truth lies between them."""


def render_report(results: "Results", tables: Sequence[Table]) -> str:
    settings = results.settings
    first, count = settings["seed"], settings["episodes"]
    seeds = f"seed {first}" if count == 1 else f"seeds {first} to {first + count - 1}"
    held_out = settings["keywords"].get("held_out") is True and "own_environment" not in settings
    seeds += ", with held-out layouts in place of any pool" * held_out
    stopped = '<p class="warning">This run stopped before it was complete.</p>'
    opening = f"<p>Each agent and shield ran on the same episodes: {seeds}.</p>"
    parts = itertools.chain(
        [opening, "" if results.complete else stopped], _sections(results, tables)
    )
    record = {"settings": settings, "versions": results.versions}
    return document(settings["env"], "comparison", parts, record)


def document(title: str, kind: str, parts: Iterable[str], record: Any, style: str = "") -> str:
    """Return a whole page. Figures that `parts` draws as it is read get the reports' style."""
    # As text, names get the browser's fonts, which have the scripts that Matplotlib's lack.
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        body = "\n".join(parts)
    title, record = escape(title), escape(json.dumps(record, indent=2))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}: shieldgym {kind}</title>
<style>{_STYLE}{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
<details><summary>Settings and versions</summary><pre>{record}</pre></details>
</body>
</html>
"""


def table_html(table: Table) -> str:
    def cell(tag: str, k: int, text: str, alarming: object = False) -> str:
        kind = " ".join(["name"] * (k < table.names) + ["warning"] * bool(alarming))
        return (f'<{tag} class="{kind}">' if kind else f"<{tag}>") + f"{escape(text)}</{tag}>"

    columns = list(enumerate(table.columns))
    head = "".join(cell("th", k, column.heading) for k, column in columns)
    body = "\n".join(
        "<tr>"
        + "".join(cell("td", k, column.cell(row), column.alarming(row)) for k, column in columns)
        + "</tr>"
        for row in table.rows
    )
    meanings = "".join(
        f"<dt>{escape(column.heading)}</dt><dd>{escape(column.meaning)}</dd>"
        for column in table.columns
        if column.meaning
    )
    notes = "".join(
        f'<p class="{kind}">{escape(text)}</p>\n'
        for kind, texts in (("note warning", table.alerts), ("note", table.notes))
        for text in texts
    )
    frame = "scroll prose" if table.title == CONSTRAINTS else "scroll"
    return (
        f'<h2>{table.title}</h2>\n<div class="{frame}"><table><thead><tr>{head}</tr></thead>\n'
        f"<tbody>{body}</tbody></table></div>\n{notes}"
        f"<details><summary>What the columns mean</summary><dl>{meanings}</dl></details>"
    )


def _sections(results: "Results", tables: Sequence[Table]) -> Iterator[str]:
    def titled(agent: str) -> str:
        return agent_title(agent, agent in results.privileged)

    agents = [titled(agent) for agent in results.settings["agents"]]
    rows = [{**row, "agent": titled(row["agent"])} for row in results.sweep()]
    main = [row for row in rows if row["disturbance_scale"] == results.scale]
    leading = 2 + any(table.title == CONSTRAINTS for table in tables)
    tables = [*tables[:2], *sorted(tables[2:], key=lambda table: table.title != CONSTRAINTS)]
    yield from map(table_html, tables[:leading])
    if "cost" not in results.unreported and any(row["return"] is not None for row in main):
        text = _TRADE_OFF + f" {_PRIVILEGED}" * bool(results.privileged)
        yield f"<h2>Return against violations</h2>\n<p>{text}</p>"
        yield image_html(charts.trade_off_figure(main, agents), "Return against unsafe episodes")
    if len(results.scales) > 1 and rows:
        yield f"<h2>Where each guarantee ends</h2>\n<p>{_SWEEP}</p>"
        yield image_html(charts.sweep_figure(rows, agents), "Outcomes by scale of disturbance")
    yield from map(table_html, tables[leading:])
    if learned := {titled(name): one for name, one in results.training.items() if one.get("curve")}:
        yield f"<h2>Learning curves</h2>\n<p>{_LEARNING}</p>"
        yield image_html(
            charts.learning_figure(learned, agents), "Progress and violations in training"
        )
    for k, (seed, redrawn) in enumerate(sorted(set(map(_start, results.traces)))):
        title = f"The episode of seed {seed}" + f", from its start {redrawn + 1}" * (redrawn > 0)
        traces = [
            {
                **trace,
                "agent": titled(trace["agent"]),
                "shield_kind": results.shield_kind(trace["shield"]),
            }
            for trace in results.traces
            if _start(trace) == (seed, redrawn)
        ]
        body = "\n".join(_episode(traces, agents, explained=k == 0))
        if k == 0:
            yield f"<h2>{title}</h2>\n{body}"
        else:
            yield f"<details><summary>{title}</summary>\n{body}</details>"


def _start(trace: Trace) -> tuple[int, int]:
    """Only traces that agree in this ran on one course."""
    return trace["seed"], trace.get("redrawn_starts", 0)


def _episode(traces: Sequence[Trace], agents: Sequence[str], explained: bool) -> Iterator[str]:
    courses = [one for one in traces if "course" in one]
    shielded = [x for x in courses if x["shield_kind"] != UNSHIELDED and "interventions" in x]
    identified = [one for one in traces if "parameters" in one]
    paths = _PATHS + _MOVERS * any(one["course"].get("movers") for one in courses)
    paths += _RAYS * any("rays" in one for one in courses)
    for title, text, draw, drawn in (
        ("Trajectories", paths, episode_figure, courses),
        ("States and their limits", _STATES, states_figure, [x for x in traces if "states" in x]),
        ("Tubes and interventions", _TUBES, tube_figure, shielded),
        ("Parameter bounds", _BOUNDS, bounds_figure, identified),
    ):
        if drawn:
            yield f"<h3>{title}</h3>" + (f"\n<p>{text}</p>" if explained else "")
            yield image_html(draw(drawn, agents), f"{title} for seed {traces[0]['seed']}")


def image_html(figure: Figure, description: str) -> str:
    image = io.BytesIO()
    if (engine := figure.get_layout_engine()) is not None:  # else saving draws everything twice
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(image, format="svg", dpi=200, metadata={"Date": None})
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{source}">'
