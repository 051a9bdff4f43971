"""One platform and one browser for all the console's tests."""

import itertools
import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.services.console.mixer import MIXER
from tests.services.plants import variant
from tests.support.needs import need_program
from tests.support.platform import Up

_numbers = itertools.count()
_NOTE_VIOLATIONS = """document.addEventListener("securitypolicyviolation",
    (event) => window.noteViolation(`${event.effectiveDirective} ${event.sourceFile.split("/").at(-1)}`))"""
_PLOTLYS_MAP_STYLES = "style-src-elem plotly.min.js"  # which the console does not use


@pytest.fixture(scope="package")
def console_up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    (folder / "mixer.yaml").write_text(MIXER)
    with Up(folder, "mixer.yaml", job_nice=0) as running:
        yield running
    assert "Traceback" not in running.output()


@pytest.fixture
def deploy(console_up):
    """Deploys a file under a new name, by default on a `rest` link, so that the test runs the cycles."""
    apps = []

    def deploy(source=MIXER, link="{type: rest}"):
        name = f"unit-{next(_numbers)}"
        apps.append(console_up.deploy(name, variant(name, link, source)))
        return apps[-1]

    yield deploy
    for app in apps:
        app.remove()


@pytest.fixture(scope="package")
def browser():
    chromium = need_program("chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def page(browser, console_up):
    """Fails the test on a script error, a breach of the page's policy or a request that is not to the public API."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.set_default_timeout(60_000)
    errors, violations, requested = [], set(), set()
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("request", lambda request: requested.add(request.url))
    page.expose_function("noteViolation", lambda violation: violations.add(violation))
    page.add_init_script(_NOTE_VIOLATIONS)
    yield page
    page.context.close()
    assert errors == []
    assert violations <= {_PLOTLYS_MAP_STYLES}
    own = re.compile(re.escape(console_up.address) + "/($|static/|api/v1/)")
    assert [url for url in requested if not own.match(url)] == []


@pytest.fixture
def visit(page, console_up):
    """Signs in with a new token of a role, and opens a page."""

    def visit(place, role="engineer"):
        token = console_up.new_token(f"{role}-{next(_numbers)}", role)
        page.goto(f"{console_up.address}/#token={token}")
        expect(page.locator("#who")).to_contain_text(role)
        page.goto(f"{console_up.address}/#/{place}")

    return visit
