from support.browser import browser_page
from support.command import liftrom


def test_the_report_fetches_nothing_and_keeps_the_name_as_text(small_store, tmp_path):
    liftrom("report", small_store, "--output", page_file := tmp_path / "r.html", "--figures", tmp_path)
    assert len(list(tmp_path.glob("*.pdf"))) == len(list(tmp_path.glob("*.png"))) == 7
    with browser_page() as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(page_file.as_uri())
        assert page.inner_text("h1") == "<script>alert(1)</script> {x}" and not page.locator("script").count()
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 7
    assert [url for url in requests if not url.startswith("data:")] == [page_file.as_uri()]
