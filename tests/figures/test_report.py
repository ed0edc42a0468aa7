import shutil
from html.parser import HTMLParser

import pytest

import structmdp as sm

MARKUP = '</script><img src=x onerror="document.title=1"><!--$x$'
MODES = ["plain", "<b>bold</b>"]


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    """The marked-up action is best where x < y in the first mode, and never in the second."""
    path = tmp_path_factory.mktemp("report") / "m.csv"
    names = ["x", "y", "<i>mode</i>"]
    rows = [
        [x, y, mode, action, 0, 0, MODES[0], 1, cost]
        for mode in MODES
        for x in range(4)
        for y in range(4)
        for action, cost in ((MARKUP, x + 9 * (mode != MODES[0])), ("rest", y))
    ]
    header = [*(f"state.{n}" for n in names), "action", *(f"next_state.{n}" for n in names)]
    sm.write_table(path, [*header, "probability", "cost"], rows)
    return sm.solve(sm.read_model(path))


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        yield browser.new_context(offline=True).new_page()
        browser.close()


def test_the_report_works_in_a_browser_and_markup_stays_text(solution, page, tmp_path):
    sm.figures.report(solution, tmp_path / "r.html", title=MARKUP)
    faults, requests = [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "r.html").as_uri())

    def top_left():
        page.hover("#map", position={"x": 100, "y": 20})
        pixel = "[...document.getElementById('map').getContext('2d').getImageData(100,20,1,1).data]"
        return page.inner_text("#readout"), page.evaluate(pixel)[:3]

    assert top_left() == (f"x = 0, y = 3, <i>mode</i> = plain: {MARKUP}", [0x00, 0x72, 0xB2])
    assert "tie" in page.inner_text("#legend")
    page.select_option("#fixed-2", label=MODES[1])
    assert top_left() == (f"x = 0, y = 3, <i>mode</i> = {MODES[1]}: rest", [0xE6, 0x9F, 0x00])
    page.select_option("#x", label="<i>mode</i>")
    assert top_left()[0] == f"x = 0, y = 3, <i>mode</i> = plain: {MARKUP}"
    assert page.is_visible("#fixed-0")
    assert page.title() == MARKUP
    assert page.locator("img, b, i").count() == 0
    assert all(word in page.inner_text("body") for word in ("bracket", "holds", "transitions"))
    assert (faults, len(requests)) == ([], 1)


def test_a_large_report_says_what_it_leaves_out(solution, tmp_path, monkeypatch):
    monkeypatch.setattr("mdp_figures.page.MAX_STATES", 20)
    sm.figures.report(solution, tmp_path / "r.html", verdicts=[])

    assert "16 of 32 states" in (tmp_path / "r.html").read_text(encoding="utf-8")


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_notebooks_show_models_solutions_and_verdicts_as_text(solution):
    verdict = sm.verify.threshold(solution, MARKUP, "y")
    coupled = sm.Coupled([solution.model] * 500, [sm.Budget([MARKUP], at_most=1)])

    for thing in (solution.model, coupled, solution, verdict):
        shown = Parsed(thing._repr_html_())
        assert "<img src=x" in shown.text
        assert not shown.tags & {"img", "script", "i", "b"}
