//! Parts a change to git's settings into the keys that may land and those that could run a program.

use std::path::Path;

use super::git_places::{GitFolders, plainly_from};
use super::watchlist::Watchlist;
use crate::git::settings::{Edits, Key, Settings, Value};

const SAFE_KEYS: &str = include_str!("safe_git_keys.txt");
/// Each edit reads the whole text again, and no honest command changes more keys at once.
const MAX_EDITS: usize = 2048;
const MAX_NAMED_KEYS: usize = 8;
/// git runs `git-remote-SCHEME` for any other.
const SCHEMES: [&str; 7] = ["file", "git", "git+ssh", "http", "https", "ssh", "ssh+git"];

pub(crate) struct Divided {
    /// The new text, with each key that is not safe as it was before.
    pub(crate) safe_text: Vec<u8>,
    /// It names the keys that are not safe, if there are any.
    pub(crate) danger: Option<String>,
}

/// `path` is where the file is, or is to be.
pub(crate) fn divide(before: &[u8], after: &[u8], path: &Path, watchlist: &Watchlist) -> Divided {
    let old = Settings::read(before);
    let new = Settings::read(after);
    let Some((_, others)) = sort_edits(&old, &new, path, watchlist) else {
        return Divided {
            safe_text: before.into(),
            danger: (before != after).then(|| "git's settings cannot be read from it".into()),
        };
    };
    let mut undoing = new.edits_toward(&old);
    undoing.retain(|key, _| others.contains_key(key));
    let mut names = Vec::from_iter(others.keys().take(MAX_NAMED_KEYS).map(ToString::to_string)).join(", ");
    if others.len() > MAX_NAMED_KEYS {
        names += &format!(" and {} more", others.len() - MAX_NAMED_KEYS);
    }
    Divided {
        safe_text: new.edited(&undoing),
        danger: (!others.is_empty()).then(|| format!("git obeys {names}")),
    }
}

/// The safe edits that lead from `old` to `new`, and the others. It gives `None` if they cannot be told.
pub(crate) fn sort_edits(
    old: &Settings<'_>,
    new: &Settings<'_>,
    path: &Path,
    watchlist: &Watchlist,
) -> Option<(Edits, Edits)> {
    let edits = old.edits_toward(new);
    let git_folder = path.parent()?;
    let is_readable = new.is_sound && edits.len() <= MAX_EDITS;
    is_readable.then(|| {
        edits
            .into_iter()
            .partition(|(key, values)| is_safe(key, values, git_folder, watchlist))
    })
}

fn is_safe(key: &Key, values: &[Value], git_folder: &Path, watchlist: &Watchlist) -> bool {
    let Some(check) = check_for(key) else { return false };
    // A remote's name serves as its address where it has no other.
    if key.section == "remote" && !key.subsection.as_deref().is_none_or(is_plain_address) {
        return false;
    }
    values.iter().flatten().all(|value| match check {
        "" => true,
        "address" => is_plain_address(value),
        "boolean" => matches!(&value[..], b"true" | b"false"),
        "method" => matches!(&value[..], b"checkout" | b"rebase" | b"merge" | b"none"),
        "folder" => {
            plainly_from(git_folder, value).is_some_and(|folder| is_for_a_submodule(git_folder, &folder, watchlist))
        }
        _ => false,
    })
}

/// git on the host writes committed files into a work tree, so one in git's own folder would let a commit bring hooks.
fn is_for_a_submodule(git_folder: &Path, work_tree: &Path, watchlist: &Watchlist) -> bool {
    let git = GitFolders::on_host();
    let Some(root) = watchlist.root_of(work_tree) else {
        return false;
    };
    let is_a_submodules = git_folder.ancestors().skip(1).any(|holder| holder.ends_with("modules"));
    let mut around = work_tree.ancestors().take_while(|folder| folder.starts_with(root));
    is_a_submodules && !around.any(|folder| git.includes(folder))
}

/// `None` if the key is not on the list.
fn check_for(key: &Key) -> Option<&'static str> {
    SAFE_KEYS.lines().find_map(|line| {
        let (listed, check) = line.split_once(' ').unwrap_or((line, ""));
        let (section, rest) = listed.split_once('.')?;
        let (middle, name) = rest
            .rsplit_once('.')
            .map_or((None, rest), |(middle, name)| (Some(middle), name));
        let fits_middle = match (middle, &key.subsection) {
            (Some(middle), Some(subsection)) => middle == "*" || middle.as_bytes() == subsection,
            (None, None) => true,
            _ => false,
        };
        (section == key.section && fits_middle && (name == "*" || name == key.name)).then_some(check)
    })
}

/// Whether git reaches it by one of its own transports, and takes no part of it for an option of ssh's.
fn is_plain_address(address: &[u8]) -> bool {
    let address = String::from_utf8_lossy(address);
    let (scheme, rest) = address.split_once("://").unwrap_or(("ssh", &address));
    let names_a_helper = rest.split(['[', '/']).next().is_some_and(|start| start.contains("::"));
    let has_option = rest.starts_with('-') || rest.contains("@-");
    SCHEMES.contains(&scheme) && !names_a_helper && !has_option && !address.contains(char::is_control)
}
