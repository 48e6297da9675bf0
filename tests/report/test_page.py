import pytest

from liftrom.queries import Store
from support.browser import browser_page
from support.command import REPOSITORY, liftrom, run_here
from support.studies import SMALL


def test_the_report_fetches_nothing_and_keeps_the_name_as_text(small_store, tmp_path):
    liftrom("report", small_store, "--output", page_file := tmp_path / "r.html", "--figures", tmp_path)
    assert len(list(tmp_path.glob("*.pdf"))) == len(list(tmp_path.glob("*.png"))) == 7
    with browser_page() as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(page_file.as_uri())
        assert page.inner_text("h1") == "<script>alert(1)</script> {x}" and not page.locator("script").count()
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 7
        store = Store(small_store)
        assert page.locator("#verdict li").all_inner_texts() == store.verdict()["sentences"]
        _, model, error, *_ = page.locator("tr", has_text="psd").first.locator("td").all_inner_texts()
    rows = store.results(method="psd", rank=int(model.split()[-1]), regime="train", field="q")
    assert float(error) == pytest.approx(rows.motion_error.mean(), rel=0.01)
    assert [url for url in requests if not url.startswith("data:")] == [page_file.as_uri()]


def test_a_released_store_is_not_said_to_have_motion_errors(tmp_path):
    liftrom("report", REPOSITORY / "tests/store/format-1/store.zip", "--output", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "Training relative error" in page and "motion error" not in page
    assert "Error over time" in page and "Error against rank" not in page  # It has one rank.


def test_a_sweep_shows_its_outputs_over_the_parameter(tmp_path):
    sweep = SMALL.partition("train_until")[0] + 'keep = "outputs"\n[outputs]\npeak = { max = "q" }\n'
    sweep += "[parameters.train]\nmu = { from = 0, to = 1, count = 6 }\na = [1, 1.5, 2]"
    (tmp_path / "sweep.toml").write_text(sweep.replace("2 * exp", "a * exp"))
    run_here(tmp_path / "sweep.toml", "--store", tmp_path / "sweep.zarr")
    page = (tmp_path / "sweep.zarr/report.html").read_text()
    assert "Outputs over mu and time" in page and "Outputs over mu and a" in page and page.count("<img") == 3
