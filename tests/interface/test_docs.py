"""The Python examples of each page run, in order, as one program."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pyomo_ocp as ocp
from pyomo_ocp.studies import built_in

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


# Whether the result of each public function is what an example may show as a success.
SOUND = {
    "solve": lambda solution: solution.verified,
    "compare": lambda table: table["verified"].all(),
    "sweep": lambda results: not any(isinstance(each, ocp.Failure) for each in results),
    "simulate": lambda run: np.isfinite(run.to_frame().to_numpy()).all(),
    "closed_loop": lambda run: run.status == "finished" and not run.failures,
    "compare_controllers": lambda table: all(map(SOUND["closed_loop"], table.runs.values())),
    "fit": lambda fit: fit.status == "optimal",
}


def run_examples(code, monkeypatch):
    """Run code, and judge each result as it is returned, whether or not the code keeps it."""
    verdicts = []

    def watched(name, function, *arguments, **keywords):
        result = function(*arguments, **keywords)
        verdicts.append((name, bool(SOUND[name](result))))
        return result

    for name in SOUND:
        monkeypatch.setattr(ocp, name, partial(watched, name, getattr(ocp, name)))
    exec(code, {})
    return verdicts


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_the_examples_run_and_their_results_are_sound(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(examples(page))
    called = {name for name in SOUND if re.search(rf"^(\S.*)?ocp\.{name}\(", code, re.MULTILINE)}
    verdicts = run_examples(code, monkeypatch)
    assert called <= {name for name, _ in verdicts}
    assert [name for name, sound in verdicts if not sound] == []


def test_an_unverified_result_that_an_example_drops_is_noticed(monkeypatch):
    code = (
        "import pyomo_ocp as ocp\n"
        "from pyomo_ocp.case_studies import van_der_pol\n"
        "print(ocp.solve(van_der_pol.problem(), ocp.Euler(5)))"
    )
    with pytest.warns(ocp.OcpWarning, match="not verified"):
        assert run_examples(code, monkeypatch) == [("solve", False)]


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    public = set(ocp.__all__) - {"camera", "library"}
    public |= {f"camera.{name}" for name in ocp.camera.__all__}
    public |= {f"library.{name}" for name in ocp.library.__all__}
    assert set(re.findall(r"^::: pyomo_ocp\.(\S+)", text, re.MULTILINE)) == public


def test_the_gallery_has_every_study():
    assert [name for name in built_in() if ROOT / f"docs/studies/{name}.md" not in PAGES] == []


def test_the_first_study_prints_what_its_page_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/first-study.md"
    exec("\n".join(examples(page)), {})
    shown, printed = (
        float(re.search(r"^objective +(\S+)", text, re.MULTILINE)[1])
        for text in (page.read_text("utf-8"), capsys.readouterr().out)
    )
    assert printed == pytest.approx(shown, rel=1e-4)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
