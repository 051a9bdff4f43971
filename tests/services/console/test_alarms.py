"""What the console shows and asks when something is wrong, in Chromium against running services."""

import re

from playwright.sync_api import expect

from tests.services.console.steps import confirm, open_tab, press, row, traces
from tests.services.furnace_unit import FURNACE, STEADY, drive_with_stuck_fuel
from tests.services.plants import variant
from tests.support.platform import ok

MARKUP = "<b>C</b>"


def store_in_another_unit(app):
    ok(app.put(variant(app.name, source=FURNACE.replace("unit: degF", f'unit: "{MARKUP}"'))))


def test_a_stuck_mv_shows_its_read_back_and_its_command(page, visit, deploy):
    app = deploy(FURNACE)
    app.mode("control")
    written = drive_with_stuck_fuel(app)
    visit(f"applications/{app.name}", "viewer")
    expect(row(page, "fuel").locator(".value")).to_have_text(f"50.000command {written[-1]:.3f}")
    expect(row(page, "fuel").locator(".status")).to_have_text("Stuck")
    expect(row(page, "air")).not_to_contain_text("command")
    lines = traces(page, "Trend of fuel")
    assert (lines["Value"]["y"], lines["Command"]["y"]) == ([50] * len(written), written)
    assert "Command" not in traces(page, "Trend of air")


def test_an_operator_acknowledges_a_trip_and_returns_the_mv_to_service(page, visit, deploy):
    app = deploy(FURNACE)
    app.mode("control")
    app.cycle(STEADY)
    for _ in range(10):
        assert "fuel" not in app.cycle(STEADY | {"fuel": 0})["moves"]
    visit(f"applications/{app.name}", "viewer")
    expect(row(page, "fuel")).to_contain_text("Out of service")
    expect(page.get_by_role("button", name="Return fuel to service")).to_have_count(0)

    visit(f"applications/{app.name}/events", "operator")
    raised = page.get_by_role("row").filter(has_text=re.compile("Alarm.*fuel is out of service"))
    press(raised, "Acknowledge fuel")
    expect(raised).to_contain_text(re.compile(r"Acknowledged by operator-\d+"))
    page.get_by_label("Unacknowledged alarms").check()
    expect(raised).to_have_count(0)

    open_tab(page, "Operate")
    traces(page, "Trend of air")
    for _ in range(3):
        assert "fuel" not in app.cycle(STEADY | {"fuel": 45})["moves"]
    press(page, "Return fuel to service")
    confirm(page, "Return to service")
    assert abs(app.cycle(STEADY | {"fuel": 45})["moves"]["fuel"] - 45) <= 1
    expect(page.get_by_role("button", name="Return fuel to service")).to_have_count(0)


def test_older_events_are_on_further_pages(page, visit, deploy):
    app = deploy(FURNACE)
    for n in range(100):
        app.change("T", setpoint=141 + n / 10)
    visit(f"applications/{app.name}/events", "viewer")
    lines = page.locator(".events tbody tr")
    expect(lines.first).to_contain_text("setpoint from 150.8 to 150.9")
    press(page, "Older events")
    expect(lines).to_contain_text(["version 1 deployed", "version 1 stored"])
    press(page, "Newer events")
    expect(lines).to_have_count(100)


def test_a_setpoint_outside_the_limits_is_asked_about_again(page, visit, deploy):
    app = deploy(FURNACE)
    app.cycle(STEADY)
    visit(f"applications/{app.name}", "operator")
    dialog = page.get_by_role("dialog")
    press(page, "Edit T")
    page.get_by_label("Setpoint (degF)").fill("350")
    press(dialog, "Review")
    press(dialog, "Confirm")
    expect(dialog.get_by_role("alert")).to_contain_text(re.compile("350.*160"))
    expect(dialog.get_by_role("button", name="Apply anyway")).to_be_disabled()
    assert app.get()["variables"]["T"]["setpoint"] == 150
    page.get_by_label("I have read this, and I mean it").check()
    confirm(page, "Apply anyway")
    assert app.get()["variables"]["T"]["setpoint"] == 350


def test_a_deployment_says_beforehand_what_it_drops_and_the_trend_marks_its_new_unit(page, visit, deploy):
    app = deploy(FURNACE)
    app.mode("control")
    app.change("T", setpoint=152)
    for _ in range(3):
        app.cycle(STEADY)
    store_in_another_unit(app)
    visit(f"applications/{app.name}/file")
    press(page, "Deploy version 2")
    expect(page.get_by_role("dialog")).to_contain_text(re.compile("It will go to standby: .*Will be dropped: T"))
    assert app.get()["version"] == 1
    confirm(page, "Deploy")
    for _ in range(2):
        app.cycle(STEADY | {"T": 66})
    open_tab(page, "Operate")
    chart = page.get_by_role("img", name="Trend of T", exact=True)
    expect(chart.locator(".annotation-text")).to_have_text(f"degF → {MARKUP}")
    expect(row(page, "T").locator(".value")).to_contain_text("66")
    values = "node => node.data.filter(({name}) => name === 'Value').map(({y}) => y)"
    page.wait_for_function(f"() => ({values})(document.querySelector('.chart')).flat().length === 5")
    assert chart.evaluate(values) == [[150] * 3, [66] * 2]
