import json
import os
import re
import shutil
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from jaxvol.market.clean.american import exercise_premium
from jaxvol.numerics.black import black_price
from jaxvol.service.store import CalibrationJob, JobStore

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect

DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    document.querySelector("#drop").dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
}"""
WAIT = {"timeout": 300_000}
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("the page is tested in Chromium, and there is none on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, server):
    page = browser.new_page(viewport={"width": 1400, "height": 900})
    page.set_default_timeout(WAIT["timeout"])
    faults = []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    page.goto(server.url)
    yield page
    page.close()
    assert faults == []


def unlock(page, token):
    page.fill("#token", token)
    page.click("text=Unlock")


def test_drop_a_chain_choose_a_model_and_see_the_report(page, server, chain, tmp_path):
    unlock(page, "wrong")
    expect(page.locator("#error")).to_contain_text("not this service's token", **WAIT)
    unlock(page, server.token)
    page.select_option("#model", "black-scholes")

    page.set_input_files(
        "[name=chain]", {"name": "bad.csv", "mimeType": "text/csv", "buffer": b"<i>a</i>,b\n1,2"}
    )
    page.click("#calibrate")
    expect(page.locator("#error")).to_contain_text("(its headers: '<i>a</i>'", **WAIT)
    expect(page.locator("#error")).to_be_in_viewport()
    page.screenshot(path=tmp_path / "error.png")

    page.evaluate(DROP, ["<img src=x>.csv", chain.decode()])
    page.click("summary:text('Which quotes to keep')")
    expect(page.get_by_text("Longest maturity to keep, in days.")).to_be_visible()
    page.fill("[name=max_days]", "400")
    page.click("#calibrate")
    report = page.frame_locator("#report")
    expect(report.locator("h1")).to_contain_text("black-scholes", ignore_case=True, **WAIT)
    assert report.locator("img").first.evaluate("image => image.decode().then(() => image.naturalWidth)") > 0
    expect(page.locator("#jobs li.shown")).to_contain_text("<img src=x>.csv")
    page.screenshot(path=tmp_path / "report.png")

    report.locator("nav a").last.click()
    expect(report.locator("h1")).to_contain_text("black-scholes", ignore_case=True)
    with page.expect_download() as download:
        page.click("#save-fit")
    fit = json.loads(download.value.path().read_text())
    assert fit["model"]["model"] == "black-scholes"
    assert max(expiry["maturity"] for expiry in fit["data"]["expiries"]) <= 400 / 365

    page.select_option("#model", "")
    page.click("summary:text('An earlier fit')")
    page.set_input_files("[name=prior]", download.value.path())
    with page.expect_response(lambda response: response.request.method == "POST") as exchange:
        page.click("#calibrate")
    assert server.wait(exchange.value.json()["id"])["fit"]["settings"]["prior"] == fit["model"]
    page.select_option("#parts", "+events")
    expect(page.locator("[name=events]")).to_be_visible()
    page.screenshot(path=tmp_path / "prior.png")


def test_a_job_can_be_cancelled_and_removed_from_the_page(page, server, chain, long_job):
    job_id = server.submit(chain, **long_job)
    unlock(page, server.token)
    page.click("#jobs .cancel")
    expect(page.locator("#jobs li").first).to_contain_text("cancelled", **WAIT)
    assert server.job(job_id)["cancelled"]
    page.once("dialog", lambda dialog: dialog.accept())
    page.locator("#jobs .remove").first.click()
    server.until(lambda: "no such job" in server.job(job_id).get("detail", ""))


def test_a_page_of_another_origin_cannot_submit_a_job(page, server, chain):
    """To a browser, localhost and 127.0.0.1 are different origins."""
    page.goto(server.url.replace("127.0.0.1", "localhost") + "/health")
    script = """([url, text]) => {
        const body = new FormData();
        body.append("chain", new File([text], "chain.csv"));
        return fetch(url, {method: "POST", body, mode: "no-cors"}).then(() => null, () => null);
    }"""
    with page.expect_response("**/v1/calibrations") as exchange:
        page.evaluate(script, [f"{server.url}/v1/calibrations", chain.decode()])
    assert exchange.value.status == 403


def choose(page, content, name="chain.csv", field="chain"):
    page.set_input_files(
        f"[type=file][name={field}]", {"name": name, "mimeType": "text/csv", "buffer": content}
    )


def calibrate(page):
    """The answer to the page's request for a job."""
    with page.expect_response(lambda response: response.request.method == "POST") as exchange:
        page.click("#calibrate")
    return exchange.value.json()


