//! Tells from a path whether a tool would run what is there, and whether that depends on its content.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::git_keys::divide;
use super::git_places::{self, GitFolders};
use super::kind::Kind;
use super::pattern::{Fit, Pattern, Step};
use super::watchlist::Watchlist;
use crate::git::read_small_file;
use crate::stored_path::StoredPath;

const LIST: &str = include_str!("list.txt");
const IN_THE_POLICY: &str = "your policy lists it";
const CALLED: &str = "a hook, a tool's settings or this run's policy leads to it";
/// Packages come with their authors' editor settings, and nobody opens those folders as a project.
pub(super) const DEPENDENCY_FOLDERS: [&str; 4] = ["__pycache__", "node_modules", "site-packages", "target"];

pub(crate) struct Catalog {
    pub(crate) watchlist: Watchlist,
    patterns: Vec<Pattern>,
    /// The names with which a match can start, but for those with wildcards.
    first_names: HashSet<String>,
    /// The numbers of the patterns that start with a wildcard.
    wild: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Found {
    pub(crate) kind: Kind,
    /// The file or folder that is on the list: the path itself, or a folder above it.
    pub(crate) top: StoredPath,
    /// The folder whose tools would run it, which for git's files is git's own folder.
    pub(crate) anchor: StoredPath,
}

impl Catalog {
    pub(crate) fn new(watchlist: Watchlist) -> Result<Self> {
        let mut patterns = Vec::new();
        let mut reason = "";
        for line in LIST.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            match line.strip_prefix('[') {
                Some(heading) => reason = heading.trim_end_matches(']'),
                None => patterns.push(Pattern::parse(line, reason)?),
            }
        }
        for written in &watchlist.patterns {
            patterns.push(Pattern::parse(written, IN_THE_POLICY)?);
        }
        let mut first_names = HashSet::from(git_places::FIRST_NAMES.map(String::from));
        let mut wild = Vec::new();
        for (number, pattern) in patterns.iter().enumerate() {
            if let Step::Name(name) = &pattern.steps[0] {
                first_names.insert(name.clone());
            } else {
                wild.push(number);
            }
        }
        first_names.extend(watchlist.called.iter().filter_map(|path| path.file_name()).map(folded));
        first_names.extend(
            watchlist
                .called_in_work_trees
                .iter()
                .filter_map(|path| path.iter().next())
                .map(folded),
        );
        Ok(Self {
            watchlist,
            patterns,
            first_names,
            wild,
        })
    }

    /// Whether a match could start at a file or folder of this name. It is far cheaper than [`find`](Self::find).
    pub(crate) fn may_start_at(&self, name: &OsStr) -> bool {
        let name = folded(name);
        let starts_wild = |number: &usize| self.patterns[*number].steps[0].matches(&name);
        self.first_names.contains(&name) || self.wild.iter().any(starts_wild)
    }

    /// `path` is of anything but a folder.
    pub(crate) fn find(&self, path: &Path, is_link: bool, git: &GitFolders<'_>) -> Option<Found> {
        let root = self.watchlist.root_of(path)?;
        let steps = Vec::from_iter(path.strip_prefix(root).ok()?);
        let names = Vec::from_iter(steps.iter().copied().map(folded));
        let up_to = |count: usize| StoredPath(root.iter().chain(steps[..count].iter().copied()).collect::<PathBuf>());
        let found = |kind, start, length| Found {
            kind,
            top: up_to(start + length),
            anchor: up_to(start),
        };
        for start in 0..names.len() {
            if let Some((kind, length)) = git_places::kind_of(&names[start..], is_link)
                && (names[start] == ".git" || git.includes(&up_to(start)))
            {
                return Some(found(kind, start, length));
            }
        }
        let is_called = |called: &&StoredPath| path.starts_with(&called.0) || (is_link && called.starts_with(path));
        if let Some(called) = self.watchlist.called.iter().find(is_called) {
            let length = called.strip_prefix(root).ok()?.iter().count().clamp(1, names.len());
            return Some(found(Kind::Listed(CALLED.into()), length - 1, 1));
        }
        for called in &self.watchlist.called_in_work_trees {
            for start in 0..names.len() {
                let rest = PathBuf::from_iter(&steps[start..]);
                if (rest.starts_with(&called.0) || (is_link && called.starts_with(&rest)))
                    && git.is_work_tree(&up_to(start))
                {
                    return Some(found(
                        Kind::Listed(CALLED.into()),
                        start,
                        called.iter().count().min(names.len() - start),
                    ));
                }
            }
        }
        let mut is_in_dependencies = false;
        for start in 0..names.len() {
            for pattern in &self.patterns {
                if (pattern.is_anchored && start > 0) || (is_in_dependencies && pattern.reason != IN_THE_POLICY) {
                    continue;
                }
                let length = match pattern.fit(&names[start..]) {
                    Fit::Whole(length) => length,
                    Fit::Start if is_link => names.len() - start,
                    _ => continue,
                };
                return Some(found(Kind::Listed(pattern.reason.into()), start, length));
            }
            is_in_dependencies |= DEPENDENCY_FOLDERS.contains(&names[start].as_str());
        }
        None
    }

    /// Why the file at `path` must not be let through, if it must not.
    ///
    /// `content` is where its new content can be read, and `before` is the trusted text of a file of git's settings.
    pub(crate) fn danger(
        &self,
        kind: &Kind,
        path: &Path,
        content: &Path,
        before: &[u8],
        git: &GitFolders<'_>,
    ) -> Option<String> {
        // A large file reads as empty here, and not to git.
        let text = || Some(read_small_file(content)).filter(|text| is_whole_file(content, text));
        let is_watched = |folder: &Path| self.watchlist.root_of(folder).is_some();
        match kind {
            Kind::Listed(reason) => Some(reason.clone()),
            Kind::GitHook => Some("git runs it".into()),
            Kind::GitSettings => match text() {
                Some(text) => divide(before, &text, path, &self.watchlist).danger,
                None => Some("git's settings cannot be read from it".into()),
            },
            Kind::GitPointer
                if text().is_some_and(|text| git_places::is_usual_pointer(path, &text, is_watched, git)) =>
            {
                None
            }
            Kind::GitLink | Kind::GitPointer => Some("it leads git to other settings and hooks".into()),
            Kind::GitSteps if text().is_some_and(|text| !git_places::has_command(path, &text)) => None,
            Kind::GitSteps => Some("git runs a command in it when the rebase goes on".into()),
        }
    }
}

fn is_whole_file(path: &Path, text: &[u8]) -> bool {
    path.symlink_metadata()
        .is_ok_and(|about| about.is_file() && about.len() == text.len() as u64)
}

fn folded(name: &OsStr) -> String {
    name.to_string_lossy().to_lowercase()
}
