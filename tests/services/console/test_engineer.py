"""The engineer's side, in Chromium against running services."""

import math
import random
import re

from playwright.sync_api import expect
from pytest import approx

from tests.services.console.mixer import MIXER, NOMINAL, changed
from tests.services.console.steps import confirm, open_tab, press, row, traces
from tests.services.plants import variant
from tests.support.platform import ok


def test_a_file_is_uploaded_corrected_deployed_and_rolled_back(page, visit, console_up, tmp_path):
    source, app = variant("uploaded", source=MIXER), console_up.app("uploaded")
    (tmp_path / "plant.yaml").write_text(changed(("low: 40", "lwo: 40"), source=source))
    visit("new")
    editor = page.get_by_label("Application file")
    page.get_by_label("File to open").set_input_files(tmp_path / "plant.yaml")
    expect(editor).to_have_value(re.compile("lwo"))
    press(page, "Create")
    press(page, "Line 12")
    expect(page.locator(".marks [data-line='12']")).to_be_visible()
    assert "lwo: 40" in editor.evaluate("area => area.value.slice(area.selectionStart, area.selectionEnd)")
    assert app.send("GET").status_code == 404
    editor.fill(source)
    press(page, "Create")
    expect(row(page, "purity")).to_be_visible()
    app.cycle(NOMINAL)

    open_tab(page, "File and versions")
    expect(editor).to_have_value(source)
    second = changed(("a: {gain: 2,", "a: {gain: 2.5,"), source=source)
    editor.fill(second)
    open_tab(page, "Step responses")
    curve = page.locator("td", has=page.get_by_role("img", name="a to purity"))
    expect(curve).to_have_text("gain 2% per t/h")
    open_tab(page, "File and versions")
    expect(editor).to_have_value(second)  # the edit has been kept
    ok(app.put(source + "# someone else's\n"))
    press(page, "Store as a new version")
    expect(page.get_by_role("alert")).to_contain_text("admin has stored version 2 since you began")
    press(page, "Store as a new version")
    expect(page.locator(".difference tbody tr")).to_have_text("models.mixer.responses.purity.a.gain22.5")
    assert app.get()["version"] == 1
    press(page, "Deploy version 3")
    confirm(page, "Deploy")
    assert app.get()["version"] == 3
    press(page, "Roll back to version 1")
    confirm(page, "Roll back")
    assert app.get()["version"] == 1
    assert app.get("/cycles/0/explanation")["mvs"][0]["reasons"] == ["The application is in standby."]
    assert "did you mean" in app.send("GET", "/controllers/blent/responses").json()["detail"]
    app.remove()


def test_step_responses_follow_the_multipliers_and_the_schedule(page, visit, deploy):
    rich = (
        "  rich:\n    type: transfer_function\n    responses:\n"
        "      flow: {a: {gain: 1, lags: [2]}, b: {gain: 1, lags: [2]}}\n"
        "      purity: {a: {gain: 3, lags: [4]}, b: {gain: -1, lags: [4]}}\n\ncontrollers:"
    )
    schedule = "horizon: 30, schedule: {by: flow, regions: [{above: 12, model: rich}]}"
    app = deploy(changed(("\ncontrollers:", rich), ("horizon: 30", schedule)))
    ok(app.send("PATCH", "/variables/purity", json={"gains": {"a": 1.5}}))
    visit(f"applications/{app.name}", "viewer")
    open_tab(page, "Step responses")
    curve = page.locator("td", has=page.get_by_role("img", name="a to purity"))
    expect(curve).to_have_text("gain 3% per t/hwith a multiplier of 1.5")
    page.get_by_role("combobox").select_option(label="blend, with flow from 12 t/h")
    expect(curve).to_contain_text("gain 4.5")
    assert app.send("GET", "/controllers/blend/responses?region=2").status_code == 404


