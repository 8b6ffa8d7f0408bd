"""`MAIN WIDTH SCHEME FOLDER` does an operator's and a member's tasks by keyboard, with hostile text in every field."""

import re
import sys

from chromium import launch, sign_in, watch
from playwright.sync_api import expect, sync_playwright

MAIN, WIDTH, SCHEME, FOLDER = sys.argv[1:]
HOSTILE = "<b>x</b>\"'><img src=x onerror=alert(1)>\u202e" + "W" * 70


def press(control):
    """Only what the Tab key reaches counts."""
    expect(control).to_be_visible()
    assert control.evaluate("control => control.tabIndex") >= 0
    control.press("Enter")


def button(place, name):
    return place.get_by_role("button", name=name, exact=True)


def section(page, title):
    return page.locator("section", has=page.get_by_role("heading", name=title))


def row(place, text):
    return place.locator("tbody tr").filter(has_text=text)


def submit(place, **values):
    for name, value in values.items():
        place.locator(f'[name="{name}"]').fill(value)
    place.locator(f'[name="{name}"]').press("Enter")


def check(page, name):
    page.screenshot(path=f"{FOLDER}/{name}-{WIDTH}.png", full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), f"{name} scrolls sideways"
    assert page.locator("body b, body img").count() == 0, f"{name} has markup that someone typed"


def get(page, path):
    return page.evaluate("path => fetch(path).then(reply => reply.json())", path)


def go(page, title):
    press(page.get_by_role("navigation", name="Pages").get_by_role("link", name=title))
    expect(page.get_by_role("heading", level=1)).to_have_text(title)


def run_routes(page):
    go(page, "Routes")
    expect(row(page, "/filed/")).to_contain_text("in the file")
    expect(row(page, "/dead/")).to_contain_text("down")
    press(button(page, "Add route"))
    box = page.get_by_role("dialog")
    expect(box).to_contain_text("open to every account")
    press(box.locator("summary"))
    schema = get(page, "/openapi.json")["paths"]["/v1/routes"]["post"]["requestBody"]
    for name in schema["content"]["application/json"]["schema"]["properties"]:
        assert box.locator(f'[name="{name}"], [name^="{name}."]').count() > 0, f"the form lacks {name}"
    texts = box.locator("input[type=text], input:not([type]), textarea").all()
    for field in texts:
        field.fill(f"a: {HOSTILE}")
    texts[0].press("Enter")
    expect(box.get_by_role("alert")).not_to_be_empty()
    expect(box.get_by_role("alert")).to_be_in_viewport(ratio=0.99)
    check(page, "route-form")
    page.keyboard.press("Escape")
    expect(button(page, "Add route")).to_be_focused()

    backend = get(page, "/v1/routes/%2Fwiki%2F")["backend"]
    page.keyboard.press("Enter")
    expect(box.locator("[name=path]")).to_be_focused()
    for text in ["/ops/", "", backend, HOSTILE, "", "corp/ops"]:
        page.keyboard.insert_text(text)
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(row(page, "/ops/")).to_contain_text("corp/ops")
    press(button(row(page, "/ops/"), "Edit"))
    press(box.locator("summary"))
    submit(box, headers="X-Team: a: b", max_body="5", **{"rate_limit.hard": "900"}, path="/oncall/")
    press(button(row(page, "/oncall/"), "Edit"))
    press(box.locator("summary"))
    submit(box, max_body="")
    expect(box).to_have_count(0)
    stored = get(page, "/v1/routes/%2Foncall%2F")
    assert (stored["headers"], stored["rate_limit"]["hard"]) == ({"X-Team": "a: b"}, 900), stored
    assert stored["title"] == HOSTILE and "max_body" not in stored, stored
    expect(row(page, "/ops/")).to_have_count(0)
    check(page, "routes")


def be_refused(member):
    member.goto(f"{MAIN}/")
    expect(member.get_by_text("to continue to login.test")).to_be_visible()
    check(member, "login")
    sign_in(member, "intern")
    expect(member.locator(".app strong")).to_have_text(["dead", "filed", "Wiki"])
    check(member, "apps")
    member.goto(f"{MAIN}/dead/")
    expect(member.get_by_role("heading")).to_have_text("This site is not answering")
    check(member, "failure")
    member.goto(f"{MAIN}/oncall/echo?q={HOSTILE}")
    expect(member.locator("main")).to_contain_text(re.compile(r"not have access.*local:intern.*Request id", re.S))
    check(member, "refusal")
    press(button(member, "Switch account"))
    sign_in(member, "oncall")
    expect(member.locator("body")).to_contain_text("hello from the origin")
    assert member.url.startswith(f"{MAIN}/oncall/echo?q=")
    member.context.clear_cookies()
    member.goto(f"{MAIN}/dash/")
    sign_in(member, "intern")
    expect(member.locator(".app")).to_have_count(3)