def report_of(page):
    expect(page.locator("#report")).to_be_visible(**WAIT)
    return page.frame_locator("#report")


@pytest.fixture
def form(page, server):
    unlock(page, server.token)
    page.select_option("#model", "black-scholes")
    return page


def test_an_option_left_from_another_file_is_shown_and_warned_of(form, chain, tmp_path):
    choose(form, chain, "other.csv")
    form.click("summary:text('Facts')")
    form.fill("[name=spot]", "4522")
    form.click("summary:text('Facts')")
    expect(form.locator("#given")).to_contain_text("spot: 4522")
    choose(form, chain)
    expect(form.locator("[name=spot]")).to_be_visible()
    calibrate(form)
    report = report_of(form)
    expect(report.locator(".warnings")).to_contain_text("4522 as given, but the file's 'spot' is 5000")
    expect(report.locator(".warnings")).to_be_in_viewport()
    expect(report.locator("#reading-options")).to_contain_text("spot4522")
    form.screenshot(path=tmp_path / "override.png")

    form.get_by_label("Clear spot").click()
    expect(form.locator("[name=spot]")).to_have_value("")
    for name, content, words in (
        ("fit.json", b'{"format": 1, "model": {}}', "saved fit"),
        ("a.png", b"\x89PNG", "picture"),
    ):
        choose(form, content, name)
        calibrate(form)
        expect(form.locator("#error")).to_contain_text(f"{name} is a {words}")
        expect(form.locator("#report")).to_be_hidden()
        expect(form.locator("#downloads")).to_be_hidden()


def test_an_edited_file_is_asked_for_again(form, chain, tmp_path):
    (path := tmp_path / "edited.csv").write_bytes(chain.replace(b"expiry", b"when", 1)[:45])
    form.set_input_files("[name=chain]", path)
    assert "detail" in calibrate(form)
    path.write_bytes(chain)
    os.utime(path, (2e9, 2e9))
    form.click("#calibrate")
    expect(form.locator("#error")).to_contain_text("edited.csv has changed", **WAIT)
    form.set_input_files("[name=chain]", path)
    assert "id" in calibrate(form)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1400, 900), (375, 667)])
def test_a_remedy_typed_as_the_message_spells_it(form, root, size, tmp_path):
    form.set_viewport_size({"width": size[0], "height": size[1]})
    choose(form, (root / "tests/market/cases/opcoes_xyzw11_03_03.csv").read_bytes())
    assert "columns='last_trade=Data/Hora'" in calibrate(form)["detail"]
    expect(form.locator("[name=date]")).to_be_focused()
    for shown in ("#error", "[name=date]"):
        expect(form.locator(shown)).to_be_in_viewport()
    form.screenshot(path=tmp_path / "refusal.png")
    form.keyboard.type("date='2025-03-03'")
    form.click("#edit-columns")
    expect(form.locator("[name=columns]")).to_be_focused()
    form.fill("[name=columns]", f"'{form.input_value('[name=columns]')},last_trade=Data/Hora'")
    assert "id" in calibrate(form)
    expect(report_of(form).locator("h1")).to_be_in_viewport()
    form.screenshot(path=tmp_path / "result.png")
    result, jobs = (form.locator(part).bounding_box() for part in ("#report", "#jobs"))
    assert result["x"] > jobs["x"] + jobs["width"] or result["y"] < jobs["y"]
    assert form.evaluate("document.documentElement.scrollWidth") <= size[0]


@pytest.mark.slow
def test_dividends_can_be_uploaded_and_a_stock_read_as_european_is_a_warning(form, server, root):
    cases = root / "tests/market/cases/dividends"
    form.set_input_files("[name=chain]", cases / "chain.csv")
    form.click("summary:text('Facts')")
    form.fill("[type=text][name=dividends]", "typed first")
    form.set_input_files("[type=file][name=dividends]", cases / "dividends.csv")
    expect(form.locator("#given")).to_have_text("dividends: dividends.csv×")
    assert server.wait(calibrate(form)["id"])["fit"]["data"]["dividends"]

    choose(form, american_quotes())
    form.get_by_label("Clear dividends").click()
    calibrate(form)
    warnings = report_of(form).locator(".warnings")
    expect(warnings).to_contain_text("look American")
    expect(warnings).to_be_in_viewport()


