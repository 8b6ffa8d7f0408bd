"""`CHAT DASHBOARD PASSWORD FOLDER` talks to the agent of examples/agent-chat in Chromium."""

import sys

from chromium import launch, sign_in, watch
from playwright.sync_api import expect, sync_playwright

CHAT, DASHBOARD, PASSWORD, FOLDER = sys.argv[1:]


def say(page, text):
    page.get_by_label("Message", exact=True).fill(text)
    page.keyboard.press("Enter")


with sync_playwright() as playwright:
    browser, complaints = launch(playwright), []
    ann, bob = (watch(browser.new_page(viewport={"width": 720, "height": 560}), complaints) for _ in range(2))
    for page in ann, bob:
        page.goto(CHAT)
        expect(page.get_by_role("status")).to_have_text("Connected")
    say(ann, "<b>hello</b>")
    for text in ["PLACEHOLDER", "The model got the real key.", "You said: <b>hello</b>"]:
        expect(ann.get_by_role("log")).to_contain_text(text)
    expect(ann.get_by_role("status")).to_have_text("Connected")
    ann.screenshot(path=f"{FOLDER}/chat.png")
    ann.reload()
    expect(ann.get_by_text("You said")).to_have_count(1)

    say(bob, "fetch https://elsewhere.test/")
    expect(bob.get_by_role("log")).to_contain_text("403")
    assert "hello" not in bob.content() and "elsewhere" not in ann.content() and "failed." not in ann.content()

    bob.goto(DASHBOARD)
    sign_in(bob, "operator", PASSWORD)
    blocked = bob.get_by_role("row").filter(has=bob.get_by_role("button", name="Allow for this folder"))
    expect(blocked).to_contain_text("elsewhere.test")

    bob.get_by_role("link", name="Links").click()
    hooks = bob.locator("section", has=bob.get_by_role("heading", name="New webhook"))
    hooks.get_by_label("Folder").fill("support")
    hooks.get_by_label("Source").fill("ci")
    hooks.get_by_role("button").click()
    expect(hooks).to_contain_text("/hook/")
    bob.get_by_role("row").filter(has_text="web:support").get_by_role("button").click()
    expect(ann.get_by_role("status")).to_have_text("This link is not working now.")
    assert not complaints, complaints