def run_people(page, member):
    go(page, "People")
    grants = section(page, "Grants")
    submit(grants, sub="intern", scope="corp/ops")
    expect(grants.get_by_role("alert")).to_contain_text("did you mean local:intern?")
    submit(grants, sub=f"github:{HOSTILE}")
    expect(row(grants, "github:")).to_contain_text("no such user yet")
    submit(grants, sub="local:intern", scope=HOSTILE)
    expect(row(grants, "local:intern")).to_have_count(1)
    submit(grants, sub="local:intern", scope="corp/ops")
    expect(row(grants, "local:intern")).to_have_count(2)
    member.reload()
    expect(member.locator(".app")).to_have_count(4)
    check(member, "apps")
    press(button(row(grants, "role:operator"), "Revoke"))
    expect(page.locator("#notice")).to_contain_text("the last operator")
    submit(section(page, "Users"), username=HOSTILE, password=HOSTILE)
    expect(section(page, "Users").get_by_role("alert")).to_contain_text("a username is")
    submit(section(page, "Invites"), scope=HOSTILE)
    expect(section(page, "Invites")).to_contain_text("/auth/invite/")
    check(page, "people")

    intern = row(section(page, "Users"), "local:intern")
    box = page.get_by_role("dialog")
    press(button(intern, "Sessions"))
    expect(row(box, "<b>x</b>")).to_contain_text("127.0.0.1")
    check(page, "sessions")
    press(button(box, "End"))
    expect(box).to_contain_text("No sessions")
    page.keyboard.press("Escape")
    member.reload()
    expect(member.get_by_role("heading")).to_have_text("Sign in")
    press(button(intern, "Reset password"))
    member.goto(box.locator("code").text_content())
    check(page, "reset-link")
    page.keyboard.press("Escape")
    check(member, "reset")
    submit(member, password=HOSTILE)
    go(member, "Account")
    expect(row(member, "this one")).to_be_visible()
    check(member, "account")


def read_activity(page):
    go(page, "Activity")
    requests = section(page, "Requests")
    expect(requests).to_contain_text("8 of 42")
    assert page.evaluate("document.documentElement.scrollHeight") < 4000
    expect(row(section(page, "Secrets used"), "API_KEY")).to_contain_text("api.test")
    expect(row(section(page, "Incoming traffic"), "/dead/")).to_contain_text("5xx")
    check(page, "activity")
    press(button(requests, "Show more"))
    expect(requests.locator("tbody tr")).to_have_count(24)
    page.get_by_label("Verdict").press("d")
    page.get_by_label("Search").fill("<B>")
    expect(page).to_have_url(f"{MAIN}/dash/?search=%3CB%3E&verdict=deny")
    page.reload()
    expect(requests.locator("tbody tr")).to_have_count(1)
    expect(page.get_by_role("img")).to_have_accessible_name("0 allowed and 30 denied, over time")
    page.goto(f"{MAIN}/dash/?folder=corp&user=local:oncall")
    expect(requests.locator("tbody tr")).to_have_text([re.compile("api.test.*74")])
    page.goto(f"{MAIN}/dash/?folder={HOSTILE}&user={HOSTILE}&period={HOSTILE}")
    expect(page.get_by_role("alert")).to_contain_text("Not live")
    check(page, "bad-filter")


def read_folders_and_changes(page):
    page.goto(f"{MAIN}/dash/folders?folder=corp/eng")
    secrets = section(page, "Secrets of")
    expect(row(secrets, "API_KEY")).to_contain_text("inherited from corp")
    submit(secrets, key=HOSTILE, value=HOSTILE, header=HOSTILE, domains=HOSTILE)
    expect(secrets.get_by_role("alert")).not_to_be_empty()
    submit(secrets, key="API_KEY", header="", domains="api.test")
    expect(row(secrets, "API_KEY")).to_contain_text("overrides corp")
    check(page, "folders")
    submit(section(page, "Tree"), folder=HOSTILE)
    submit(section(page, "Rules for <b>"), target=HOSTILE)
    expect(section(page, "Rules for").get_by_role("alert")).not_to_be_empty()
    check(page, "hostile-folder")
    go(page, "Links")
    submit(section(page, "New webhook"), owner_folder=HOSTILE, source_label=HOSTILE)
    expect(section(page, "New webhook").locator(".once, .error:not(:empty)")).to_be_visible()
    check(page, "links")
    go(page, "Changes")
    expect(row(page, "Granted corp/ops to local:intern")).to_contain_text("local:oncall")
    expect(page.locator("main")).not_to_contain_text('{"')
    broken = "names => names.filter(name => name.getClientRects().length > 1).map(name => name.textContent)"
    names = page.locator("td code, td span").filter(has_not_text="WWW")
    assert not names.evaluate_all(broken), names.evaluate_all(broken)
    check(page, "changes")


with sync_playwright() as playwright:
    browser = launch(playwright)
    complaints = []
    screen = {"viewport": {"width": int(WIDTH), "height": 800}, "color_scheme": SCHEME}
    page = watch(browser.new_page(**screen), complaints)
    member = watch(browser.new_page(**screen, user_agent=HOSTILE.replace("\u202e", "")), complaints)
    page.goto(f"{MAIN}/dash/")
    sign_in(page, "oncall")
    run_routes(page)
    be_refused(member)
    run_people(page, member)
    read_activity(page)
    read_folders_and_changes(page)
    assert not complaints, complaints
