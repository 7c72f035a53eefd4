import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import shieldgym

ROOT = Path(__file__).parent.parent
RELEASED = json.loads((ROOT / "tests/data/release-207d3f5/programs.json").read_text("utf-8"))


def programs():
    """Return today's examples and pages of code, and the release's wherever they differ."""
    found = {
        f"examples/{path.name}": path.read_text("utf-8")
        for path in sorted(ROOT.glob("examples/*.py"))
    }
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))):
        if blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            found[page.relative_to(ROOT).as_posix()] = "\n".join(blocks)
    for name, lines in RELEASED.items():
        text = "\n".join(lines) + "\n"
        if name != "commands" and not any(one.startswith(text) for one in found.values()):
            found[f"released {name}"] = text
    del found["examples/my_cart.py"]  # which has a test of its own
    return [pytest.param(name, text, id=name) for name, text in found.items()]


def run(arguments, folder):
    result = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize(("name", "text"), programs())
def test_an_example_or_the_code_on_a_page_runs(name, text, tmp_path):
    (tmp_path / "program.py").write_text(f"{text}\nprint('done')", "utf-8")
    printed = run(["program.py"], tmp_path)
    assert printed.endswith("done\n")
    assert "examples/" not in name or printed != "done\n"


@pytest.mark.slow
def test_the_registered_cart_trains_without_a_violation_and_is_compared(tmp_path):
    assert len((example := ROOT / "examples" / "my_cart.py").read_text().splitlines()) < 60
    assert "Violations in training: 0\n" in run([example], tmp_path)
    rows = shieldgym.load_results(tmp_path / "runs" / "cart").summary()
    assert [(x["agent"], x["shield"]) for x in rows if x["violations"]] == [("random", "none")]
    assert len(rows) == 12


@pytest.mark.slow
def test_the_commands_in_the_readme_run_as_written(tmp_path):
    lines = re.findall(r"^shieldgym (.*)", (ROOT / "README.md").read_text(), re.MULTILINE)
    lines = dict.fromkeys([*RELEASED["commands"], *lines])
    printed = [run(["-m", "shieldgym", *shlex.split(line)], tmp_path) for line in lines]
    assert "with 0 violations" in printed[1]
    assert (tmp_path / "runs" / "a" / "report.html").exists()
    assert (tmp_path / "clip.mp4").stat().st_size > 10_000


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]), ids=lambda path: path.name
)
def test_the_links_on_a_page_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
