"""The operator's side, in Chromium against running services."""

import json
import re

from playwright.sync_api import expect
from pytest import approx

from benchmarks.plants import generated_plant
from tests.services.console.mixer import NOMINAL, changed
from tests.services.console.steps import confirm, open_tab, press, row, traces
from tests.services.plants import AT_REST, BLENDER

MARKUP = "<img src=x onerror=alert(1)>"


def test_the_printed_link_signs_in_to_the_overview(page, console_up, deploy):
    app = deploy()
    app.cycle(NOMINAL)
    app.mode("control")
    for _ in range(3):
        app.cycle(NOMINAL | {"purity": 70.0})
    (link,) = re.findall(r"http\S+#token=\S+", console_up.output())
    page.goto(link)
    line = page.get_by_role("row").filter(has_text=app.name)
    for words in ("Control", "1 alarm", "purity is above its high limit, 65 %", "75 %"):
        expect(line).to_contain_text(words)
    assert page.url == f"{console_up.address}/"

    press(page, "Sign out")
    expect(line).to_have_count(0)
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_have_text("That token was refused.")
    page.get_by_label("Token").fill(console_up.token)
    page.keyboard.press("Enter")
    expect(line).to_be_visible()


def test_an_operator_changes_things_only_by_confirming(page, visit, deploy):
    app = deploy(changed(("high: 65,", "high: 65, lab: {delay: 0},")))
    app.cycle(NOMINAL)
    visit(f"applications/{app.name}", "operator")
    dialog = page.get_by_role("dialog")
    press(page, "Control")
    page.keyboard.press("Enter")  # the focus is on Cancel
    expect(dialog).to_have_count(0)
    assert app.get()["requested_mode"] == "standby"
    press(page, "Control")
    confirm(page, "Request control")
    expect(page.locator(".mode")).to_contain_text("control requested")

    page.keyboard.press("/")
    page.keyboard.type("flo")
    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    page.keyboard.type("11.5")
    page.keyboard.press("Enter")
    expect(dialog.get_by_role("row").last).to_have_text("Setpoint10 t/h11.5 t/h")
    assert app.get()["variables"]["flow"]["setpoint"] == 10
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    expect(row(page, "flow")).to_contain_text("11.5")
    expect(row(page, "flow")).to_be_focused()
    page.get_by_label("Find a tag").clear()

    press(page, "Edit a")
    page.get_by_label("Low limit (t/h)").fill("7.5")
    page.get_by_label("High limit (t/h)").fill("6")
    press(dialog, "Review")
    expect(dialog.get_by_role("alert")).to_contain_text("7.5")
    page.get_by_label("Low limit (t/h)").fill("1")
    app.change("a", high=7)  # someone else gets in first
    press(dialog, "Review")
    press(dialog, "Confirm")
    expect(dialog.get_by_role("alert")).to_contain_text("changed")
    page.keyboard.press("Escape")
    assert [app.get()["variables"]["a"][side] for side in ("low", "high")] == [0, 7]

    press(page, "Edit b")
    page.get_by_label("On: the controller may move it").uncheck()
    press(dialog, "Review")
    confirm(page)
    expect(row(page, "b")).to_contain_text("Off")
    press(page, "Lab result for purity")
    page.get_by_label("Result (%)").fill("52.5")
    page.get_by_label("Age of the sample (min)").fill("1")
    press(dialog, "Review")
    confirm(page)
    assert list(app.cycle(NOMINAL)["moves"]) == ["a"]
    open_tab(page, "Audit trail")
    expect(page.get_by_role("row").nth(1)).to_contain_text(re.compile(r"operator-\d+variablepurity.*value: 52.5 %"))


def test_trends_run_into_the_plan_and_lead_to_the_explanation(page, visit, deploy):
    unit = "<b>%{x}</b>"
    app = deploy(changed(("a: {unit: t/h,", f'a: {{unit: "{unit}", description: "{MARKUP}",')))
    app.mode("control")
    first = app.cycle(NOMINAL)["moves"]
    app.change("flow", setpoint=20)
    second = app.cycle(NOMINAL | first)["moves"]
    visit(f"applications/{app.name}", "viewer")
    lines = traces(page, "Trend of a")
    assert lines["Value"] == {"x": [0, 1], "y": [first["a"], second["a"]]}
    assert (lines["Plan"]["x"][0], lines["Plan"]["y"]) == (
        1,
        app.get("/cycles/1")["controllers"]["blend"]["plan"]["mvs"]["a"],
    )
    assert (lines["High limit"]["y"], lines["Target"]["y"]) == ([8] * 4, approx([8] * 4))
    assert traces(page, "Trend of flow")["Setpoint"]["y"] == [NOMINAL["flow"], 20, 20, 20]
    expect(row(page, "a").locator("small")).to_have_text(MARKUP)
    expect(row(page, "flow")).to_contain_text("Setpoint given up")
    expect(page.get_by_role("button", name=re.compile("Edit|Standby"))).to_have_count(0)

    area = page.get_by_role("img", name="Trend of a").locator(".nsewdrag").bounding_box()
    page.mouse.move(area["x"] + 2, area["y"] + 20)
    expect(page.locator(".hoverlayer", has_text=unit)).to_have_count(1)
    page.mouse.click(area["x"] + 2, area["y"] + 20)
    expect(page.locator(".lead")).to_contain_text("Cycle 0")
    expect(page.locator("main")).to_contain_text(f"Raising the high limit of a would lower the cost by 2 per {unit}.")
    press(page, "Later")
    expect(page.locator("section", has_text="What was given up")).to_contain_text("below its setpoint (rank 2)")
    expect(page.locator("main img, main b")).to_have_count(0)


