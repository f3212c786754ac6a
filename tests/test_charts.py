"""Reports' verdicts and charts. The page is tried in headless Chromium, where there is one."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mhe.reports import charts
from mhe.reports.charts import Axis, Panel
from mhe.reports.page import Report
from mhe.reports.verdict import Finding, Verdict

HOSTILE = "</script><img src=x onerror=window.ran=1> $$a^2$$ @x{safe} '\"\\ &lt;"
PLOTS = "Bokeh.documents[0].roots()"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def test_the_gravest_finding_decides_and_comes_first():
    mild, grave = Finding("Mild.", "Try <this>."), Finding("Grave.", grave=True)
    verdicts = [Verdict("This fit", found) for found in ([], [mild], [mild, grave])]
    assert [(v.answer, v.usable) for v in verdicts] == [("yes", True), ("with care", True), ("no", False)]
    assert verdicts[2].headline == "Verdict: this fit should not be used."
    page = verdicts[2].html()
    assert page.index("Grave.") < page.index("Mild.") < page.index("Try &lt;this&gt;.")


@given(st.integers(0, 2**32 - 1), st.integers(20, 500))
def test_thinning_keeps_the_spikes_the_gaps_and_a_sparse_tail(seed, most):
    rng = np.random.default_rng(seed)
    x, y = np.r_[np.linspace(0, 1, 5000), 50, 100], rng.normal(size=5002)
    up, down, gap = rng.choice(5000, 3, replace=False)
    y[[up, down, gap]] = 9, -9, np.nan
    thin = Panel("y").line(x, y, "y").series[0].thinned(most)
    assert len(thin.x) <= most and {x[up], x[down], x[gap], 50, 100} <= set(thin.x)
    np.testing.assert_array_equal(thin.y, y[np.searchsorted(x, thin.x)])


def test_marks_are_joined_across_their_narrowest_gaps(monkeypatch):
    rows = np.isin(np.arange(20), [0, 1, 3, 10, 17, 19])
    assert Panel("y").mark(np.arange(20), rows, "m").marks[0].spans.tolist()[:2] == [[0, 1], [3, 3]]
    monkeypatch.setattr(charts, "MOST_MARKS", 3)
    assert Panel("y").mark(np.arange(20), rows, "m").marks[0].spans.tolist() == [[0, 3], [10, 10], [17, 19]]


@pytest.fixture
def browser():
    """A page, with lists of what it asked for and of its errors."""
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        pytest.skip("there is no Chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program, args=QUIET).new_page(offline=True)
        page.set_default_timeout(120_000)
        asked, errors = [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        yield page, asked, errors


def test_a_long_log_can_be_explored_and_names_stay_text(tmp_path, browser):
    page, asked, errors = browser
    t = np.arange(100_000.0)
    y = np.sin(t / 9000) + np.random.default_rng(0).normal(0, 0.1, len(t))
    y[61_237] = 5
    report = Report(HOSTILE, Verdict("This", [Finding(HOSTILE, HOSTILE)], [HOSTILE]))
    report.chart([Panel(HOSTILE, HOSTILE).dots(t, y, HOSTILE).mark(t, t == 61_237, HOSTILE)], HOSTILE, Axis(HOSTILE))
    runaway = Panel("other").steps(t, t // 50_000, "input").line(t, np.exp(t / 1000), "runaway", leads=False)
    report.chart([runaway], axis=Axis(HOSTILE))
    report.chart(
        [Panel("dated").line([0, 1, 2], [1, np.nan, 2], "line", sd=[1] * 3)],
        axis=Axis("day", [0, 2], ["1 May", "3 May"]),
    )
    path = report.write(tmp_path)
    page.goto(path.as_uri())

    def drawn(plot, column):
        return f"{PLOTS}[{plot}].renderers.find(r => r.data_source.get_column('y')).data_source.get_column('{column}')"

    def place(x, y):
        view = f"Bokeh.index.get_one({PLOTS}[0])"
        return page.evaluate(
            f"(() => {{ const box = {view}.el.getBoundingClientRect(), frame = {view}.frame;"
            f"return [box.x + frame.x_scale.compute({x}), box.y + frame.y_scale.compute({y})] }})()"
        )

    def wait(condition):
        page.wait_for_function(f"() => window.Bokeh?.documents.length && {condition}")

    wait(f"[0, 1, 2].every(i => {drawn('i', 'y')}.length > 1) && Bokeh.documents[0].is_idle")
    values = page.evaluate(drawn(0, "y"))
    assert len(values) < 7000 and max(values) == 5 and min(values) == pytest.approx(y.min())
    assert page.evaluate(f"{PLOTS}[1].y_range.end") < 2
    band = page.evaluate(f"{PLOTS}[2].renderers.find(r => r.glyph.type == 'VArea').data_source.data")
    assert np.subtract(band["high"], band["low"]).tolist() == [0, 4, 0, 0, 4, 0], "a band does not bridge a gap"
    page.get_by_text("input").click()
    wait(f"{PLOTS}[1].y_range.end > 1e40")

    page.mouse.move(*place(61_237, 4.9), steps=3)
    tooltip = page.locator(".bk-tooltip-row-value")
    tooltip.first.wait_for()
    assert [text.strip() for text in tooltip.all_text_contents()] == ["61237", "5", HOSTILE]
    assert page.locator(".bk-tooltip-row-label").first.text_content().startswith(HOSTILE)

    page.mouse.move(*place(30_000, 2))
    page.mouse.down()
    page.mouse.move(*place(32_000, 3), steps=4)
    page.mouse.up()
    wait(f"{drawn(0, 'x')}[0] > 29_000")
    ranges = page.evaluate(f"{PLOTS}.map(plot => [plot.x_range.start, plot.x_range.end])")
    assert ranges[0] == ranges[1] == pytest.approx([30_000, 32_000], abs=300)
    assert ranges[2] == pytest.approx([0, 2], abs=0.1)
    assert page.evaluate(f"{PLOTS}[2].below[0].formatter.doFormat([0, 2], {{loc: 0}})") == ["1 May", "3 May"]
    assert set(np.diff(page.evaluate(drawn(0, "x")))) == {1}, "zoomed in, every reading is there"

    assert page.locator("h1").text_content() == page.locator(".advice").text_content() == HOSTILE
    assert page.evaluate("window.ran") is None and not page.locator("img").count()
    assert not errors and [url for url in asked if not url.startswith("data:")] == [path.as_uri()]
