import html
import re

import numpy as np
import pandas as pd
import pytest

import bayescal as bc
from bayescal.cli.demo import run_demo
from bayescal.results.report.details import families_table
from bayescal.results.view import ResultView
from tests.results import awkward, line
from tests.results.browser import browser_page

TITLE = "</title><script>alert(1)</script>"
# How many pixels of each picture are not blank, as the browser draws it.
INK = """[...document.querySelectorAll("figure img")].map(image => {
    const pen = new OffscreenCanvas(120, 90).getContext("2d");
    pen.drawImage(image, 0, 0, 120, 90);
    return pen.getImageData(0, 0, 120, 90).data.filter((value, at) => at % 4 == 0 && value > 0 && value < 240).length;
})"""
OVERFLOWS = """[document.documentElement, ...document.querySelectorAll(".table:not(details *)")]
    .filter(part => part.scrollWidth > part.clientWidth).map(part => part.innerText.slice(0, 60))"""


@pytest.fixture(scope="module")
def page(program, tmp_path_factory):
    chromium = program("chromium", "chromium-browser", "google-chrome")
    with browser_page(chromium, tmp_path_factory.mktemp("profile")) as opened:
        yield opened


def sized(count):
    priors = {f"yearly_rate_of_progression_{at}": (0, 1) for at in range(count)}
    targets = {"y": bc.targets.Normal([0.5] * count, sd=0.1)}
    problem = bc.Problem(lambda p: {"y": np.column_stack(list(p.values()))}, priors, targets, vectorized=True)
    return bc.calibrate(problem, "lhs" if count > 1 else "amis", seed=1, max_runs=2000)


def check_in_browser(page, path, figures):
    page.open(path)
    assert page.told("Log.entryAdded", "Runtime.exceptionThrown", "Runtime.consoleAPICalled") == []
    requests = [event["request"]["url"] for event in page.told("Network.requestWillBeSent")]
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    ink = page.evaluate(INK)
    assert len(ink) == figures
    assert min(ink) > 100
    for width in (360, 1200):
        page.resize(width)
        assert page.evaluate(OVERFLOWS) == []


def test_a_comparison_with_hostile_names_opens_cleanly(page, posterior, optimum, tmp_path):
    path = bc.report({"<b>point</b>": optimum, "{{ 7 * 7 }}": posterior}, tmp_path / "report.html", title=TITLE)
    check_in_browser(page, path, figures=7 + 2 + 5 + 1 + 2 + 2)
    assert page.evaluate("document.title") == TITLE
    assert page.evaluate("document.querySelectorAll('script, b, [onerror]').length") == 0
    text = page.evaluate("document.body.innerText")
    assert all(name in text for name in (awkward.RATE, awkward.LEVEL, awkward.GROUPED, "<b>point</b>", "{{ 7 * 7 }}"))
    sections = page.evaluate("[...document.querySelectorAll('section')].map(section => section.id)")
    assert sections == [
        "verdict",
        "estimates",
        "fit",
        "priors",
        "sensitivity",
        "pairs",
        "comparison",
        "diagnostics",
        "methods",
    ]


@pytest.mark.parametrize(("count", "figures"), [(1, 1 + 1 + 2 + 1), (30, 1 + 30 + 12 + 1)])
def test_one_parameter_and_thirty_open_cleanly(page, count, figures, tmp_path):
    check_in_browser(page, bc.report(sized(count), tmp_path / "report.html"), figures)


def test_the_printed_call_repeats_the_calibration(tmp_path):
    result = bc.calibrate(line.problem(), "nelder-mead", start={"a": 0.5, "b": 1}, objective="wsse", draws=50)
    text = bc.report(result, tmp_path / "report.html").read_text(encoding="utf-8")
    call = html.unescape(re.search("<pre>(.*?)</pre>", text, re.DOTALL)[1])
    again = eval(call, {"bc": bc, "problem": line.problem()})
    np.testing.assert_array_equal(again["posterior"]["a"], result["posterior"]["a"])


def test_a_result_of_one_run_is_reported_as_unreliable(tmp_path):
    text = bc.report(bc.calibrate(line.problem(), seed=1, max_runs=1), tmp_path / "r.html").read_text(encoding="utf-8")
    assert text.index("Do not rely on this result") < text.index("<code>max-runs</code>") < text.index("<h2>Estimates")


def test_a_report_does_not_replace_a_result(posterior, tmp_path):
    with pytest.raises(bc.InputError, match=r"ends in \.html"):
        bc.report(posterior, tmp_path / "result.nc")


def test_the_demo_shows_both_answers_and_writes_its_files(tmp_path, capsys):
    run_demo(tmp_path)
    printed = capsys.readouterr().out
    # The maximum of the likelihood, found by other software, is at 0.33322.
    assert re.search(r"sojourn_rate +amis .*\n +nelder-mead +0\.333 ", printed)
    assert printed.count("no check found a problem") == 2
    assert {file.name for file in tmp_path.iterdir()} == {"result.nc", "nelder-mead.nc", "report.html"}


def test_weights_are_shown_beside_their_target():
    targets = {"y": bc.targets.Normal([0.4, 0.6], 0.1, weight=[0.5, 2]), "z": bc.targets.Normal(0.5, 0.1)}
    problem = bc.Problem(lambda p: {"y": [p["a"]] * 2, "z": p["a"]}, {"a": (0, 1)}, targets)
    table = families_table(ResultView(bc.calibrate(problem, "sir", seed=1, max_runs=50)))
    assert [row[1] for row in table.rows] == ["normal. Weights from 0.5 to 2 multiply its log-likelihood.", "normal"]


def test_a_problem_with_other_weights_is_described_again(tmp_path):
    def fitted(weight):
        target = bc.targets.Binomial([12, 30], n=100, weight=weight, index=pd.Index([1500, 4000], name="birth_weight"))
        problem = bc.Problem(lambda p: {"birth": [p["x"]] * 2}, {"x": (0, 1)}, {"birth": target})
        return bc.calibrate(problem, "bfgs", seed=1, draws=50)

    plain, heavier = fitted(1), fitted(2)
    assert [ResultView(each).weights("birth").tolist() for each in (plain, heavier)] == [[1, 1], [2, 2]]
    assert "are as above" not in bc.report({"plain": plain, "heavier": heavier}, tmp_path / "r.html").read_text("utf-8")