def test_the_diagram_shows_the_exchanges_and_a_controller_is_switched_off(page, visit, deploy):
    app = deploy(BLENDER)
    app.mode("control")
    app.cycle(AT_REST)
    visit(f"applications/{app.name}/controllers", "operator")
    expect(page.locator(".diagram .name")).to_have_text(["inventory", "quality"])
    expect(page.locator(".diagram .label")).to_contain_text(["cold, level", "hot"])
    expect(page.get_by_role("row").filter(has_text="inventory → quality")).to_contain_text("forecast")
    press(page, "Switch off quality")
    confirm(page, "Switch off")
    assert list(app.cycle(AT_REST)["moves"]) == ["cold"]
    expect(page.locator(".controller.off")).to_contain_text("quality")


def test_a_drop_to_standby_is_an_alarm_with_its_cause(page, visit, deploy):
    app = deploy(changed(("setpoint: 10,", "setpoint: 10, critical: true,")))
    app.mode("control")
    app.cycle(NOMINAL | {"flow": None})
    visit(f"applications/{app.name}", "viewer")
    expect(page.locator(".mode")).to_have_text("Standby")
    expect(page.locator(".alarms .first .alarm").first).to_contain_text("no good reading of the critical tag flow")


def test_stale_data_and_a_lost_connection_are_marked(page, visit, deploy):
    app = deploy(changed(("sample_time: 1", "sample_time: 1 s")))
    app.cycle(NOMINAL)
    visit(f"applications/{app.name}", "operator")
    value = row(page, "flow").locator(".value")
    expect(page.locator(".health")).to_contain_text("Stale: no cycle for")
    expect(value).to_have_css("text-decoration-line", "line-through")

    visit("applications/mixer", "operator")
    expect(page.get_by_role("heading", name="mixer")).to_be_visible()
    expect(value).to_have_css("text-decoration-line", "none")
    page.context.set_offline(True)
    expect(page.locator("#connection")).to_contain_text("No update since")
    expect(value).to_have_css("text-decoration-line", "line-through")
    press(page, "Standby")
    press(page, "Request standby")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("The server does not answer")
    page.keyboard.press("Escape")
    page.context.set_offline(False)
    expect(page.locator("#connection")).to_be_hidden()
    expect(value).to_have_css("text-decoration-line", "none")

    held = []  # a connection that goes silent gives no error
    page.route("**/health", lambda route: held.append(route))
    expect(page.locator("#connection")).to_be_visible()
    page.unroute_all(behavior="ignoreErrors")


def test_300_tags_can_be_searched_and_fit_the_screen(page, visit, console_up):
    plant = generated_plant(100, 200) | {"link": {"type": "rest"}}
    plant["controllers"]["main"] |= {"horizon": 20, "control_horizon": 1, "terminal": "none"}  # quick to build
    app = console_up.deploy("generated", json.dumps(plant))
    app.cycle(dict.fromkeys([*plant["mvs"], *plant["cvs"]], 0.0) | {"y151": 1.5, "y77": None})
    visit("applications/generated")
    shown = page.locator("tr[data-tag]:visible")
    expect(shown).to_have_count(300)
    for width, height in ((1366, 768), (1920, 1080)):
        page.set_viewport_size({"width": width, "height": height})
        assert page.locator(".scroll, .view").evaluate_all("all => all.every(n => n.scrollWidth <= n.clientWidth)")
        assert page.locator(".view").evaluate("node => node.scrollHeight <= node.clientHeight")
    page.get_by_label("Abnormal or at a limit").check()
    expect(shown).to_contain_text([re.compile("y77.*Bad"), re.compile("y151.*Above high")])
    expect(shown).to_have_count(2)
    page.get_by_label("Abnormal or at a limit").uncheck()
    page.get_by_label("Find a tag").fill("u9")
    expect(shown).to_have_count(11)
    for key in ("ArrowDown", "End", "Space"):
        page.keyboard.press(key)
    assert traces(page, "Trend of u99")["Value"]["y"] == [0]
    app.remove()
