"""`MAIN PERSON` signs in on the way to links with fragments, by password and as PERSON at the stand-in provider."""

import sys

from chromium import launch, sign_in, watch
from playwright.sync_api import expect, sync_playwright

MAIN, PERSON = sys.argv[1:]
APP = MAIN.replace("login.", "app.")


def by_provider(page):
    page.get_by_role("link", name="Continue with").click()
    page.wait_for_url("**/authorize?*")
    page.goto(f"{page.url}&as={PERSON}")


with sync_playwright() as playwright:
    browser = launch(playwright)
    complaints = []
    for origin in (MAIN, APP):
        for link in ("/report?q=1#/view/42", "/report?q=" + "a/%C3%A9&b=" * 460 + "#/view/42"):
            for way in (lambda page: sign_in(page, "ann"), by_provider):
                page = watch(browser.new_context().new_page(), complaints)
                page.goto(origin + link)
                way(page)
                expect(page).to_have_url(origin + link)
                expect(page.locator("body")).to_contain_text("hello from the origin")

    post = """url => fetch(url, {
        method: 'POST', credentials: 'include', headers: {'content-type': 'application/json'}, body: '{"sent":1}'
    }).then(reply => reply.text())"""
    assert '{"sent":1}' in page.evaluate(post, f"{MAIN}/echo")
    assert not complaints, complaints
