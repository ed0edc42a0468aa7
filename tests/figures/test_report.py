"""The report in a real browser, used as a co-author would use it."""

import io
import re
import shutil
from html.parser import HTMLParser
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pytest
from matplotlib.image import imread

import structmdp as sm

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")
MARKUP = '</script><img src=x onerror="document.title=1"><!--$x$'
MODES = ["plain", "<b>bold</b>"]
BLUE, ORANGE, WHITE, RED = (0x00, 0x72, 0xB2), (0xE6, 0x9F, 0x00), (255, 255, 255), (0xC0, 0, 0)


class Age(NamedTuple):
    age: int


@sm.family(caps={"age": "cap"})
def sensor(success=0.5, price=3, cap=60, weights=None, table=()):
    def step(s, action):
        sent = success * (action == "send")
        cost = s.age + price * (action == "send")
        return [(sent, Age(1), cost), (1 - sent, Age(min(s.age + 1, cap)), cost)]

    return sm.build(Age(1), ["wait", "send"], step)


def preferring(states, actions, cost):
    model = sm.build(states[0], actions, lambda s, a: [(1, s, cost(s, a))], states=states)
    return sm.solve(model, discount=0.5)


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
        if (x, y) != (3, 3)
        for action, cost in ((MARKUP, x + 9 * (mode != MODES[0])), ("rest", y))
    ]
    header = [*(f"state.{n}" for n in names), "action", *(f"next_state.{n}" for n in names)]
    sm.write_table(path, [*header, "probability", "cost"], rows)
    return sm.solve(sm.read_model(path))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield (launched := driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"]))
        launched.close()


class Tab:
    """Finds places by the ticks that are drawn, and reads colours off the screen."""

    def __init__(self, page):
        self.page = page

    def __getattr__(self, name):
        return getattr(self.page, name)

    def place(self, x, y=None):
        self.page.evaluate("frame.scrollIntoView({block: 'nearest'})")
        area = self.page.locator(".nsewdrag").bounding_box()
        up = area["y"] + area["height"] / 2 if y is None else self._tick("y", y, "height")
        return self._tick("x", x, "width"), up

    def _tick(self, axis, label, size):
        tick = self.page.locator(f".{axis}tick text").get_by_text(str(label), exact=True)
        box = tick.bounding_box()
        return box[axis] + box[size] / 2

    def pixels(self, x, y, reach):
        clip = {"x": x - reach, "y": y - reach, "width": 2 * reach, "height": 2 * reach}
        image = imread(io.BytesIO(self.page.screenshot(clip=clip)))
        return (255 * image[..., :3]).round().astype(int)

    def colour(self, *cell):
        return tuple(self.pixels(*self.place(*cell), 9)[0, 0])

    def is_ringed(self, *cell):
        return (self.pixels(*self.place(*cell), 14) == RED).all(axis=2).any()

    def read(self, *cell):
        self.page.mouse.move(*self.place(*cell))
        return self.readout

    @property
    def readout(self):
        return self.page.inner_text("#readout")

    @property
    def legend(self):
        return self.page.locator(".legendtext").all_text_contents()


# Plotly takes seconds to load, so later pages are written over the first, and use its copy.
REWRITE = """([html, address]) => {
    const own = [...document.styleSheets].filter((sheet) => sheet.ownerNode.id);
    const rules = own.flatMap((sheet) => [...sheet.cssRules].map((rule) => rule.cssText));
    history.pushState(null, "", address || "#");
    document.open();
    document.write(`${html}<style id="kept">${rules.join("")}</style>`);
    document.close();
    scrollTo(0, 0);
}"""


@pytest.fixture(scope="module")
def window(browser, tmp_path_factory):
    path, faults = tmp_path_factory.mktemp("page") / "r.html", []
    page = browser.new_context(offline=True, has_touch=True).new_page()
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    own = (path.as_uri(), "blob:")
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
    return Tab(page), page.context.new_cdp_session(page), path, faults


@pytest.fixture
def show(window):
    """Write a report and open it, offline. No page may raise an error or load anything."""
    tab, device, path, faults = window

    def opened(result=None, address="", phone=False, **options):
        if result is not None:
            sm.figures.report(result, path, **options)
        tab.mouse.move(0, 0)
        tab.set_viewport_size({"width": 390 if phone else 1000, "height": 844})
        device.send("Emulation.setTouchEmulationEnabled", {"enabled": phone})
        if tab.url == "about:blank":
            tab.goto(path.as_uri() + address)
        else:
            before, _, rest = path.read_text(encoding="utf-8").partition("<script>")
            tab.evaluate(REWRITE, [before + rest.partition("</script>")[2], address])
        tab.wait_for_selector("#readout:not(:empty)")
        return tab

    faults.clear()
    yield opened
    assert not faults


def test_cells_are_read_and_markup_stays_text(solution, show):
    tab = show(solution, title=MARKUP)

    assert (tab.colour(0, 3), tab.colour(3, 0), tab.colour(3, 3)) == (BLUE, ORANGE, WHITE)
    assert tab.read(0, 3).startswith(f"x = 0, y = 3, <i>mode</i> = plain: {MARKUP} (")
    assert "tie" in tab.read(1, 1)
    assert tab.read(3, 3) == "x = 3, y = 3: no such state"
    assert tab.legend == [MARKUP, "rest", "tie: another action is as good", "no such state"]
    tab.select_option("#x", label="<i>mode</i>")
    assert tab.read(MODES[1], 3).startswith(f"x = 0, y = 3, <i>mode</i> = {MODES[1]}: rest")
    assert (tab.title(), tab.locator("img, b, i").count()) == (MARKUP, 0)


def test_a_view_has_a_link_and_back_restores_selectors_and_map_together(solution, show):
    tab = show(solution)
    tab.select_option("#fixed-2", label=MODES[1])
    assert tab.colour(0, 3) == ORANGE
    address = "#" + tab.url.partition("#")[2]

    show(address="#x=no&model=7&finding=99&state=1e9&xrange=3~a")
    assert tab.colour(0, 3) == BLUE
    tab.go_back()
    assert (tab.input_value("#fixed-2"), tab.colour(0, 3)) == (MODES[1], ORANGE)
    tab.go_back()
    assert (tab.input_value("#fixed-2"), tab.colour(0, 3)) == (MODES[0], BLUE)
    assert show(address=address).colour(0, 3) == ORANGE


def test_a_saved_image_has_its_legend_and_its_slice(solution, show):
    tab, saved = show(solution), {}
    for kind in ("svg", "png"):
        with tab.expect_download() as download:
            tab.click(f"#{kind}")
        saved[kind] = download.value.path().read_bytes()
    svg, png = Parsed(saved["svg"].decode()), imread(io.BytesIO(saved["png"]))

    assert all(words in svg.text for words in (MARKUP, "rest", "<i>mode</i> = plain", "m.csv"))
    assert not svg.tags & {"img", "script", "i"}
    assert ((255 * png[..., :3]).round() == BLUE).all(axis=2).mean() > 0.1

    tab.uncheck("#caption")
    with tab.expect_download() as download:
        tab.click("#svg")
    bare = Parsed(download.value.path().read_text(encoding="utf-8")).text
    assert "rest" in bare and "m.csv" not in bare and "plain" not in bare


def test_the_keyboard_reaches_every_cell(solution, show):
    tab = show(solution)
    tab.focus("#fixed-2")
    for key in ("Tab", "ArrowRight", "ArrowUp", "ArrowUp", "ArrowRight"):
        tab.keyboard.press(key)
    assert tab.readout.startswith("x = 1, y = 2")
    box, (x, y) = tab.locator("#cursor").bounding_box(), tab.place(1, 2)
    assert 0 < x - box["x"] < box["width"] and 0 < y - box["y"] < box["height"]
    for key in ("End", "ArrowUp"):
        tab.keyboard.press(key)
    assert tab.readout == "x = 3, y = 3: no such state"


def test_on_a_phone_it_fits_and_a_tap_reads(solution, show):
    tab = show(solution, phone=True, title=MARKUP)
    area = tab.locator(".nsewdrag").bounding_box()
    x, y = tab.place(3, 0)
    tab.set_viewport_size({"width": 390, "height": (height := int(y) + 70)})  # hides the legend
    tab.touchscreen.tap(x, y)

    assert tab.locator("#readout").bounding_box()["y"] < height - 20
    assert tab.evaluate("document.documentElement.scrollWidth") == 390
    assert area["x"] + area["width"] < 390 and area["width"] > 280
    assert tab.readout.startswith("x = 3, y = 0, <i>mode</i> = plain: rest")


def test_a_threshold_at_three_of_two_thousand_is_seen_and_any_age_can_be_found(show):
    tab = show(sm.solve(sensor(success=0.5, price=5, cap=2000)), verdicts=[])

    assert (tab.colour(2), tab.colour(4)) == (BLUE, ORANGE)
    assert "to 2000" in tab.inner_text("#note") and "does not change" in tab.inner_text("#note")
    tab.fill("#query", "age = 1500")
    tab.press("#query", "Enter")
    assert tab.readout.startswith("age = 1500: send") and tab.is_visible("#cursor")
    tab.click("#whole")
    (left, y), (right, _) = tab.place(500), tab.place(1000)
    tab.mouse.move(left, y)
    tab.mouse.down()
    tab.mouse.move(right, y, steps=3)
    tab.mouse.up()
    zoomed = re.search(r"xrange=([\d.]+)%7E([\d.]+)", tab.url)
    assert [*map(float, zoomed.groups())] == pytest.approx([500, 1000], abs=10)


def test_a_change_across_empty_cells_is_not_denied(show):
    states = [(x, y) for x in range(200) for y in range(2) if x % 2 == y]
    solved = preferring(states, [*"ab"], lambda s, a: (a == "b") != (s[0] > 150))

    tab = show(solved, "#xrange=0~50", verdicts=[])
    assert "outside it the action changes too along x0" in tab.inner_text("#note")
    assert "changes too" in show(address="#xrange=0~150.5").inner_text("#note")
    assert "does not change along x0" in show(address="#xrange=140~160").inner_text("#note")

    diagonal = preferring(
        [(k, k) for k in range(9)], [*"ab"], lambda s, a: (a == "b") != (s[0] > 6)
    )
    note = show(diagonal, "#xrange=0~3", verdicts=[]).inner_text("#note")
    assert "some rows have states only outside it" in note


def test_zoom_goes_to_the_chosen_cell_and_a_button_keeps_the_focus(show):
    states = [(x, y) for x in range(40) for y in range(40)]
    tab = show(preferring(states, [*"ab"], lambda s, a: (a == "b") != (s[0] > s[1])), verdicts=[])
    tab.fill("#query", "(35, 2)")
    tab.press("#query", "Enter")
    tab.focus("#zoom-in")
    for _ in range(6):
        tab.keyboard.press("Enter")
    ranges = "['xaxis', 'yaxis'].map((axis) => plot.layout[axis].range)"

    assert tab.evaluate(ranges) == [[33.5, 36.5], [0.5, 3.5]] and tab.is_visible("#cursor")
    for key in ("Tab", "Tab", "Enter"):
        tab.keyboard.press(key)
    assert tab.evaluate(ranges) == [[-0.5, 39.5]] * 2
    assert tab.evaluate("document.querySelector(':focus:enabled')?.id") == "whole"


def test_the_focus_follows_a_jump_and_outlasts_a_findings_links(show):
    solved = sm.solve(late_flaw(9))
    tab = show(solved, "#finding=0", verdicts=[sm.verify.threshold(solved, "send")])
    tab.press("#state-1", "Enter")
    tab.wait_for_selector("#readout:has-text('age = 8')")
    assert tab.evaluate("document.activeElement.id") == "state-1"

    tab.press("nav button", "Enter")
    tab.wait_for_selector("#fails:focus", timeout=2000)


class Rooms(NamedTuple):
    first: int
    second: int
    mode: int


@sm.family(caps={"first": "cap", "second": "cap"})
def rooms(cap=4):
    """It acts where first > second, but for one state; and in mode 0 never."""
    states = [Rooms(a, b, m) for m in range(4) for a in range(cap + 1) for b in range(cap + 1)]

    def step(s, acts):
        return [(1, s, acts != (s.mode > 0 and s.first > s.second and s != (5, 0, 2)))]

    return sm.build(states[0], [False, True], step, states=states)


def test_larger_caps_keep_the_view_or_say_what_moved_and_find_denies_no_state(show, monkeypatch):
    solved = sm.solve(rooms(), discount=0.5)
    verdicts = [sm.verify.threshold(solved, True, "first")]
    tab = show(solved, "#at.mode=2", verdicts=verdicts)
    tab.mouse.click(*tab.place(3, 1))
    tab.select_option("#model", index=1)
    assert tab.readout.startswith("first = 3, second = 1, mode = 2") and tab.is_hidden("#moved")

    monkeypatch.setattr("mdp_figures.page.views._MAX_LARGER", 60)
    tab = show(solved, verdicts=verdicts)
    tab.select_option("#model", index=1)
    assert tab.input_value("#fixed-2") == "1" and tab.is_hidden("#moved")
    tab.select_option("#model", index=0)
    tab.select_option("#fixed-2", label="3")
    tab.select_option("#model", index=1)
    assert tab.inner_text("#moved").endswith("no such slice with mode = 3, so this is mode = 2.")
    tab.fill("#query", "Rooms(first=3, second=1, mode=3)")
    tab.press("#query", "Enter")
    assert tab.readout.startswith("first = 3, second = 1, mode = 3: True")
    assert tab.inner_text("#moved").endswith("so this is at cap = 4 (as solved).")
    tab.select_option("#model", index=1)
    tab.fill("#query", "5, 1, 3")
    tab.press("#query", "Enter")
    assert tab.readout.startswith("The page holds only some of the states")


def test_the_first_screen_has_the_parameters_the_start_and_the_word_optimal(show):
    tab = show(sm.solve(rooms(), discount=0.5), phone=True, verdicts=[])
    top = tab.inner_text("main").partition("Policy and values")[0]

    assert all(x in top for x in ("cap = 4", "first = 0, second = 0, mode = 0", "Optimal cost"))
    assert tab.locator(".answer").bounding_box()["y"] < 300
    assert "the start's slice has one action" in tab.inner_text("#note")
    given = show(sm.evaluate(sensor(), lambda s: "send"), verdicts=[]).inner_text("main")
    assert "success = 0.5" in given[:200] and "Optimal" not in given


def test_a_saved_copy_opens_on_the_view_anywhere(solution, browser, tmp_path):
    sm.figures.report(solution, tmp_path / "r.html", verdicts=[])
    with browser.new_context(offline=True) as context:
        tab = Tab(context.new_page())
        tab.goto((tmp_path / "r.html").as_uri())
        tab.select_option("#fixed-2", label=MODES[1])
        tab.mouse.click(*tab.place(0, 3))
        with tab.expect_download() as download:
            tab.click("#copy")
        download.value.save_as(copy := tmp_path / "sent.html")
        assert tab.is_hidden("#link") and tmp_path.name not in copy.read_text(encoding="utf-8")

        tab.goto(copy.as_uri())
        tab.wait_for_selector("#readout.reading")
        assert tab.readout.startswith(f"x = 0, y = 3, <i>mode</i> = {MODES[1]}: rest")
        assert tab.colour(1, 2) == ORANGE and tab.locator(".nsewdrag").count() == 1


def test_a_state_with_only_a_label_can_be_looked_up(show):
    labels = [f"node {k}" for k in range(900)]
    tab = show(
        preferring(labels, [*"ab"], lambda s, a: (s == "node 617") != (a == "b")), verdicts=[]
    )

    for query, reading in (("node 617", "state = node 617: b"), ("nowhere", "No state")):
        tab.fill("#query", query)
        tab.press("#query", "Enter")
        assert tab.readout.startswith(reading)


def test_many_actions_are_told_apart(show):
    stock = show(preferring(range(44), range(41), lambda s, a: abs(s + a - 40)), verdicts=[])
    assert tuple(stock.pixels(*stock.place(0, 40), 1)[1, 1]) == BLUE  # order up to 40
    assert stock.colour(20, 40) == WHITE

    states = [(x, y) for x in range(4) for y in range(3)]
    names = [f"route {k}" for k in range(12)]
    tab = show(preferring(states, names, lambda s, a: a != names[3 * s[0] + s[1]]), verdicts=[])
    across, up = [tab.place(x)[0] for x in range(4)], [tab.place(0, y)[1] for y in range(3)]
    screen = 255 * imread(io.BytesIO(tab.screenshot()))[..., :3]
    colours = [screen[int(up[y]), int(across[x])] for x, y in states]
    assert min(np.linalg.norm(a - b) for a, b in combinations(colours, 2)) > 50


def test_more_names_than_colours_run_in_a_scale(show):
    names = [f"mode {k}" for k in range(24)]
    states = [(x, y) for x in range(12) for y in range(2)]
    tab = show(preferring(states, names, lambda s, a: a != names[s[0] + 12 * s[1]]), verdicts=[])
    greys = [sum(tab.colour(*cell)) for cell in ((0, 0), (1, 0), (11, 1))]

    assert greys == sorted({*greys})
    assert "mode 22" in tab.locator(".colorbar text").all_text_contents()


def test_every_stage_of_a_horizon_can_be_shown(show):
    tab = show(sm.solve(sensor(cap=9), horizon=4), verdicts=[])
    assert tab.read(7).startswith("age = 7: send")
    tab.select_option("#model", label="stage 3 of 4, cap = 9")
    assert tab.read(7) == "age = 7: wait (value 7)"  # it is too late for a send to pay

    tab.select_option("#model", label="every stage, cap = 9")
    assert (tab.colour(0, 7), tab.colour(3, 7)) == (ORANGE, BLUE)
    assert tab.read(3, 7) == "stage = 3, age = 7: wait (value 7)"


def test_the_caps_are_spoken_of_once_beside_the_cost(show):
    tab = show(sm.solve(sensor(success=0.2, cap=6)))
    said = tab.inner_text("#caps")
    cost, cap = re.search(r"it is ([\d.]+) at cap=(\d+),", said).groups()

    assert said.startswith("The caps move it.")
    assert float(cost) == pytest.approx(sm.solve(sensor(0.2, cap=int(cap))).gain, rel=1e-5)
    assert tab.locator("#caps").bounding_box()["y"] < 200
    assert tab.inner_text("main").count("Raise cap") == 1


@sm.family(caps={"age": "cap"})
def late_flaw(cap=6):
    """It sends from age 3 on, but for age 8, which the first cap hides."""

    def step(s, action):
        best = "send" if s.age >= 3 and s.age != 8 else "wait"
        return [(0.5, Age(min(s.age + 1, cap)), action != best), (0.5, Age(1), s.age % 3)]

    return sm.build(Age(1), ["wait", "send"], step)


def test_a_failure_comes_first_and_opens_its_own_model_with_its_states_ringed(show):
    solved = sm.solve(late_flaw())
    checks = sm.verify.unichain(solved), sm.verify.threshold(solved, "send")
    tab = show(solved, verdicts=[*checks, sm.verify.monotone_value(solved)])
    cards = tab.locator(".findings li")
    washes = cards.evaluate_all("all => all.map(li => getComputedStyle(li).backgroundColor)")

    assert [text[0] for text in cards.all_inner_texts()] == ["✗", "✗", "✓"]
    assert washes[0] == washes[1] != washes[2]
    cards.nth(0).get_by_role("link", name="at cap = 9").click()
    assert tab.input_value("#model") == "cap = 9" and tab.read(8).startswith("age = 8: wait")
    assert tab.is_ringed(8) and not tab.is_ringed(1)
    cards.nth(1).get_by_role("link").click()
    tab.wait_for_selector(".ytitle:has-text('relative value')")
    assert "counterexample" in tab.legend and "nondecreasing" in tab.inner_text("#finding")


def test_randomised_and_distorted_states_are_marked(show):
    def step(age, send):
        return [(1, 1 if send else min(age + 1, 9), {"age": age, "sent": int(send)})]

    tab = show(sm.solve(sm.build(1, [False, True], step), subject_to={"sent": 0.4}), verdicts=[])
    assert "randomises: False 50%; True 50%" in tab.read(2)
    assert tuple(tab.pixels(*tab.place(2), 1)[1, 1]) == WHITE
    assert "with sent at most 0.4" in tab.inner_text("#answer")

    tab = show(sm.solve(sm.builtin("routing")(cap=10)), verdicts=[])
    assert "differs with larger caps" in tab.read(10, 8) and "differs" not in tab.read(2, 2)
    assert tab.colour(10, 8) != ORANGE
    tab.uncheck("#hatch")
    assert tab.colour(10, 8) == ORANGE


def test_a_system_with_a_shared_state_is_shown_by_component(show):
    channel = sm.Shared(0, lambda good, used: [(0.5, 0), (0.5, 1)])

    def step(s, action, good):
        return [
            (
                1,
                Age(1 if good and action == "send" else min(s.age + 1, 4)),
                s.age + (action == "send"),
            )
        ]

    arm = sm.build(Age(1), ["wait", "send"], step, given=channel)
    tab = show(sm.solve(sm.Coupled([arm] * 2, [sm.Budget(["send"], 1)])), verdicts=[])
    tab.select_option("#show", label="policy of component 1")

    assert tab.input_value("#fixed-2") == "1"  # on a bad channel there is nothing to see
    assert (tab.colour(1, 4), tab.colour(4, 1)) == (ORANGE, BLUE)


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def words(path):
    page = path.read_text(encoding="utf-8")
    return Parsed(page[page.index("<main>") : page.index("</main>")]).text


def test_the_model_is_named_with_every_parameter(tmp_path):
    sm.figures.report(sm.solve(sensor(table=[*range(500)])), tmp_path / "r.html", verdicts=[])
    text = words(tmp_path / "r.html")

    assert text.startswith("sensor") and "None" not in text and "0.5 (default)" in text
    assert "… (open for the rest)" in text and "498, 499]" in text
    assert "The caps do not move it." in text


def test_parameters_that_change_with_the_stage_are_said_to_be_the_firsts(tmp_path):
    for price, opening in ((lambda t: t, "At stage 0: price = 0"), (lambda t: 2, "price = 2")):
        solved = sm.solve([sensor(price=price(t)) for t in range(3)], horizon=3)
        sm.figures.report(solved, tmp_path / "r.html", verdicts=[])

        assert words(tmp_path / "r.html").startswith(f"sensor{opening}")


def test_a_saved_result_keeps_its_models_name_and_parameters(tmp_path):
    sm.save_solution(sm.solve(sensor(table=[7, 8])), tmp_path / "r.npz")
    sm.figures.report(sm.load_solution(tmp_path / "r.npz"), tmp_path / "r.html", verdicts=[])
    text = words(tmp_path / "r.html")

    assert text.startswith("sensortable = [7, 8]") and "0.5 (default)" in text


def lamp(kind):
    def step(lit, action, *shared):
        return [(1, 1 - lit, lit)]

    def light(lit, action, after):
        return [(1, after)]

    if kind == "shared":
        return sm.Coupled([sm.build(0, ["go"], step, given=sm.Shared(0, lambda v, used: [(1, v)]))])
    if kind == "beliefs":
        return sm.build_beliefs(0, ["go"], step, light)
    return getattr(sm, kind)(0, ["go"], step)


@pytest.mark.parametrize("kind", ["build", "ContinuousTime", "beliefs", "shared"])
def test_a_model_without_a_family_has_its_functions_name(tmp_path, kind):
    sm.figures.report(sm.solve(lamp(kind)), tmp_path / "r.html", verdicts=[])
    text = words(tmp_path / "r.html")

    assert text.removeprefix("1 × ").startswith("lamp") and "parameters are not known" in text


def test_a_prism_files_constants_are_named(cli, tmp_path):
    pytest.importorskip("stormpy")
    (tmp_path / "m.prism").write_text(
        "mdp const int N; module m x: [0..N]; [go] true -> (x'=min(x+1,N)); endmodule "
        'rewards "r" true: x; endrewards',
        encoding="utf-8",
    )
    cli("report", tmp_path / "m.prism", "--set", "N=7", "--out", tmp_path / "r.html")

    assert words(tmp_path / "r.html").startswith("m.prismN = 7;")


def test_what_is_uncertain_says_so_at_the_top(tmp_path):
    with pytest.warns(sm.AccuracyWarning):
        stopped = sm.solve(sensor(), method="rvi", max_iterations=2)
    sm.figures.report(stopped, tmp_path / "r.html", verdicts=[])
    low, high = re.search(
        r"not certain.*?between (\S+) and (\S+?)\.[A-Z]", words(tmp_path / "r.html")
    ).groups()

    assert float(low) <= stopped.lower < stopped.upper <= float(high)


def test_proofs_and_formulas_are_shown(cli, tmp_path):
    out, certificate = tmp_path / "r.html", tmp_path / "c.json"
    cli("report", "random-arrivals", "--set", "cap=8", "--out", out)
    assert "✓ proved The Whittle index" in words(out) and "(2*arrival)" in words(out)

    proofs = sm.verify.prove(sensor, "0 < success <= 1", "threshold(send, age)")
    sm.figures.report(sm.solve(sensor()), out, verdicts=[], theorems=proofs)
    assert f"✓ proved {proofs[0].statement}" in words(out) and proofs.lemmas[0] in words(out)

    proofs.save(certificate)
    run = cli("report", "replacement", "--certificate", certificate, "--out", tmp_path / "no.html")
    assert run.exit_code == 2 and not (tmp_path / "no.html").exists()


def test_a_large_report_says_what_it_leaves_out_but_keeps_a_counterexample(
    solution, show, monkeypatch
):
    monkeypatch.setattr("mdp_figures.page.views.MAX_STATES", 20)
    assert "15 of 30 states" in show(solution, verdicts=[]).inner_text("#note")

    where = {"<i>mode</i>": [MODES[1]]}
    verdict = sm.verify.monotone_value(solution, "y", direction="decreasing", where=where)
    assert show(solution, "#finding=0", verdicts=[verdict]).input_value("#fixed-2") == MODES[1]


def test_notebooks_show_models_solutions_and_verdicts_as_text(solution):
    verdict = sm.verify.threshold(solution, MARKUP, "y")
    coupled = sm.Coupled([solution.model] * 500, [sm.Budget([MARKUP], at_most=1)])

    for thing in (solution.model, coupled, solution, verdict):
        shown = Parsed(thing._repr_html_())
        assert "<img src=x" in shown.text
        assert not shown.tags & {"img", "script", "i", "b"}
