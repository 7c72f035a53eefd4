"""The report shows what happened, in one file, and users' names stay text in every format."""

import base64
import csv
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt

import shieldgym
from shieldgym.errors import InputError
from shieldgym.evaluation.report import charts, export, tables
from tests.support.comparisons import ROOM, STORED, compare

NAME = "=1+<script>$a_$|策"
CURVE = {
    "steps": [100, 200, 300],
    "return": [None, 1.0, 2.0],
    "success": [None, None, 0.5],
    "violations": [3, 7, 7],
    "interventions": [0, 0, 0],
}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.cells, self._open = [], [], None
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._open = tag

    def handle_data(self, data):
        if self._open == "td" and data.strip():
            self.cells.append(data)


def named(name):
    column = tables.Column("Agent", "", lambda row: row["agent"])
    number = tables.Column("Return", "", lambda row: "-1.0 [-2.0, 5%]")
    return [tables.Table("Title", [column, number], [{"agent": name}], names=1)]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, policy = tmp_path_factory.mktemp("report"), shieldgym.load_policy(STORED / "policy-1")
    policy.training = {"shield": "none", "violations": 7, "curve": CURVE}
    agents = {NAME: policy, "_naive": "naive"}
    return folder, compare(agents, episodes=1, sweep=[2], max_episode_steps=130, out=folder)


@pytest.mark.slow
def test_the_report_is_one_file_with_every_figure_and_names_as_text(saved):
    page = Page((saved[0] / "report.html").read_text(encoding="utf-8"))
    links = [one[key] for _, one in page.tags for key in ("src", "href") if key in one]
    assert all(link.startswith("data:") for link in links)
    assert NAME in page.cells
    assert "script" not in dict(page.tags)
    images = {one["alt"]: one["src"] for tag, one in page.tags if tag == "img"}
    assert [alt.split()[0] for alt in images] == [
        *("Return", "Outcomes", "Progress", "Trajectories", "Tubes", "Parameter")
    ]
    for alt, source in images.items():
        drawing = "".join(ElementTree.fromstring(base64.b64decode(source.split(",")[1])).itertext())
        assert NAME in drawing
        assert "_naive" in drawing or alt.startswith("Progress")


def test_a_trace_holds_the_tubes_the_interventions_and_the_bounds(saved):
    for trace in saved[1].traces[1::2]:
        env = shieldgym.make(ROOM, "gatekeeper")
        env.reset(seed=0)
        (row,) = (
            one for one in saved[1].episodes if one.case == (trace["agent"], "gatekeeper", 1, 0)
        )
        assert len(trace["interventions"]) == row.interventions > 0
        assert 20 < len(trace["tubes"]) <= 60
        for tube in trace["tubes"]:
            *centre, radius = tube["sections"][0]
            assert np.linalg.norm(np.subtract(trace["path"][tube["step"]], centre)) <= radius + 2e-4
        low, high = np.array(trace["parameters"]["bounds"])[:, 0].T
        assert (
            (low <= env.unwrapped.true_parameters) & (env.unwrapped.true_parameters <= high)
        ).all()
        assert high[-1] - low[-1] < 0.5 * (high[0] - low[0])
    assert not any(trace["tubes"] or trace["interventions"] for trace in saved[1].traces[::2])


def test_learning_curves_draw_the_record():
    figure = charts.learning_figure({"ppo": {"curve": CURVE}}, ["ppo"])
    drawn = {axes.get_title(): axes.lines[0].get_ydata() for axes in figure.axes}
    np.testing.assert_equal(drawn["Return"], [np.nan, 1, 2])
    np.testing.assert_equal(drawn["Violations so far"], [3, 7, 7])


def test_a_spreadsheet_sees_no_formula_and_the_name_comes_back(saved):
    with open(saved[0] / "episodes.csv", encoding="utf-8") as file:
        assert {row["agent"] for row in csv.DictReader(file)} == {f"'{NAME}", "_naive"}
    assert shieldgym.load_results(saved[0]) == saved[1]
    assert (saved[0] / "tables.tex").read_text(encoding="utf-8") == saved[1].to_latex()
    assert (saved[0] / "tables.md").read_text(encoding="utf-8") == saved[1].to_markdown()


@pytest.mark.parametrize(
    "name", [NAME, "a|b\\|c", "*a* `b` ~~c~~", "![a](b.png) [c][d]", "&amp; <a@b.c>", "a\\"]
)
def test_markdown_renders_a_name_as_it_is(name):
    reader = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    assert Page(reader.render(export.markdown(named(name)))).cells == [name, "-1.0 [-2.0, 5%]"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("tube-mpc", "tube-mpc"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("a_b&50%#$", r"a\_b\&50\%\#\$"),
        ("[1]*--^~", r"{[}1{]}{*}{-}{-}\textasciicircum{}\textasciitilde{}"),
    ],
)
def test_latex_escapes_a_name(name, expected):
    (row,) = re.findall(r"\\midrule\n(.*)\n", export.latex(named(name)))
    assert row == expected + r" & $-$1.0 [$-$2.0, 5\%] \\"


def test_labels_become_one_line_and_stay_distinct():
    results = compare({" a\n\0b ": "naive"}, "none", episodes=1, max_episode_steps=2)
    assert results.episodes[0].agent == "a b"
    with pytest.raises(InputError, match="differ only in blanks"):
        compare({"a": "naive", "a ": "random"})


def test_results_of_format_1_are_saved_in_the_present_format(tmp_path):
    results = shieldgym.load_results(STORED / "results-1")
    results.save(tmp_path)
    assert shieldgym.load_results(tmp_path) == results
    assert results.complete


def test_results_of_format_2_open():
    results = shieldgym.load_results(STORED / "results-2")
    assert [(row["shield"], row["steps"]) for row in results.summary()] == [
        ("none", 20),
        ("gatekeeper", 20),
    ]
    assert (results.complete, results.scales, len(results.traces)) == (True, [1, 2], 2)
