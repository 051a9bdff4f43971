"""What a person does in the console."""

from playwright.sync_api import expect


def press(place, name):
    place.get_by_role("button", name=name, exact=True).click()


def confirm(page, verb="Confirm"):
    press(page.get_by_role("dialog"), verb)
    expect(page.get_by_role("dialog")).to_have_count(0)


def open_tab(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


def row(page, tag):
    return page.locator(f'tr[data-tag="{tag}"]')


def traces(page, label) -> dict:
    """The lines of a chart by name, once it is drawn."""
    chart = page.get_by_role("img", name=label, exact=True)
    expect(chart.locator(".scatterlayer .trace").first).to_be_attached()
    return chart.evaluate("node => Object.fromEntries(node.data.map(({name, x, y}) => [name, {x, y}]))")
