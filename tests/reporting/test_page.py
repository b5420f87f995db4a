import re
from dataclasses import replace
from html import escape
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest

import bayes_agglo as ba
from bayes_agglo.plots.for_referees import NODES
from bayes_agglo.reporting.analysis import Analysis
from bayes_agglo.reporting.findings import contrast_sentences
from bayes_agglo.reporting.page import write_report
from bayes_agglo.reporting.screen import screen

A4_TEXT_WIDTH, PHONE_WIDTH, LAPTOP_WIDTH = 673, 360, 1024  # CSS pixels


@pytest.fixture(scope="module")
def awkward_page(awkward, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    warnings = tuple(ba.Caveat("poor_fit", e.name, f"About {e.name}.") for e in awkward.fit)
    write_report(replace(awkward, warnings=warnings), path, prob=0.8, truth={"$x$": {"a": 0.0123}})
    return path


@pytest.fixture
def browser_page(browser, awkward_page):
    page = browser[0]
    page.goto(awkward_page.as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    return browser


def test_the_page_opens_with_findings_and_keeps_users_text_as_text(awkward, awkward_page):
    html = awkward_page.read_text(encoding="utf-8")
    assert html.index('class="lead"') < html.index('id="findings"') < html.index('id="warnings"') < html.index("<table")
    assert "80% equal-tailed credible" in html
    assert "95% equal-tailed" not in html
    assert ">truth</th>" in html
    for e in awkward.fit:
        assert f"<td>{escape(e.name)}</td>" in html
        assert f"About {escape(e.name)}." in html
        assert f"<h3>{escape(e.name)}</h3>" in html  # its checks of fit
    assert not any(markup in html for markup in ("<b>x</b>", "<i>", "<s>", "<script"))


def test_the_page_ends_with_the_methods_and_lists_the_assumptions(awkward, browser_page):
    page = browser_page[0]
    source = replace(awkward, report_options={"prob": 0.8}).methods().replace("```text", "")
    assert re.findall(r"[^\W_]+", page.inner_text("#methods")) == re.findall(r"[^\W_]+", source)
    assert page.locator("#methods table").first.locator("td:first-child").all_inner_texts() == list(awkward.curves)
    assert all(f"{name}, " in page.inner_text("#sampling") for name in ("hidden_share", "misfit", "drift"))


def test_the_page_loads_nothing_and_logs_nothing(browser_page, awkward_page):
    page, requests, log = browser_page
    assert [url for url in requests if not url.startswith("data:")] == [awkward_page.as_uri()]
    assert log == []
    images = page.evaluate("[...document.images].map(image => image.naturalWidth > 0 && image.alt != '')")
    assert len(images) > 20
    assert all(images)


@pytest.mark.parametrize(("media", "width"), [("screen", PHONE_WIDTH), ("print", A4_TEXT_WIDTH)])
def test_the_page_fits_a_phone_and_a_sheet(browser_page, media, width):
    page = browser_page[0]
    page.emulate_media(media=media)
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("Math.min(...[...document.images].map(image => image.width / image.naturalWidth))") > 0.85


def test_no_table_hides_a_column_on_a_laptop(browser_page):
    page = browser_page[0]
    page.emulate_media(media="screen")
    page.set_viewport_size({"width": LAPTOP_WIDTH, "height": 800})
    hidden = page.evaluate("[...document.querySelectorAll('.scroll')].map(box => box.scrollWidth - box.clientWidth)")
    assert set(hidden) == {0}


@pytest.mark.slow
def test_a_loaded_result_gives_the_same_page_under_any_style(rearranged, tmp_path):
    result = rearranged((0, "alone", "x"), simulated=False)
    result.report(tmp_path / "first.html")
    result.save(tmp_path / "result.nc")
    with mpl.rc_context({"figure.facecolor": "black", "axes.grid": True}):
        ba.load(tmp_path / "result.nc").report(tmp_path / "second.html")
    html = (tmp_path / "first.html").read_text(encoding="utf-8")
    assert (tmp_path / "second.html").read_text(encoding="utf-8").splitlines() == html.splitlines()
    assert "no repeats to compare" in html
    assert "simulated" not in html.lower()


@pytest.mark.slow
def test_a_study_without_any_clear_rise_still_gets_its_page(unsound, tmp_path):
    unsound.report(tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "did not detectably grow" in html
    assert "unreliable: see the warnings" in html
    assert "The curves together" not in html


def test_a_refused_report_leaves_the_earlier_one(small_result, tmp_path):
    (path := tmp_path / "report.html").write_text("earlier")
    with pytest.raises(ba.InputError, match="tolerance"):
        write_report(small_result, path, tolerances={"c": 1})
    assert path.read_text() == "earlier"


def test_every_arrow_of_the_model_s_picture_is_a_path_of_the_pymc_model(small_fit):
    graph = ba.HierarchicalModel(small_fit, predictors="ultrasound").pymc_model
    from pytensor.graph.traversal import ancestors

    for node, (_, _, parents) in NODES.items():
        above = set(ancestors([graph[name] for name in node.split()]))
        assert all(graph[name] in above for parent in parents for name in parent.split()), node


def test_the_findings_give_the_clear_contrasts_with_their_direction(small_result):
    analysis = Analysis(small_result, 0.5, None, {})  # a narrow interval, so that the three small runs show them
    sentence, remark = contrast_sentences(analysis)
    assert "spread between repeats" in remark
    assert "Against UDV, which differs from it in ultrasound, condition DV starts with fewer agglomerates" in sentence
    assert "ends with more agglomerates" in sentence


def test_the_screen_has_each_estimate_and_a_line_for_each_kind_of_warning(small_result):
    lines, b = screen(small_result, Path("out/report.html")).splitlines(), np.median(small_result.draws("b")[:, 0])
    assert len(lines) <= 24 and lines[-1].endswith("report.html") and "none" not in " ".join(lines)
    assert any(line.startswith("DV1 ") and f"{b:.3f} [" in line for line in lines)
    assert any(line.startswith("Repeats DV1 and DV2") for line in lines)
    assert [sum(f"[{w.code}]" in line for line in lines) for w in small_result.warnings] == [1] * len(
        small_result.warnings
    )
