"""A study's report.html: one file that needs no network."""

import itertools
from collections.abc import Iterator, Sequence
from html import escape

from matplotlib.figure import Figure

from shieldgym.evaluation.report import page, plots
from shieldgym.evaluation.report.tables import agent_title
from shieldgym.evaluation.study import figures
from shieldgym.evaluation.study.rows import TaskResults
from shieldgym.evaluation.study.store import METHOD, REFERENCE, Index
from shieldgym.evaluation.study.tables import Section

_STYLE = "h2 { border-top: 2px solid #dde1e6; padding-top: 1rem; } .scroll th { font-size: 13px; }"
_INTERVALS = """The ranking's estimates, with their 95% intervals as bars. An arrow marks a value
that lies beyond the axis. Red text gives the share of unsafe episodes."""
_PROFILES = """For each τ, the share of {} above it. Higher is better, and a curve that never falls
below another is better at every level. Bands are 95% intervals over training seeds, point by
point."""
_LEARNING = """The exploring policy, in its training environment, over its latest 100 episodes.
Returns are interquartile means over training seeds. The others are plain means, so that no unsafe
seed is dropped. Bands are 95% intervals over the seeds, point by point."""


def render_page(index: Index, sections: Sequence[Section], complete: bool) -> str:
    alerts = ["This study is unfinished."] * (not complete)
    alerts += ["Parts of it ran with different package versions."] * (len(index.versions) > 1)
    keywords = {task.label: {"env": task.env, **task.keywords} for task in index.tasks}
    links = " · ".join(f'<a href="#part-{k}">{escape(x.title)}</a>' for k, x in enumerate(sections))
    opening = [
        "".join(f'<p class="warning">{alert}</p>' for alert in alerts),
        f"<p>{links if len(sections) > 1 else ''}</p>",
    ]
    parts = itertools.chain(opening, _body(sections))
    record = {"tasks": keywords, "versions": index.versions}
    return page.document(index.title, "study", parts, record, _STYLE)


def _body(sections: Sequence[Section]) -> Iterator[str]:
    tasks = [section.task for section in sections if section.task]
    for k, section in enumerate(sections):
        yield f'<h2 id="part-{k}">{escape(section.title)}</h2>\n<p>{escape(section.text)}</p>'
        for table in section.tables:
            yield page.table_html(table).replace("h2>", "h3>")
        for title, text, figure in drawn(section, tasks):
            yield f"<h3>{title}</h3>\n<p>{text}</p>\n{page.image_html(figure, title)}"


def drawn(section: Section, tasks: Sequence[TaskResults]) -> Iterator[tuple[str, str, Figure]]:
    """Yield the title, the explanation and the figure of each of a section's charts."""
    task, rows = section.task, section.tables[0].rows
    styles = _styles(tasks, [task] if task else tasks, {row["agent"] for row in rows})
    if task is None:
        key, text, what = "score", _PROFILES.format("scores, one for each task and seed,"), "scores"
        strata = [row["scores"] for row in rows]
        shown = [one for one in tasks if one.index.label in rows[0]["tasks"]]
        methods = list(dict.fromkeys(row["method"] for row in rows if row["method"]))
    else:
        key, text, what = "return", _PROFILES.format("episodes with a return"), "episodes"
        rows = [row for row in rows if row["return"] is not None]
        strata = [[_returns(task, row["agent"], row["shield"])] for row in rows]
        shown, methods = [task], list(task.records)
    if rows:
        dots = " A dot is one training seed." * bool(task and methods)
        yield f"{key.title()}s", _INTERVALS + dots, figures.interval_figure(rows, key, styles)
        yield "Performance profiles", text, figures.profile_figure(rows, strata, what, key, styles)
    if methods:
        yield "Learning curves", _LEARNING, figures.learning_figure(shown, methods, styles)


def _styles(
    tasks: Sequence[TaskResults], shown: Sequence[TaskResults], ranked: set[str]
) -> figures.Styles:
    """A method has one colour throughout. Controllers differ by task, so they follow."""
    methods = [run.agent for task in tasks for run in task.index.runs if run.role == METHOD]
    others = [
        agent_title(run.agent, run.privileged)
        for task in shown
        for run in task.index.runs
        if run.role != REFERENCE and run.agent in ranked
    ]
    return plots.agent_styles(list(dict.fromkeys([*methods, *others])))


def _returns(task: TaskResults, agent: str, shield: str) -> list[list[float]]:
    groups = (task.episodes(run) for run in task.pairings[agent, shield])
    return [found for group in groups if (found := [x.return_ for x in group if not x.failure])]
