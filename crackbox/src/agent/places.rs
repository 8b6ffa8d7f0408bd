//! Turns the paths that a profile writes into paths of this machine.

use std::env;
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::description::Description;

/// What an agent works on. Its paths have no links in them.
#[derive(Clone)]
pub struct Project {
    pub working_folder: PathBuf,
    /// The top of the git work tree around the working folder, or else that folder.
    pub top: PathBuf,
    /// The same, except in a linked work tree, where it is the top of the main one.
    pub main: PathBuf,
}

/// The sandbox has each of these at the same path as the host.
pub(super) struct Places {
    pub(super) home: PathBuf,
    /// The agent's own folder, if it has one. Only its last name may be a link.
    pub(super) folder: Option<PathBuf>,
    /// Whether a variable of the user's has moved that folder.
    pub(super) is_moved: bool,
    pub(super) project: Project,
}

impl Places {
    pub(super) fn new(description: &Description, project: Project) -> Result<Self> {
        let home = env::home_dir().filter(|home| home.is_absolute());
        let moved = description.folder_variable.as_ref().and_then(env::var_os);
        let moved = moved.filter(|path| !path.is_empty());
        let mut places = Self {
            home: without_links(&home.context("there is no home folder; set HOME")?),
            folder: None,
            is_moved: moved.is_some(),
            project,
        };
        let folder = match (moved, &description.folder) {
            (Some(moved), _) => std::path::absolute(moved)?,
            (None, Some(written)) => places.locate(written)?,
            (None, None) => return Ok(places),
        };
        let folder = match folder.parent().zip(folder.file_name()) {
            Some((parent, name)) => without_links(parent).join(name),
            None => without_links(&folder),
        };
        ensure!(
            !places.home.starts_with(&folder) && folder != places.project.working_folder,
            "the agent's own folder, {}, cannot be the working folder or hold your home",
            folder.display()
        );
        places.folder = Some(folder);
        Ok(places)
    }

    /// `{project}` in a path stands for the project's own, with a dash for all but letters and digits.
    pub(super) fn locate(&self, written: &str) -> Result<PathBuf> {
        let (start, rest) = match written.strip_prefix("~/") {
            Some(rest) => (Some(&self.home), rest),
            None => (self.folder.as_ref(), written),
        };
        let start = start.with_context(|| format!("{written:?} must begin with ~/, since the agent has no folder"))?;
        let rest = PathBuf::from(rest.replace("{project}", &with_dashes(&self.project.main)));
        let goes_down = rest.components().all(|part| matches!(part, Component::Normal(_)));
        ensure!(
            goes_down && !rest.as_os_str().is_empty(),
            "{written:?} must be a path below the agent's folder, or below ~/"
        );
        Ok(start.iter().chain(&rest).collect())
    }

    pub(super) fn locate_all(&self, written: &[String]) -> Result<Vec<PathBuf>> {
        written.iter().map(|path| self.locate(path)).collect()
    }

    /// A path as the user knows it.
    pub(super) fn shown(&self, path: &Path) -> String {
        match path.strip_prefix(&self.home) {
            Ok(below) => format!("~/{}", below.display()),
            Err(_) => path.display().to_string(),
        }
    }
}

impl Project {
    /// Whether a folder is the main work tree, or lies between the top and the working folder.
    pub(super) fn holds(&self, folder: &Path) -> bool {
        folder == self.main || (self.working_folder.starts_with(folder) && folder.starts_with(&self.top))
    }

    pub(super) fn lies_below(&self, folder: &Path) -> bool {
        self.top.starts_with(folder) || self.main.starts_with(folder)
    }
}

/// The paths that match `pattern`, whose last name may have one `*`. Its folder is listed at `listed`.
pub(super) fn expand(pattern: &Path, listed: impl Fn(&Path) -> PathBuf) -> Vec<PathBuf> {
    let Some(folder) = pattern.parent().filter(|_| around_star(pattern).is_some()) else {
        return vec![pattern.into()];
    };
    let entries = listed(folder).read_dir().into_iter().flatten().flatten();
    let paths = entries.map(|entry| folder.join(entry.file_name()));
    let mut matching: Vec<_> = paths.filter(|path| matches(pattern, path)).collect();
    matching.sort();
    matching
}

pub(super) fn matches(pattern: &Path, path: &Path) -> bool {
    let Some((start, end)) = around_star(pattern) else {
        return pattern == path;
    };
    let name = path.file_name().and_then(OsStr::to_str);
    let middle = name.and_then(|name| name.strip_prefix(start)?.strip_suffix(end));
    middle.is_some() && pattern.parent() == path.parent()
}

fn around_star(pattern: &Path) -> Option<(&str, &str)> {
    pattern.file_name()?.to_str()?.split_once('*')
}

/// Where a path leads. What does not exist yet is taken as written.
pub(super) fn without_links(path: &Path) -> PathBuf {
    for above in path.ancestors() {
        if let (Ok(real), Ok(rest)) = (above.canonicalize(), path.strip_prefix(above)) {
            return real.iter().chain(rest).collect();
        }
    }
    path.into()
}

/// Claude names a project's folder so. It counts in UTF-16, as JavaScript does.
fn with_dashes(path: &Path) -> String {
    let text = path.to_string_lossy();
    let plain = |unit| u8::try_from(unit).ok().filter(u8::is_ascii_alphanumeric);
    let characters = text.encode_utf16().map(|unit| plain(unit).map_or('-', char::from));
    // A file's name has at most 255 bytes.
    characters.take(200).collect()
}
