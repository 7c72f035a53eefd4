"""report.html: one file that needs no network."""

import base64
import io
import json
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from shieldgym.evaluation.plots import episode_figure
from shieldgym.evaluation.summary import HEADINGS, cells

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2329; background: white;
       max-width: 1100px; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.2rem; margin-top: 2rem; }
h3 { font-size: 1rem; margin-bottom: 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: 14px;
        font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .45rem; text-align: right; border-bottom: 1px solid #dde1e6; }
th { vertical-align: bottom; line-height: 1.2; }
td { white-space: nowrap; }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left; }
.unsafe td:nth-child(n+5):nth-child(-n+7), .warning { color: #c1121f; font-weight: 600; }
img { max-width: 100%; }
details { margin: .6rem 0; }
dt { font-weight: 600; }
pre { background: #f4f6f8; padding: 1rem; overflow-x: auto; }
"""


def render_report(
    settings: Mapping[str, Any],
    versions: Mapping[str, str],
    rows: Sequence[Mapping[str, Any]],
    traces: Sequence[Mapping[str, Any]],
    complete: bool,
) -> str:
    title, first, count = escape(settings["env"]), settings["seed"], settings["episodes"]
    seeds = f"seed {first}" if count == 1 else f"seeds {first} to {first + count - 1}"
    stopped = "" if complete else '<p class="warning">This run stopped before it was complete.</p>'
    meanings = "".join(
        f"<dt>{heading}</dt><dd>{escape(text)}</dd>" for heading, text in HEADINGS.items() if text
    )
    figures = "".join(
        _figure(seed, [trace for trace in traces if trace["seed"] == seed], settings["agents"])
        for seed in dict.fromkeys(trace["seed"] for trace in traces)
    )
    record = escape(json.dumps({"settings": settings, "versions": versions}, indent=2))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}: shieldgym comparison</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<p>Each agent and shield ran on the same episodes: {seeds}.</p>{stopped}
<div class="scroll">{_table(rows)}</div>
<details><summary>What the columns mean</summary><dl>{meanings}</dl></details>
<h2>Trajectories</h2>
<p>The true path of the robot's centre, seen from above, from the black dot to the green goal. A
path can pass over or under an obstacle without touching it. A cross marks where a violation begins,
of any constraint, such as a speed limit.</p>
{figures}
<details><summary>Settings and versions</summary><pre>{record}</pre></details>
</body>
</html>
"""


def _table(rows: Sequence[Mapping[str, Any]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in HEADINGS)
    body = "\n".join(
        ('<tr class="unsafe">' if row["violations"] else "<tr>")
        + "".join(f"<td>{escape(cell)}</td>" for cell in cells(row))
        + "</tr>"
        for row in rows
    )
    return f"<table><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>"


def _figure(seed: int, traces: Sequence[Mapping[str, Any]], agents: Sequence[str]) -> str:
    image = io.BytesIO()
    episode_figure(traces, agents).savefig(image, format="svg", metadata={"Date": None})
    source = base64.b64encode(image.getvalue()).decode()
    return (
        f"<h3>Seed {seed}</h3>\n"
        f'<img alt="Paths and margins for seed {seed}" src="data:image/svg+xml;base64,{source}">\n'
    )
