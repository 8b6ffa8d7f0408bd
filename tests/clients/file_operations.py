"""Makes a seeded sequence of changes to the working folder, and prints how each went."""

import os
import random
import shutil
import sys
import time

flag, seed = sys.argv[1:]
dice = random.Random(int(seed))
# Under --protect the listed names take part, and modes that would shut a folder do not.
FOLDERS = ["a", "b", "c d"] + ([".vscode"] if flag == "--protect" else [])
NAMES = FOLDERS + ["f", "g\udcff", ".envrc"]
FOLDER_MODES = [0o755, 0o700] + ([0o555] if flag == "--review" else [])


def path(names=NAMES, is_there=True):
    """Mostly one that is there, or else one whose folder is."""
    for _ in range(6):
        chosen = os.path.join(".", *dice.choices(FOLDERS, k=dice.choice([0, 0, 1, 1, 2])), dice.choice(names))
        if os.path.lexists(chosen if is_there else os.path.dirname(chosen)):
            break
    print(ascii(chosen), end=" ")
    return chosen


def write(mode):
    with open(path(is_there=False), mode) as file:
        file.write(f"line {dice.randrange(100)}\n".encode() * dice.choice([0, 1, 700]))


def change_mode():
    target = path()
    os.chmod(target, dice.choice(FOLDER_MODES if os.path.isdir(target) else [0o644, 0o755, 0o600, 0o444]))


def remove_tree():
    target = path(FOLDERS)
    # Where it would stop halfway depends on the order of a listing.
    if all(os.access(folder, os.W_OK) for folder, _, _ in os.walk(target)):
        shutil.rmtree(target)


OPERATIONS = {
    "write": lambda: write("wb"),
    "write again": lambda: write("wb"),
    "append": lambda: write("ab"),
    "folder": lambda: os.makedirs(path(FOLDERS, False)),
    "folder again": lambda: os.makedirs(path(FOLDERS, False)),
    "truncate": lambda: os.truncate(path(), 0),
    "remove": lambda: os.unlink(path()),
    "remove folder": lambda: os.rmdir(path(FOLDERS)),
    "remove tree": remove_tree,
    "rename": lambda: os.rename(path(), path(is_there=False)),
    "rename folder": lambda: os.rename(path(FOLDERS), path(FOLDERS, False)),
    "link": lambda: os.symlink(dice.choice(["f", "nowhere/x"]), path(is_there=False)),
    "mode": change_mode,
}

for _ in range(80):
    # With a pause, files are taken in the midst of it and not only at the end.
    time.sleep(float(os.environ.get("PAUSE") or 0))
    name = dice.choice(list(OPERATIONS))
    try:
        OPERATIONS[name]()
        print(name)
    except OSError:
        print(name, "failed")
