"""Debian's Chromium, able to reach only loopback."""

import os

from playwright.sync_api import expect

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
NO_DNS = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
expect.set_options(timeout=45_000)


def launch(playwright):
    return playwright.chromium.launch(
        executable_path="/usr/bin/chromium", args=[*FLAGS, NO_DNS], chromium_sandbox=os.geteuid() != 0
    )


def sign_in(page, username, password="correct-horse"):
    page.get_by_label("Username").fill(username)
    page.keyboard.press("Tab")
    page.keyboard.type(f"{password}\n")


def watch(page, complaints):
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("console", lambda line: "Content Security" in line.text and complaints.append(line.text))
    page.on("dialog", lambda dialog: dialog.accept())
    return page
