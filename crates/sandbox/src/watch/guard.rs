//! Keeps protected files true: takes the host's changes to them, and undoes any that the command may have made.
//!
//! A file that is replaced cannot be asked who did it. The change counts as the host's only if the command had no way
//! to make it. Otherwise the old file comes back and the new one is kept beside it, so that nothing is lost.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::events::Events;
use super::mender::{Cover, Mender};
use super::restore::{Original, Restored, set_aside};
use crate::sys;
use crate::unfollowed::open_regular;
use crate::view::{Duty, Mount, View};

/// An editor removes a file and writes the new one at once. After longer, whoever fills the name is not known.
const MAX_VACANCY: Duration = Duration::from_millis(100);
const WRITER_PATIENCE: Duration = Duration::from_millis(200);
const WRITER_POLL: Duration = Duration::from_millis(2);
/// A command that is undone more often than this is ended.
const MAX_UNDONE: usize = 16;

pub(super) struct Guard {
    /// Parents come first, so that each step is looked at in the folder that it belongs to.
    steps: BTreeMap<PathBuf, Step>,
    problems: Vec<String>,
}

struct Step {
    /// `None` for a name that must stay free.
    original: Option<Original>,
    /// Whether it is protected itself, and not only on the way to something that is.
    is_protected: bool,
    standing: Standing,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    /// It lies under a mount, so the command can neither write to it nor, from the view's namespace, remove it.
    Covered,
    /// The host removed it at this time.
    Vacant(Instant),
    /// The command has had a moment's reach to it, so only its content says whether it is true.
    Doubted,
}

impl Guard {
    pub(super) fn new(view: &View) -> Self {
        let mut steps = BTreeMap::new();
        for watch in view.watches.iter().filter(|watch| watch.duty == Duty::KeepTrue) {
            let step = |path: &Path, is_protected| Step {
                original: Original::hold(path),
                is_protected,
                standing: Standing::Covered,
            };
            for path in &watch.place.trail {
                steps.entry(path.clone()).or_insert_with(|| step(path, false));
            }
            steps.insert(watch.place.path.clone(), step(&watch.place.path, true));
        }
        Self {
            steps,
            problems: Vec::new(),
        }
    }

    pub(super) fn check(&mut self, events: &mut Events, mender: &mut impl Mender) -> Result<()> {
        for (path, step) in &mut self.steps {
            if !step.is_in_order(path) {
                let cover = [Cover {
                    path: path.into(),
                    mount: Mount::ReadOnly,
                }];
                let may_be_hosts = !mender.may_have_shed_mounts();
                let protect = &mut || mender.put_back(&cover);
                let is_adopted = may_be_hosts && step.adopt(path, events, protect)?;
                if !is_adopted {
                    self.problems.extend(step.undo(path));
                    if step.is_protected && step.original.is_some() {
                        protect()?;
                    }
                }
            }
            events.forget(path);
        }
        ensure!(
            self.problems.len() <= MAX_UNDONE,
            "protected files were replaced again and again"
        );
        Ok(())
    }

    /// The last look, when nothing runs in the sandbox any more. Returns all that the user must be told.
    pub(super) fn finish(mut self, events: &mut Events, may_have_shed_mounts: bool) -> Vec<String> {
        for (path, step) in &mut self.steps {
            if step.is_in_order(path) {
                continue;
            }
            let is_adopted = !may_have_shed_mounts && step.adopt(path, events, &mut || Ok(())).unwrap_or(false);
            if !is_adopted {
                self.problems.extend(step.undo(path));
            }
        }
        self.problems
    }
}

impl Step {
    fn is_in_order(&self, path: &Path) -> bool {
        let Some(original) = &self.original else {
            return path.symlink_metadata().is_err();
        };
        match self.standing {
            Standing::Covered => original.is_at(path),
            Standing::Vacant(_) => path.symlink_metadata().is_err() || original.is_at(path),
            Standing::Doubted => original.has_its_like_at(path, self.is_protected),
        }
    }

    /// Takes what is at `path` now for the host's doing, if it can be. Returns whether it did.
    fn adopt(&mut self, path: &Path, events: &mut Events, protect: &mut dyn FnMut() -> Result<()>) -> Result<bool> {
        let is_in_time = match self.standing {
            Standing::Covered => self.original.is_some(),
            Standing::Vacant(since) => since.elapsed() <= MAX_VACANCY,
            Standing::Doubted => false,
        };
        if !is_in_time {
            return Ok(false);
        }
        let Some(arrival) = Original::hold(path) else {
            self.standing = Standing::Vacant(Instant::now());
            return Ok(true);
        };
        if arrival.is_folder() && !self.is_protected {
            // Its pin has gone with the old folder.
            self.standing = Standing::Doubted;
        } else {
            protect()?;
            if !(has_no_writer(path) && events.had_one_writer(path) && arrival.is_at(path)) {
                return Ok(false);
            }
            self.standing = Standing::Covered;
        }
        self.original = Some(arrival);
        Ok(true)
    }

    /// Returns what the user must be told, unless nothing was really changed.
    fn undo(&mut self, path: &Path) -> Option<String> {
        let shown = path.display();
        // git on the host may be in the middle of writing back the very same text.
        has_no_writer(path);
        let is_alike =
            |original: &Original| original.moved_to().is_none() && original.has_its_like_at(path, self.is_protected);
        if self.original.as_ref().is_some_and(is_alike) {
            self.standing = Standing::Doubted;
            return None;
        }
        let mut undo = || {
            let aside = set_aside(path)?;
            if let Some(original) = &self.original {
                self.standing = match original.bring_back(path)? {
                    Restored::Itself if self.standing == Standing::Covered => Standing::Covered,
                    _ => Standing::Doubted,
                };
            }
            std::io::Result::Ok(aside)
        };
        let outcome = undo();
        let said = "in a way that the command could have done";
        Some(match outcome {
            Ok(None) => format!("{shown} was removed {said}; it is back as it was"),
            Ok(Some(aside)) if self.original.is_none() => {
                format!("{shown} was made {said}; it is now {}", aside.display())
            }
            Ok(Some(aside)) => format!(
                "{shown} was replaced {said}; it is back as it was. If the change was yours, it is in {}",
                aside.display()
            ),
            Err(error) => {
                format!("{shown} was changed {said}, and cannot be put back ({error}); read it before you use it")
            }
        })
    }
}

/// Whether a regular file is at `path` that has no other name, and that nobody keeps open for writing.
fn has_no_writer(path: &Path) -> bool {
    let Ok((file, _)) = open_regular(path) else {
        return false;
    };
    let start = Instant::now();
    while sys::is_open_for_writing(&file) {
        if start.elapsed() > WRITER_PATIENCE {
            return false;
        }
        std::thread::sleep(WRITER_POLL);
    }
    file.metadata().is_ok_and(|about| about.nlink() == 1)
}
