"""The console and the API docs, in headless Chromium."""

import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.listener import Listener
from tests.support.parties import Smf
from tests.support.server import application, eventually, pfd

HOSTILE = '<img src=x onerror="document.title=1">&a/b'
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-proxy-server",
]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert os.environ.get("CI") != "true", "CI must install chromium"
        pytest.skip("install chromium to test the console")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser):
    """It fails the test if a page asks for anything beyond loopback."""
    with browser.new_context() as context:
        asked = []
        context.route(
            re.compile(r"^(?!http://127\.0\.0\.1:)"), lambda route: (asked.append(route.request.url), route.abort())
        )
        expect.set_options(timeout=20_000)
        yield context.new_page()
        assert not asked


def go(page, name):
    page.get_by_role("navigation", name="Pages", exact=True).get_by_role("link", name=name).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    return page.get_by_role("main")


def test_empty_pages_say_what_to_do_next(start, page):
    page.goto(start().url)
    hints = {"Overview": "pfdf apply", "Applications": "pfdf apply", "Subscribers": "pfdf watch", "Match": "Give a URL"}
    for name, hint in (hints | {"Findings": "Nothing found"}).items():
        expect(go(page, name)).to_contain_text(hint)


def test_an_operator_finds_inspects_and_rolls_back_by_keyboard(start, smf, page):
    server, dead = start(), Smf()
    for uri in (smf.uri, dead.uri):
        server.subscribe(uri)
    server.provision(*(application(f"app{number:03}", pfd(urls=[f"http://a/{number}/"])) for number in range(60)))
    _, link = server.add(pfd("good"), app_id=HOSTILE)
    server.expect(200, "PUT", link, application(HOSTILE, pfd(HOSTILE, domainNames=["*"])))
    page.goto(f"{server.url}/console/")

    expect(go(page, "Applications")).to_contain_text("61 applications, page 1 of 2")
    page.get_by_role("link", name="Next").press("Enter")
    expect(page.locator("tbody tr")).to_have_count(11)
    for key in ("Tab", "Enter", "Tab"):  # The skip link leads to the search field.
        page.keyboard.press(key)
    page.keyboard.type("ONERROR\n")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name=HOSTILE).press("Enter")
    expect(page).to_have_title(f"{HOSTILE} · pfdf")
    expect(page.locator("img")).to_have_count(0)
    eventually(
        lambda: page.reload() and "has the last change" in page.get_by_role("row").filter(has_text=smf.uri).inner_text()
    )
    expect(page.get_by_role("row").filter(has_text=dead.uri)).to_contain_text("behind")
    expect(page.locator(".diff").first).to_contain_text("- good: domainNames good.example.com")
    address = page.url

    expect(go(page, "Findings")).to_contain_text("matches nearly everything")
    expect(go(page, "Subscribers")).to_contain_text("61 behind")
    go(page, "Match")
    page.get_by_label("Traffic").press_sequentially("http://a/7/x\n")
    expect(page.locator("tbody")).to_contain_text("app007")

    page.goto(address)
    page.get_by_role("link", name="Roll back to this").press("Enter")
    expect(page.locator(".diff")).to_contain_text("+ good: domainNames good.example.com")
    page.get_by_role("button", name="Roll back").press("Enter")
    expect(page.get_by_role("status")).to_contain_text("Rolled back")
    eventually(lambda: smf.held[HOSTILE] == {"good": pfd("good")})


def test_a_guarded_console_has_a_login(start, page):
    server = start(admin_token="sesame", workers=2)
    for name in ("", "applications", "application?id=a", "subscribers", "match", "findings", "rollback"):
        assert server.get(f"/console/{name}").headers["Location"] == "/console/login"
    page.goto(f"{server.url}/console/")
    page.get_by_label("Admin token").press_sequentially("wrong\n")
    expect(page.get_by_role("alert")).to_contain_text("not the admin token")
    page.get_by_label("Admin token").press_sequentially("sesame\n")
    go(page, "Subscribers")
    page.get_by_role("button", name="Log out").click()
    page.goto(f"{server.url}/console/subscribers")
    expect(page.get_by_role("heading", level=1)).to_have_text("Log in")


def test_another_site_on_loopback_cannot_roll_back_even_with_the_forms_token(server, page, stack):
    key, link = server.add(pfd("old"))
    server.expect(200, "PUT", link, application(key, pfd("new")))
    revision = server.expect(200, "GET", f"/pfdf-admin/v1/applications/{key}/history")[1]["revision"]
    page.goto(target := f"{server.url}/console/rollback?id={key}&revision={revision}")
    token = page.locator("[name=form_token]").input_value()
    form = f'<form method="post" action="{target}"><button name="form_token" value="{token}">Win</button></form>'
    page.goto(stack.enter_context(Listener(lambda _: (200, form.encode(), {"Content-Type": "text/html"}))).url)
    page.get_by_role("button").click()
    expect(page.get_by_role("alert")).to_contain_text("came from another site")
    assert server.request("POST", target).status_code == 403
    assert server.fetch(key)["pfds"] == [pfd("new")]


def test_it_follows_light_and_dark(server, page):
    page.goto(f"{server.url}/console/")
    shades = []
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        colours = page.evaluate("(s => [s.backgroundColor, s.color])(getComputedStyle(document.body))")
        shades.append([int(re.search(r"\d+", colour)[0]) > 128 for colour in colours])
    assert shades == [[True, False], [False, True]]


def test_the_api_docs_render_and_can_try_an_operation(server, page):
    page.goto(f"{server.url}/docs/")
    page.get_by_text("List an AF's transactions").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_placeholder("scsAsId").fill("nobody")
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table tbody .response-col_status")).to_have_text("200")


def test_an_operator_ends_a_subscription(start, smf, page):
    server, stale = start(), Smf()
    for uri in (smf.uri, stale.uri):
        server.subscribe(uri)
    page.goto(f"{server.url}/console/")
    go(page, "Subscribers").get_by_role("button", name=f"Unsubscribe {stale.uri}").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("End this subscription?")
    assert len(server.status()["subscribers"]) == 2
    page.get_by_role("button", name="Unsubscribe").click()
    expect(page.get_by_role("main")).to_contain_text(f"Ended the subscription for {stale.uri}")
    assert [subscriber["address"] for subscriber in server.status()["subscribers"]] == [smf.uri]
