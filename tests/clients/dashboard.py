"""`MAIN PREVIEW FOLDER` drives Chromium through a login and the dashboard, and leaves screenshots in FOLDER."""

import sys

from chromium import launch, sign_in, watch
from playwright.sync_api import expect, sync_playwright

MAIN, PREVIEW, FOLDER = sys.argv[1:]


def fill(page, card, button, **values):
    section = page.locator("section", has=page.get_by_role("heading", name=card))
    for name, value in values.items():
        section.locator(f"[name={name}]").fill(value)
    section.get_by_role("button", name=button, exact=True).click()
    return section


def shoot(page, name):
    page.screenshot(path=f"{FOLDER}/{name}.png")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), f"{name} scrolls sideways"


with sync_playwright() as playwright:
    browser = launch(playwright)
    complaints = []
    page = watch(browser.new_context(viewport={"width": 1280, "height": 760}).new_page(), complaints)

    # Logging in from another host, and coming back to the page that was asked for.
    wanted = MAIN.replace("login.test", "app.test") + "/echo/page?x=1"
    page.goto(wanted)
    shoot(page, "login")
    sign_in(page, "ann")
    expect(page).to_have_url(wanted)
    expect(page.locator("body")).to_contain_text("x-user-sub: local:ann")
    assert page.evaluate("document.cookie") == "" and "proxyd_" not in page.content()

    # A page on another port has the cookie sent for it, and is refused all the same.
    page.goto(PREVIEW)
    write = "url => fetch(url, {method: 'POST', mode: 'no-cors', credentials: 'include', body: JSON.stringify({folder: '/', target: '*'})})"
    with page.expect_response("**/v1/network_rules") as refused:
        page.evaluate(write, f"{MAIN}/v1/network_rules")
    assert refused.value.status == 403

    page.goto(f"{MAIN}/dash/me/secrets")
    expect(page.get_by_text("No secrets yet")).to_be_visible()
    card = fill(page, "Secrets", "Save secret", key="my key", value="the-real-value", domains="api.test")
    expect(card.get_by_role("alert")).to_contain_text("upper case")
    expect(fill(page, "Secrets", "Save secret", key="MY_KEY").get_by_role("cell", name="MY_KEY")).to_be_visible()
    assert "the-real-value" not in page.content()
    shoot(page, "secrets")

    page.get_by_role("link", name="Activity").click()
    row = page.get_by_role("row").filter(has_text="packages.test").filter(has=page.get_by_role("button"))
    expect(row).to_contain_text("corp/eng")
    shoot(page, "activity")
    row.get_by_role("button", name="Allow for this folder").focus()
    page.keyboard.press("Enter")
    expect(page.get_by_text("allowed since")).to_be_visible()
    expect(page.get_by_role("row").filter(has_text="=packages.test")).to_be_visible()
    print("allowed", flush=True)
    expect(page.get_by_text("<b>hostile</b>").first).to_be_visible()
    assert page.locator("main b").count() == 0

    page.goto(f"{MAIN}/dash/folders?folder=corp/eng")
    expect(page.get_by_role("row").filter(has_text="api.anthropic.com")).to_contain_text("inherited from everyone")
    expect(fill(page, "Rules for", "Add rule", target="Docs.Test")).to_contain_text("docs.test")
    shoot(page, "folders")
    page.get_by_role("link", name="Routes").click()
    page.get_by_role("button", name="Add route").click()
    fill(page, "New route", "Add route", path="/new/", backend="http://127.0.0.1:1")
    page.get_by_role("row").filter(has_text="/new/").get_by_role("button", name="Delete").click()
    expect(page.get_by_role("cell", name="/new/")).to_have_count(0)
    page.get_by_role("link", name="People").click()
    invites = fill(page, "Invites", "Make a link", scope="corp/eng")
    link = invites.get_by_text("/auth/invite/").text_content()
    shoot(page, "people")
    page.get_by_role("link", name="Changes").click()
    expect(page.get_by_role("row").filter(has_text="Set the secret MY_KEY")).to_contain_text("local:ann")

    phone = browser.new_context(viewport={"width": 375, "height": 760}, color_scheme="dark")
    guest = watch(phone.new_page(), complaints)
    guest.goto(link)
    guest.get_by_label("username").fill("bob")
    guest.get_by_label("password").fill("another-password")
    guest.get_by_role("button").click()
    guest.get_by_role("link", name="Account").click()
    expect(guest.get_by_text("with corp/eng")).to_be_visible()
    pages = guest.get_by_role("navigation").get_by_role("link")
    expect(pages).to_have_text(["Apps", "Folders", "Links", "My secrets", "Account"])
    guest.get_by_role("button", name="Sign out").click()
    sign_in(guest, "ann")
    expect(guest.get_by_text("allowed since")).to_be_visible()
    shoot(guest, "phone")
    assert not complaints, complaints
