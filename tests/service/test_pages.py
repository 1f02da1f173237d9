"""The pages, in a real browser."""

import json
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from raretail_service.pages.form import _to_document
from tests import starters
from tests.conftest import needs
from tests.servers import Server
from tests.specs import ENDLESS

NAME = '<img src=x onerror="alert(1)"> $\\frac{ & "costs" $'


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    needs(chromium := shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    with Server(tmp_path_factory.mktemp("site")) as server, sync_playwright() as playwright:
        server.token, server.browser = server.add_user("reader"), playwright.chromium.launch(executable_path=chromium)
        expect.set_options(timeout=60_000)
        yield server


@pytest.fixture
def page(site):
    """Signed in. Afterwards, there must have been no console error and no request to anywhere else."""
    opened, trouble = site.browser.new_page(base_url=site.url), []
    opened.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    opened.on("request", lambda request: request.url.startswith(f"{site.url}/") or trouble.append(request.url))
    for event in ("pageerror", "dialog"):
        opened.on(event, lambda what: trouble.append(str(what)))
    opened.goto("/new")
    opened.get_by_label("Token").fill(site.token)
    opened.get_by_role("button", name="Sign in").click()
    expect(opened.get_by_role("heading", name="New job")).to_be_visible()
    yield opened
    opened.close()
    assert trouble == []


def shows_figure(page, name):
    expect(page.get_by_alt_text(name)).to_have_js_property("naturalWidth", 960)


def test_from_the_form_to_the_figure(page):
    page.get_by_label("Name", exact=True).fill(NAME)
    page.get_by_label("Observable").fill("xx")
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#field-observable .error")).to_contain_text("unknown name 'xx'")
    page.get_by_label("Observable").fill("x")
    page.get_by_label("Thresholds").fill("2,5")
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#field-thresholds .error")).to_contain_text("ambiguous")
    page.get_by_label("Thresholds").fill("2, 3.5")
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#state .badge")).to_have_text("succeeded")
    expect(page.get_by_role("heading", level=1)).to_have_text(NAME)
    expect(page.locator("tr.ok")).to_have_count(2)
    page.locator(".audit summary").last.click()
    expect(page.locator(".audit").last.get_by_role("row").first).to_contain_text("independent families")
    for name in ("The tail", "How paths get there"):
        shows_figure(page, name)
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    assert download.value.suggested_filename == "img-src-x-onerror-alert-1-frac-costs-tail.csv"
    before = page.locator("tr.ok").last.inner_text()
    page.get_by_role("button", name="Extend").click()
    expect(page.locator("tr.ok").last).not_to_have_text(before, use_inner_text=True)
    expect(page.locator("#state .badge")).to_have_text("succeeded")
    page.get_by_role("link", name="Edit a copy").click()
    expect(page.get_by_label("Name", exact=True)).to_have_value(NAME)
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#state .badge")).to_have_text("succeeded")
    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_role("link", name=NAME)).to_have_count(2)


@pytest.mark.slow
def test_the_form_asks_for_passage_times_and_levels(page):
    page.get_by_label("Horizon").fill("")
    page.get_by_label("Thresholds").fill("3")
    page.get_by_label("Ask for the mean passage time").check()
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("caption")).to_have_text("Mean time until x > threshold")
    for name in ("Mean passage times", "Return levels", "How paths leave the usual states"):
        shows_figure(page, name)
    page.get_by_role("link", name="Edit a copy").click()
    page.get_by_label("Ask for the mean passage time").uncheck()
    page.get_by_label("Thresholds").fill("")
    page.get_by_label("Or probabilities").fill("1e-2, 1e-3")
    page.get_by_label("Until").fill("x < -0.5")
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("caption")).to_have_text("P(max of x > threshold, until x < -0.5)")
    expect(page.get_by_role("columnheader", name="Shortfall")).to_be_visible()
    shows_figure(page, "Return levels")
    expect(page.locator("tr.ok")).to_have_count(2)


@pytest.mark.slow
def test_a_running_job_updates_and_can_be_shared_and_cancelled(site, page):
    job = site.client(site.token).submit(ENDLESS)
    page.goto(f"/jobs/{job.id}")
    shows_figure(page, "The tail")
    expect(page.locator("tr.ok").first).not_to_have_text(page.locator("tr.ok").first.inner_text(), use_inner_text=True)
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator(".notice").last).to_contain_text("was cancelled")
    page.get_by_role("button", name="Share with the team").click()
    expect(page.locator("#state")).to_contain_text("shared with the team")


