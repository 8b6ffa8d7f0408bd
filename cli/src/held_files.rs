//! The words for held changes that `run` and `changes` share.

use std::path::Path;

use crackbox_sandbox::changes::{HeldFile, Verb};

use crate::terminal::inert;

/// As in `3 added, 1 deleted, 12 in .git`.
pub(crate) fn counts(files: &[HeldFile<'_>]) -> String {
    let (gits, others): (Vec<_>, Vec<_>) = files.iter().partition(|file| is_gits_own(file));
    let mut parts = Vec::new();
    for verb in [Verb::Added, Verb::Changed, Verb::Deleted] {
        let count = others.iter().filter(|file| file.verb == verb).count();
        parts.extend((count > 0).then(|| format!("{count} {}", name_of(verb))));
    }
    parts.extend((!gits.is_empty()).then(|| format!("{} in .git", gits.len())));
    if parts.is_empty() {
        "folders only".into()
    } else {
        parts.join(", ")
    }
}

pub(crate) fn name_of(verb: Verb) -> &'static str {
    match verb {
        Verb::Added => "added",
        Verb::Changed => "changed",
        Verb::Deleted => "deleted",
    }
}

/// Objects, branches and the like, which nobody reads one by one.
pub(crate) fn is_gits_own(file: &HeldFile<'_>) -> bool {
    let mut below_git = file.path.iter().skip_while(|name| *name != ".git").skip(1);
    let is_ordinary = below_git
        .next()
        .is_some_and(|first| first != "hooks" && first != "config");
    let is_sample = file.path.extension().is_some_and(|ending| ending == "sample") && below_git.next().is_some();
    file.danger.is_none() && (is_ordinary || is_sample || file.path.ends_with(".git"))
}

/// From the working folder if it is below that, and fit for a terminal.
pub(crate) fn shown(path: &Path) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    match path.strip_prefix(here) {
        Ok(below) if below.as_os_str().is_empty() => ".".into(),
        below => inert(&below.unwrap_or(path).to_string_lossy()),
    }
}
