//! The places from which git takes settings and programs. The layout is in gitrepository-layout(5).

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::kind::Kind;
use crate::git::settings::{Entry, Settings};

/// For any other, git runs `git-merge-NAME`.
const STRATEGIES: [&str; 7] = ["", "octopus", "ort", "ours", "recursive", "resolve", "subtree"];

pub(super) const FIRST_NAMES: [&str; 7] = [
    ".git",
    "commondir",
    "config",
    "config.worktree",
    "hooks",
    "rebase-merge",
    "sequencer",
];

/// Tells the folders that git would take for its own, whatever they are called.
pub(crate) struct GitFolders<'a> {
    exists: Box<dyn Fn(&Path) -> bool + 'a>,
    known: RefCell<HashMap<PathBuf, bool>>,
}

impl<'a> GitFolders<'a> {
    /// It remembers its answers, so it serves for one look at the host.
    pub(crate) fn on_host() -> Self {
        Self::with_more(|_| false)
    }

    /// As they would be if the paths for which `is_added` holds were there too.
    pub(crate) fn with_more(is_added: impl Fn(&Path) -> bool + 'a) -> Self {
        Self {
            exists: Box::new(move |path| is_added(path) || path.symlink_metadata().is_ok()),
            known: RefCell::default(),
        }
    }

    pub(super) fn is_work_tree(&self, folder: &Path) -> bool {
        (self.exists)(&folder.join(".git"))
    }

    /// A folder that `commondir` names needs no HEAD, so that is not asked of one with objects.
    pub(crate) fn includes(&self, folder: &Path) -> bool {
        if let Some(known) = self.known.borrow().get(folder) {
            return *known;
        }
        let has = |name| (self.exists)(&folder.join(name));
        let is_named_so = folder.file_name().is_some_and(|name| name.eq_ignore_ascii_case(".git"));
        let is_gits = is_named_so || (has("objects") && has("refs")) || (has("commondir") && has("HEAD"));
        self.known.borrow_mut().insert(folder.into(), is_gits);
        is_gits
    }
}

/// Whether an entry of this name can turn the folder that it comes into, with all that is there already, into one of git's.
pub(crate) fn makes_a_git_folder(name: &OsStr) -> bool {
    ["objects", "refs", "commondir", "HEAD"]
        .iter()
        .any(|mark| name.eq_ignore_ascii_case(mark))
}

/// What a file with this path below one of git's folders is, and how many of the names are that of the listed place.
pub(super) fn kind_of(names: &[String], is_link: bool) -> Option<(Kind, usize)> {
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let kind = match names[..] {
        ["hooks", name] if name.ends_with(".sample") && !is_link => return None,
        ["hooks", _, ..] => return Some((Kind::GitHook, 1)),
        [".git" | "commondir" | "config" | "config.worktree" | "hooks"]
        | ["modules" | "worktrees" | "rebase-merge" | "sequencer", ..]
            if is_link =>
        {
            Kind::GitLink
        }
        [".git" | "commondir"] => Kind::GitPointer,
        ["config" | "config.worktree"] => Kind::GitSettings,
        ["rebase-merge", "git-rebase-todo" | "strategy"] | ["sequencer", "todo" | "opts"] => Kind::GitSteps,
        _ => return None,
    };
    Some((kind, names.len()))
}

/// Whether it is a pointer as `git worktree add` and `git submodule` write them, to a folder whose files are judged too.
pub(super) fn is_usual_pointer(
    path: &Path,
    text: &[u8],
    is_watched: impl Fn(&Path) -> bool,
    git: &GitFolders<'_>,
) -> bool {
    let folder = path.parent().unwrap_or(path);
    let line = text.strip_suffix(b"\n").unwrap_or(text);
    // git stops at an empty one, and each is empty for a moment.
    if line.is_empty() {
        return true;
    }
    let is_below_git_folder = |target: &Path| {
        let mut holders = target.ancestors().skip(1);
        holders.any(|holder| {
            (holder.ends_with("worktrees") || holder.ends_with("modules"))
                && holder.parent().is_some_and(|top| is_watched(top) && git.includes(top))
        })
    };
    if path
        .file_name()
        .is_some_and(|name| name.eq_ignore_ascii_case("commondir"))
    {
        return line == b"../.." && is_below_git_folder(folder);
    }
    let target = line
        .strip_prefix(b"gitdir: ")
        .and_then(|target| plainly_from(folder, target));
    target.is_some_and(|target| is_below_git_folder(&target))
}

/// Where `written` leads from `folder`, if that can be told from its text: it has `..` only at its start, and passes no link.
pub(super) fn plainly_from(folder: &Path, written: &[u8]) -> Option<PathBuf> {
    if written.iter().any(u8::is_ascii_control) || written.starts_with(b"~") {
        return None;
    }
    let mut target = folder.to_owned();
    let mut has_descended = false;
    for step in Path::new(OsStr::from_bytes(written)).components() {
        match step {
            Component::CurDir => {}
            Component::ParentDir if has_descended => return None,
            Component::ParentDir => {
                target.pop();
            }
            _ => {
                has_descended = true;
                target.push(step);
                if target.is_symlink() {
                    return None;
                }
            }
        }
    }
    Some(target)
}

/// Whether a file of a rebase or a cherry-pick that has stopped names a program: as an `exec`, or as a merge strategy.
pub(super) fn has_command(path: &Path, text: &[u8]) -> bool {
    let is_gits_own = |strategy: &[u8]| STRATEGIES.iter().any(|own| own.as_bytes() == strategy);
    match path
        .file_name()
        .map(OsStr::to_ascii_lowercase)
        .as_deref()
        .and_then(OsStr::to_str)
    {
        Some("strategy") => !is_gits_own(text.strip_suffix(b"\n").unwrap_or(text)),
        Some("opts") => {
            let options = Settings::read(text);
            let names_one = |entry: &Entry| {
                entry.key.section != "options"
                    || (entry.key.name == "strategy" && !entry.value.as_deref().is_some_and(is_gits_own))
            };
            !options.is_sound || options.entries.iter().any(names_one)
        }
        _ => text.split(|byte| *byte == b'\n').any(|line| {
            let mut words = line.trim_ascii().split(u8::is_ascii_whitespace);
            matches!(words.next(), Some(b"exec" | b"x"))
        }),
    }
}
