"""One reader's way through a report in Firefox, which Playwright cannot drive as it is shipped."""

import gc
import io
import shutil
import socket
import time

import pytest
from matplotlib.image import imread

import structmdp as sm

ORANGE = 0xE6, 0x9F, 0x00
ENTER, RIGHT = "\ue007", "\ue014"  # WebDriver's codes
WATCH = """const page = window.wrappedJSObject ?? window;
page.faults = [];
for (const kind of ["error", "unhandledrejection", "securitypolicyviolation"])
  page.addEventListener(kind, (event) => page.faults.push(`${kind}: ${event.message}`));"""


@pytest.fixture
def firefox(request, tmp_path):
    driver = pytest.importorskip("marionette_driver.marionette")
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    if program is None:
        required = request.config.getoption("--require-imports")
        (pytest.fail if required else pytest.skip)("needs Firefox")
    preferences = {
        "browser.download.dir": str(tmp_path),
        "browser.download.folderList": 2,
        "browser.download.alwaysOpenPanel": False,
        "browser.download.viewableInternally.enabledTypes": "",
    }
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    browser = driver.Marionette(
        bin=program, port=port, headless=True, prefs=preferences, gecko_log=str(tmp_path / "log")
    )
    try:
        browser.start_session()
        browser.set_window_rect(width=1100, height=1000)
        yield browser
    finally:
        browser.cleanup()
        browser.instance = None  # its profile is removed now, and not as Python shuts down
        gc.collect()


def eventually(find):
    deadline = time.monotonic() + 60
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def test_a_view_is_found_zoomed_saved_and_opened_again(firefox, tmp_path):
    def part(name):
        return firefox.find_element("id", name)

    def script(text):
        return firefox.execute_script(text, sandbox=None)

    def saved(pattern, ending):
        whole = (path for path in tmp_path.glob(pattern) if path.read_bytes().endswith(ending))
        return next(whole, None)

    def opened(path):
        firefox.navigate(path.as_uri())
        eventually(lambda: part("readout").text)
        script(WATCH)

    states = [(x, y, z) for z in range(2) for x in range(30) for y in range(20)]
    model = sm.build(
        states[0], [*"ab"], lambda s, a: [(1, s, (a == "b") != (s[0] > s[1] + s[2]))], states=states
    )
    sm.figures.report(sm.solve(model, discount=0.5), tmp_path / "r.html", title="A", verdicts=[])
    opened(tmp_path / "r.html")

    part("query").send_keys("24, 3, 1" + ENTER)
    eventually(lambda: part("readout").text.startswith("x0 = 24, x1 = 3, x2 = 1: b"))
    part("frame").send_keys(RIGHT + "++++")
    zoomed = "return document.getElementById('plot').layout.xaxis.range"
    assert script(zoomed) == [23.5, 26.5]
    part("whole").send_keys(ENTER)
    assert script(zoomed) == [-0.5, 29.5] and script("return document.activeElement.id") == "whole"
    firefox.go_back()
    eventually(lambda: script(zoomed) == [23.5, 26.5])

    part("png").click()
    image = imread(eventually(lambda: saved("policy.png", b"IEND\xaeB`\x82")))
    part("copy").click()
    copy = eventually(lambda: saved("A-view.html", b"</html>"))
    assert not script("return faults")
    opened(copy)

    assert part("readout").text.startswith("x0 = 25, x1 = 3, x2 = 1: b")
    assert script(zoomed) == [23.5, 26.5]
    screen = imread(io.BytesIO(firefox.screenshot(part("plot"), format="binary")))
    for pixels in (image, screen):
        assert ((255 * pixels[..., :3]).round() == ORANGE).all(axis=2).mean() > 0.4
