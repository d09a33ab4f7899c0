import dataclasses
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxvol
from jaxvol.report import tables
from jaxvol.report.page import render

MARKUP = "<img src=x><b>$x^$&amp;{{ 1 }}"
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def without_images(page):
    return re.sub(r"base64,[^\"]*", "", page)


def test_a_loaded_fit_gives_the_same_page_in_any_thread(make_fit, tmp_path):
    fit = make_fit(expiries=1, warnings=["kappa is on its bound."])
    fit.save(tmp_path / "fit.json")
    with ThreadPoolExecutor(2) as pool:
        page, loaded = pool.map(render, [[fit], [jaxvol.Fit.load(tmp_path / "fit.json")]])
    assert without_images(page) == without_images(loaded)
    assert page.count("<img") == 7
    for text in ("kappa is on its bound.", "A note.", "zero bid", "1.0000", "16.6667", "0.012"):
        assert text in without_images(page)


def test_a_fit_without_quotes_says_so(make_fit):
    page = render([jaxvol.Fit.from_dict(make_fit().to_dict())])
    assert "without its quotes" in page and page.count("<img") == 1


def test_one_exactly_fitted_quote_with_no_spread_and_no_history(make_fit):
    page = render([make_fit(expiries=1, strikes=1, error=0.0, spread=np.nan, history=[])])
    assert page.count("<img") == 7 and "bid to ask" not in page
    assert not re.search(r"\b(nan|None)\b", without_images(page))


def test_fits_of_different_chains_are_refused(make_fit):
    for other in (make_fit(expiries=3), make_fit(quotes=make_fit().quotes.assign(price=1.0))):
        with pytest.raises(jaxvol.InputError, match="different quotes"):
            render([make_fit(), other])


def test_compared_parameters_share_a_row_only_with_the_same_meaning(make_fit):
    header, rows = tables.parameters(
        [make_fit(name) for name in ("heston", "double-heston", "black-scholes")]
    )
    filled = [(name, [bool(cell) for cell in cells]) for name, *cells in rows]
    assert header[1:] == ["heston", "double-heston", "black-scholes"]
    assert filled[:2] == [("v0, v0[0]", [True, True, False]), ("v0[1]", [False, True, False])]
    assert filled[-1] == ("sigma", [False, False, True])
    assert tables.labels([make_fit(), make_fit()]) == ["heston #1", "heston #2"]


def test_notebook_display_is_an_escaped_fragment(make_fit):
    fit = make_fit(warnings=[MARKUP])
    fit.data["source"] = MARKUP
    fragment = fit._repr_html_()
    assert "16.6667" in fragment and fragment.count("&lt;img src=x&gt;") == 2
    assert not any(tag in fragment for tag in ("<img", "<style", "<html"))


@pytest.mark.slow
def test_in_a_browser_with_fifty_expiries_and_the_largest_model(make_fit, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("no Chromium on PATH")
    fits = [make_fit(name, expiries=50, warnings=[MARKUP]) for name in ("heston", "mrsndh")]
    for fit in fits:
        fit.data.update(source=MARKUP + "x" * 80, notes=[MARKUP])
        fit.quotes["expiry"] = fit.errors["expiry"][0]["expiry"] = MARKUP
    (path := tmp_path / "fit.html").write_text(render(fits), encoding="utf-8")

    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page()
        requests, messages = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))
        page.goto(path.as_uri(), timeout=120_000)
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()] and not messages
        assert MARKUP in page.title() and MARKUP in page.inner_text("h1")
        assert page.locator("#smiles img").count() == 50 and page.locator("img").count() == 59
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert "theta_vol[1][1]" in page.inner_text("#parameters")
        page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("Math.min(...[...document.images].map(image => image.width))") >= 260


def test_write_report_names_swapped_arguments_and_another_format(make_fit, tmp_path):
    with pytest.raises(jaxvol.InputError, match="fits come first"):
        jaxvol.write_report(tmp_path / "fit.html", make_fit())
    with pytest.raises(jaxvol.InputError, match=r"Name a \.html file"):
        jaxvol.write_report(make_fit(), tmp_path / "fit.pdf")
    assert not list(tmp_path.iterdir())


def test_an_undated_expiry_s_title_says_its_days_once():
    assert tables.expiry_title("16d", 16 / 365) == ["16 days"]
    assert tables.expiry_title("2025-06-20 AM", 16 / 365) == ["2025-06-20 AM", "16 days"]


def test_moves_keep_the_numbers_that_they_were_given_and_show_their_dates(make_fit):
    plain = make_fit()
    model = jaxvol.WithEvents(model=plain.model, times=[0.02, 0.05, 0.2], move=[0.01, 0.02, 0.03])
    events = ["2025-08-16", "2025-01-01", 0.05, "2025-06-11T08:30:00"]  # the second has passed
    settings, data = plain.settings | {"events": events}, plain.data | {"date": "2025-06-04"}
    fit = dataclasses.replace(plain, model=model, settings=settings, data=data)
    assert [row[:2] for row in tables.parameters([fit]).rows[-3:]] == [
        ["move[3] (2025-06-11 08:30)", "0.01"],
        ["move[2] (in 18.2 days)", "0.02"],
        ["move[0] (2025-08-16)", "0.03"],
    ]
    assert ["Implied move, 2025-08-16", "3.00%", "-"] in tables.metrics([fit, plain]).rows
    assert jaxvol.compare_fits([fit])["move[0]"].item() == 0.03


def test_a_doubt_about_the_chain_is_one_warning_and_no_note(make_fit):
    fits = [make_fit(name, warnings=["A doubt.", "Its own."]) for name in ("heston", "bates")]
    for fit in fits:
        fit.data.update(warnings=["A doubt."], notes=["A note.", "A doubt."])
    assert tables.warnings(fits) == ["A doubt.", "heston: Its own.", "bates: Its own."]
    assert tables.notes(fits) == ["A note."]