def test_a_what_if_changes_nothing_until_it_is_applied(page, visit, console_up):
    app = console_up.app("mixer")
    app.reach(0)
    visit("applications/mixer", "operator")
    press(page, "Edit flow")
    page.get_by_label("Setpoint (t/h)").fill("12")
    press(page, "What if…")
    press(page, "Run")
    lines = traces(page, "What if, b")
    assert (lines["Unchanged"]["y"][-1], lines["Proposed"]["y"][-1]) == approx((2, 4), abs=0.01)
    assert app.get()["variables"]["flow"]["setpoint"] == 10
    press(page, "Apply to the plant…")
    confirm(page)
    assert app.get()["variables"]["flow"]["setpoint"] == 12
    app.change("flow", setpoint=None)


def test_a_model_is_identified_from_uploaded_data_and_registered(page, visit, console_up, tmp_path):
    noise, lines, y, pole = random.Random(1), ["time,steam,temperature"], 0.0, math.exp(-1 / 5)
    for k in range(300):
        u = (k // 25) % 2
        lines.append(f"{k},{u},{80 + y + noise.gauss(0, 0.02)}")
        y = pole * y + 3 * (1 - pole) * u
    (tmp_path / "steps.csv").write_text("\n".join(lines))
    visit("models")
    page.get_by_label("Upload a data file").set_input_files(tmp_path / "steps.csv")
    expect(page.locator("#toast")).to_have_text("steps.csv is uploaded.")
    page.get_by_label("Inputs").fill("steam")
    page.get_by_label("Outputs").fill("temperature")
    page.get_by_label("Method").select_option("low-order")
    press(page, "Identify")
    gain = page.get_by_role("row").filter(has_text="steam → temperature").get_by_role("cell").first
    assert float(gain.inner_text()) == approx(3, abs=0.05)
    fit = traces(page, "Fit of temperature")
    assert fit["Model"]["y"] == approx(fit["Measured"]["y"], abs=0.15)
    page.get_by_label("Model name").fill("heater")
    press(page, "Register")
    expect(page.locator("section", has_text="Registered models")).to_contain_text("heater")
    assert ok(console_up.http.get("/api/v1/models/heater"))[0]["origin"]["kind"] == "identify"
    press(page, "Start an application from it")
    expect(page.get_by_label("Application file")).to_have_value(re.compile("controllers:"))


def test_performance_shows_drift_and_time_at_limits(page, visit, deploy):
    app = deploy()
    for k in range(40):  # the flow creeps up although nothing moves; b stands on its low limit throughout
        app.cycle(NOMINAL | {"b": 0.0, "flow": 10 + 0.05 * k, "purity": 70.0 if k >= 30 else 50.0})
    statistics = app.get("/statistics", cycles=20)
    assert (statistics["modes"], statistics["tags"]["purity"]["beyond"]) == ({"standby": 1}, 0.5)
    visit(f"applications/{app.name}/performance", "viewer")
    expect(page.locator("section", has_text="Prediction error").get_by_role("row").nth(1)).to_have_text(
        re.compile("flow.*t/h.*Drifting")
    )
    limits = page.locator("section", has_text="Time at limits").get_by_role("row")
    expect(limits).to_contain_text([re.compile("^bMV100 %"), re.compile("^purityCV.25 %25 %")])


def test_the_simulated_plant_is_disturbed_and_given_a_fault(page, visit, deploy):
    app = deploy(link="{type: simulator, speed: 120}")
    visit(f"applications/{app.name}/simulator")
    page.get_by_label("New value").fill("1.5")
    press(page, "Set")
    confirm(page)
    expect(page.get_by_role("row").filter(has_text="leak")).to_contain_text("1.5 t/h")
    page.get_by_label("Signal").select_option("purity")
    press(page, "Give the fault")
    confirm(page)
    expect(page.get_by_role("region", name="Alarms")).to_contain_text("purity has a bad reading")
    press(page, "Clear the fault of purity")
    confirm(page)
    assert app.get("/simulator")["faults"] == {}