def fits(page, width):
    return page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 360])
def test_jobs_are_told_apart_compared_and_swept(site, page, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.get_by_role("link", name="Jobs").click()
    model = {"parameters": {f"spread{width}": 1}, "state": {f"y{width}": {"initial": f"spread{width}*normal()"}}}
    spec = {"name": NAME, "model": model, "thresholds": [3], "seed": 1}
    sweep = site.client(site.token).sweep(spec, f"model.parameters.spread{width}", [0.8, 1.25])
    first, second = (row.job for row in sweep.wait().rows)
    row = page.get_by_role("row").filter(has=page.get_by_label(f"Pick {second.id}"))
    expect(row.locator(".settings")).to_have_text(f"spread{width} = 1.25")  # Without a reload.
    expect(row.locator(".result")).to_contain_text("e-03 at 3")
    for job in (first, second):
        page.get_by_label(f"Pick {job.id}").check()
    assert fits(page, width)
    page.get_by_role("button", name="Compare").click()
    shows_figure(page, "The tails, overlaid")
    expect(page.get_by_role("row", name=f"model.parameters.spread{width} 1.25 0.8")).to_be_visible()
    ratio = site.client(site.token).job(second.id).result().ratio(site.client(site.token).job(first.id).result())
    expect(page.get_by_role("cell", name=f"{ratio.points[0].ratio:.4g}", exact=True)).to_be_visible()
    assert fits(page, width)
    page.locator("th a").first.click()
    expect(page.locator("#model")).to_contain_text(f"spread{width} = 1.25")
    expect(page.get_by_role("columnheader", name="Weight")).to_have_count(0)
    expect(page.locator(".answer strong")).to_contain_text("e-03")
    expect(page.get_by_role("columnheader", name="95% interval")).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("link", name="a report").click()
    assert download.value.path().read_text() == site.client(site.token).job(second.id).result().report
    page.get_by_role("link", name="Its sweep").click()
    shows_figure(page, "The results against the swept value")
    expect(page.locator("tr.ok")).to_have_count(2)
    assert fits(page, width)
    names = site.client(site.token).sweep(spec, "name", [NAME, "plain"]).wait()
    page.goto(f"/sweeps/{names.id}")
    shows_figure(page, "The results against the swept value")
    expect(page.get_by_role("link", name=NAME[:30])).to_be_visible()
    page.goto("/compare?" + "&".join(f"job={row.job.id}" for row in names.rows))
    shows_figure(page, "The tails, overlaid")


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 360])
def test_the_form_previews_before_anything_is_spent(site, page, width):
    page.set_viewport_size({"width": width, "height": 800})
    before = len(list(site.client(site.token).jobs()))
    expect(page.locator(".equations")).to_contain_text("x → ")
    page.get_by_role("link", name="tipping_point").click()
    page.get_by_label("Name", exact=True).fill(NAME)
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#preview polyline")).to_have_count(6)
    expect(page.get_by_label("Name", exact=True)).to_have_value(NAME)
    assert fits(page, width)
    page.get_by_label("Model", exact=True).fill("[state.x]\ninitial = 0\ndrift = -x<b>")
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#field-model .error")).to_contain_text('go in quotes, as in drift = "-x<b>"')
    assert len(list(site.client(site.token).jobs())) == before


def test_the_form_takes_a_key_by_its_whole_name():
    model = '[state.x]\ninitial = "k"\n[model.parameters]\nk = 2'
    assert _to_document({"model": model})["model"] == {"state": {"x": {"initial": "k"}}, "parameters": {"k": 2}}


def test_the_starters_are_the_examples():
    assert starters.FILE.read_text() == starters.starters(), "run python -m tests.starters"


@pytest.mark.slow
@pytest.mark.parametrize("name", json.loads(starters.starters()))
def test_every_starter_has_a_preview(page, name):
    page.get_by_role("link", name=name, exact=True).last.click()
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#preview polyline")).to_have_count(6)


@pytest.mark.slow
def test_every_page_fits_a_phone(site, page):
    job = site.client(site.token).submit({"name": "x" * 200, "model": "gaussian", "thresholds": [3]})
    job.wait()
    page.set_viewport_size({"width": 360, "height": 700})
    for path in ("/", "/new?starter=linear_inverse", f"/jobs/{job.id}", "/docs"):
        page.goto(path)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
    expect(page.get_by_text("POST /v1/jobs/{id}/extend")).to_be_visible()
