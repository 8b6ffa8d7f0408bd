"""The folders that `crackbox run` is started in, and its home. Each is made once, when it is first asked for."""

import atexit
import functools
import os
import shutil
import tempfile
from pathlib import Path

from lab import run
from servers import REAL_KEY

FILES_IN_A_FOLDER = 25
FOLDERS_IN_A_PACKAGE = 20
# About 1 KiB, with no credential in it.
SOURCE = "export function total(prices) { return prices.reduce((sum, price) => sum + price, 0); }\n" * 12
HOME_FILES = {
    ".aws/credentials": "[default]\naws_secret_access_key = made-up\n",
    ".bash_history": "ls\n",
    ".bashrc": 'alias ll="ls -l"\n. "$HOME/.cargo/env"\n',
    ".cache/pip/selfcheck.json": "{}\n",
    ".cargo/env": 'export PATH="$HOME/.cargo/bin:$PATH"\n',
    ".cargo/registry/CACHEDIR.TAG": "",
    ".config/Code/User/settings.json": '{"editor.tabSize": 4}\n',
    ".config/gh/hosts.yml": "github.com:\n  oauth_token: made-up\n",
    ".config/nvim/init.lua": "vim.o.number = true\n",
    ".gitconfig": "[user]\nname = Ann\nemail = ann@example.com\n[gc]\nauto = 0\n",
    ".local/share/applications/editor.desktop": "[Desktop Entry]\n",
    ".npm/_update-notifier-last-checked": "",
    ".profile": ". ~/.bashrc\n",
    ".ssh/id_ed25519": "made-up\n",
    "Documents/notes.txt": "Buy milk.\n",
}


@functools.cache
def home() -> Path:
    # A sandbox has a /tmp of its own, so a home in there would cost it less than a real one does.
    scratch = tempfile.mkdtemp(prefix="crackbox-bench-", dir="/var/lib")
    atexit.register(shutil.rmtree, scratch)
    folder = Path(scratch) / "home"
    for name, text in HOME_FILES.items():
        write(folder / name, text)
    return folder


@functools.cache
def empty() -> Path:
    folder = home() / "code/empty"
    folder.mkdir(parents=True)
    return folder


@functools.cache
def project() -> Path:
    return repository("project", 100)


@functools.cache
def built_project() -> Path:
    """100,000 files, of which all but 5,000 are dependencies and build output."""
    folder = repository("built", 5_000)
    fill(folder / "node_modules", 60_000)
    fill(folder / "target", 35_000)
    return folder


@functools.cache
def source(count: int) -> Path:
    folder = home() / f"code/source-{count}"
    fill(folder, count)
    return folder


@functools.cache
def agents_set_up() -> Path:
    """Makes settings, 20 commands and a plugin of 2,000 files. Returns a folder with a `claude` that does nothing."""
    write(home() / ".claude/settings.json", '{"theme": "dark"}\n')
    write(home() / ".claude.json", '{"hasCompletedOnboarding": true}\n')
    for number in range(20):
        write(home() / f".claude/commands/command{number}.md", "Run the tests.\n")
    fill(home() / ".claude/plugins/cache", 2_000)
    programs = home() / "bin"
    programs.mkdir()
    shutil.copy("/bin/true", programs / "claude")
    return programs


def repository(name: str, count: int) -> Path:
    """That many committed files of source, and an ignored `.env` that holds the secret."""
    folder = home() / "code" / name
    write(folder / ".env", f"PORT=3000\nAPI_KEY={REAL_KEY}\n")
    write(folder / ".gitignore", ".env\nnode_modules\ntarget\n")
    fill(folder / "src", count)
    for command in "init", "add --all", "commit --message start":
        run("git", *command.split(), env={"HOME": str(home())}, cwd=folder)
    os.sync()
    return folder


def fill(folder: Path, count: int) -> None:
    for number in range(count):
        module = number // FILES_IN_A_FOLDER
        package = module // FOLDERS_IN_A_PACKAGE
        write(folder / f"package{package}/module{module}/file{number}.js", f"// File {number}.\n{SOURCE}")
    # Otherwise the kernel would write them out during the measurement.
    os.sync()


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