def american_quotes():
    strike, years, is_call = (
        x.ravel() for x in np.meshgrid(np.arange(70, 131, 5.0), [0.5, 1, 1.5], [True, False])
    )
    forward, flat = 100 * np.exp(0.06 * years), np.ones(len(strike))
    price = black_price(forward, strike, years, 0.3, is_call) * np.exp(-0.06 * years)
    price += exercise_premium(100.0, forward, strike, years, 0.06 * flat, 0.3 * flat, is_call)
    quotes = {
        "spot": 100,
        "strike": strike,
        "years": years,
        "is_call": is_call,
        "bid": price - 0.02,
        "ask": price + 0.02,
    }
    return pd.DataFrame(quotes).to_csv(index=False).encode()


@pytest.mark.slow
def test_events_by_date_and_a_prior_s_model_with_them(form, server, chain, tmp_path):
    choose(form, chain)
    form.select_option("#parts", "+events")
    form.fill("[name=events]", "2025-10-01, 2025-07-01")
    form.click("summary:text('Fitting')")
    form.fill("[name=fixed]", '{"move[0]": 0.03}')
    calibrate(form)
    report = report_of(form)
    expect(report.locator(".card", has_text="2025-10-01")).to_contain_text("Implied move3.00%")
    expect(report.locator(".card", has_text="2025-07-01")).to_be_in_viewport()
    expect(report.locator("#parameters tr", has_text="move[0]")).to_contain_text("move[0] (2025-10-01)0.03")
    form.screenshot(path=tmp_path / "events.png")

    with form.expect_download() as download:
        form.click("#save-fit")
    form.select_option("#model", "")
    form.get_by_label("Clear fixed").click()
    choose(form, download.value.path().read_bytes(), "prior.json", "prior")
    assert server.wait(calibrate(form)["id"])["fit"]["model"]["model"] == "black-scholes+events"
    form.get_by_label("Clear prior").click()
    job = server.job(calibrate(form)["id"])
    server.client.delete(f"/v1/calibrations/{job['id']}")
    assert job["model"] == "heston+events"

    form.select_option("#model", "black-scholes")
    form.select_option("#parts", "+clock")
    calibrate(form)
    report = report_of(form)
    expect(report.locator("#data")).to_contain_text("is held at 1")
    expect(report.locator(".warnings", has_text="clock")).to_have_count(0)


@pytest.mark.slow
def test_older_jobs_and_a_restart_during_a_fit(page, start_server, chain, tmp_path):
    with closing(JobStore(tmp_path / "store")) as store:
        for number in range(21):
            job_id = store.add(CalibrationJob("heston", f"day{number}.csv", b"", {}, {}))
            fit = {"quotes": {}, "metrics": {"iv_rmse": (number + 1) / 1000}}
            store.finish(job_id, **({"error": "It went wrong."} if number == 19 else {"fit": fit}))
    first = start_server(tmp_path / "store")
    page.goto(first.url)
    rows = page.locator("#jobs li")
    expect(rows).to_have_count(20, **WAIT)
    expect(rows.nth(1)).to_contain_text("It went wrong.")
    page.click("#older")
    expect(rows).to_have_count(1)
    expect(rows).to_contain_text(re.compile(r"day0\.csv.*RMSE 0\.100.*\d:\d\d"))
    page.click("#newer")
    expect(rows).to_have_count(20)
    page.screenshot(path=tmp_path / "jobs.png")

    choose(page, chain)
    page.select_option("#model", "black-scholes")
    calibrate(page)
    first.process.kill()
    expect(page.locator("#status")).to_contain_text("will be picked up", **WAIT)
    start_server(tmp_path / "store", None, "--port", first.url.rpartition(":")[2])
    expect(report_of(page).locator("h1")).to_contain_text("black-scholes")
    expect(rows.first).to_contain_text("RMSE")
    expect(page.locator("#refusal")).to_be_hidden()
    page.reload()
    expect(report_of(page).locator("h1")).to_contain_text("black-scholes")
