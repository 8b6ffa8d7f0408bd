//! The changes of runs that have ended: listed, applied or discarded.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};

use super::apply::apply;
use super::conflicts;
use super::layer::AtStart;
use super::patch::{self, Audience, Role};
use super::record::{self, Care, Changes, Record, STORE};
use super::settle::settle;
use crate::endpoint::Endpoint;
use crate::file_state::State;
use crate::tree;

/// After a crash, the run's last helper may need this long to put the folder in order.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
const LOCK_POLL: Duration = Duration::from_millis(10);

/// A run in the data folder.
pub struct Listed {
    pub id: String,
    /// Its working folder.
    pub folder: PathBuf,
    pub program: String,
    pub started: SystemTime,
    /// How many files it holds, and their size. They are not known before it is settled.
    pub totals: Option<(usize, u64)>,
    run: PathBuf,
    roots: Vec<PathBuf>,
}

/// One run's changes. Nobody else can use them while this lives.
pub struct Held {
    pub(super) run: PathBuf,
    pub(super) record: Record,
    pub(super) changes: Changes,
    _lock: File,
}

pub struct HeldFile<'a> {
    pub path: &'a Path,
    pub verb: Verb,
    pub is_folder: bool,
    pub bytes: u64,
    /// Why a tool would run it.
    pub danger: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verb {
    Added,
    Changed,
    Deleted,
}

/// The runs in a data folder, newest first, and what is wrong with those that cannot be read.
pub fn list(data_folder: &Path) -> (Vec<Listed>, Vec<anyhow::Error>) {
    let mut runs = Vec::new();
    let mut problems = Vec::new();
    let store = data_folder.join(STORE).canonicalize().unwrap_or_default();
    for name in tree::names(&store).unwrap_or_default() {
        let run = store.join(&name);
        match Record::load(&run) {
            Ok(Some(record)) => runs.push(Listed {
                id: name.to_string_lossy().into_owned(),
                totals: record.is_settled.then_some((record.files, record.bytes)),
                folder: record.folder.0,
                program: record.program,
                started: record.started,
                roots: record.watchlist.roots.into_iter().map(|root| root.0).collect(),
                run,
            }),
            Ok(None) => {}
            Err(problem) => problems.push(problem),
        }
    }
    runs.sort_by_key(|run| std::cmp::Reverse(run.started));
    (runs, problems)
}

impl Listed {
    /// Whether it ran in `folder`, or could write there.
    pub fn is_of(&self, folder: &Path) -> bool {
        self.folder == folder || self.roots.iter().any(|root| folder.starts_with(root))
    }

    pub fn is_running(&self) -> bool {
        File::open(&self.run).is_ok_and(|lock| matches!(lock.try_lock(), Err(TryLockError::WouldBlock)))
    }

    /// Settles it first, if it crashed. It gives `None` if it is still running.
    ///
    /// `reclaim` ends the container that a crash left, and is given its engine, its run's id and the folder that it wrote to.
    pub(crate) fn open_with(&self, reclaim: impl FnOnce(&Endpoint, &str, &Path) -> Result<()>) -> Result<Option<Held>> {
        let lock = File::open(&self.run).with_context(|| format!("run {} has just been removed", self.id))?;
        let start = Instant::now();
        while lock.try_lock().is_err() {
            if start.elapsed() > LOCK_PATIENCE {
                return Ok(None);
            }
            std::thread::sleep(LOCK_POLL);
        }
        let Some(mut record) = Record::load(&self.run)? else {
            return Ok(Some(Held::of(
                self.run.clone(),
                lock,
                Record::new(&self.folder, &self.program),
                Changes::new(),
            )));
        };
        if let Some(container) = record.container.take() {
            reclaim(&record.engine, &container, &self.run).context("cannot end the container that this run left")?;
        }
        let changes = settle(&self.run, &mut record, &mut AtStart::default())?;
        Ok(Some(Held::of(self.run.clone(), lock, record, changes)))
    }

    /// Removes it unread, which works even if it cannot be settled.
    pub fn remove(&self) -> Result<()> {
        ensure!(!self.is_running(), "run {} is still going", self.id);
        record::remove_run(&self.run)
    }
}

impl Held {
    pub(super) fn of(run: PathBuf, lock: File, record: Record, changes: Changes) -> Self {
        Self {
            run,
            record,
            changes,
            _lock: lock,
        }
    }

    pub fn id(&self) -> String {
        self.run.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// The folder that the paths of a patch start from.
    pub fn folder(&self) -> &Path {
        let roots = &self.record.watchlist.roots;
        match roots.first() {
            Some(first) if !roots.iter().any(|root| root.starts_with(&self.record.folder.0)) => first,
            _ => &self.record.folder,
        }
    }

    /// The changes at or below `paths`, or all for none, with the dangerous ones first. A folder is left out if its content is there.
    pub fn files(&self, paths: &[PathBuf]) -> Result<Vec<HeldFile<'_>>> {
        let parents = BTreeSet::from_iter(self.changes.keys().filter_map(|path| path.parent()));
        let mut files = Vec::new();
        for path in self.chosen(paths)?.keys() {
            let Some((path, change)) = self.changes.get_key_value(path) else {
                continue;
            };
            let is_new_mode = change
                .before
                .as_ref()
                .is_some_and(|before| before.is_folder() && change.after.is_folder() && *before != change.after);
            if change.is_of_a_folder() && parents.contains(&**path) && !is_new_mode && change.danger.is_none() {
                continue;
            }
            files.push(HeldFile {
                path,
                verb: match (&change.before, &change.after) {
                    (_, State::Absent) => Verb::Deleted,
                    (Some(State::Absent), _) => Verb::Added,
                    _ => Verb::Changed,
                },
                is_folder: change.is_of_a_folder(),
                bytes: change.bytes,
                danger: change.danger.as_deref(),
            });
        }
        files.sort_by_key(|file| file.danger.is_none());
        Ok(files)
    }

    /// Whether the host's file at one of the paths of [`files`](Self::files) has changed meanwhile.
    pub fn conflicts(&self, path: &Path) -> bool {
        conflicts::conflicts(&self.run, &self.changes, path, self.record.is_applying)
    }

    /// Gives `write` each line of a patch, without its line end.
    pub fn write_patch(
        &self,
        paths: &[PathBuf],
        audience: Audience,
        write: &mut dyn FnMut(Role, &str) -> std::io::Result<()>,
    ) -> Result<()> {
        let chosen = self.chosen(paths)?;
        patch::write(
            &self.run,
            self.folder(),
            &chosen,
            &|path| self.conflicts(path),
            audience,
            write,
        )
    }

    /// Unless `overwrites`, it fails with [`Conflicts`](super::Conflicts) and changes nothing if the host's files have changed.
    pub fn apply(&mut self, paths: &[PathBuf], overwrites: bool) -> Result<()> {
        let mut chosen = self.chosen(paths)?;
        for path in paths {
            let folders = path.ancestors().filter_map(|folder| self.changes.get_key_value(folder));
            let needed = folders.filter(|(_, change)| change.after.is_folder());
            chosen.extend(needed.map(|(path, change)| (path.clone(), change.clone())));
        }
        if !overwrites {
            conflicts::check(&self.run, &chosen, self.record.is_applying)?;
        }
        self.begin_applying()?;
        apply(&self.run, &chosen)?;
        self.forget(&chosen)
    }

    pub fn discard(&mut self, paths: &[PathBuf]) -> Result<()> {
        let mut chosen = self.chosen(paths)?;
        // A folder stays if something in it does.
        for folder in paths.iter().flat_map(|path| path.ancestors()) {
            if let Some(change) = self.changes.get(folder).filter(|change| change.after == State::Absent) {
                chosen.insert(folder.into(), change.clone());
            }
        }
        self.forget(&chosen)
    }

    /// Removes the run from the data folder if it holds nothing.
    pub fn unless_empty(self) -> Result<Option<Self>> {
        if !self.changes.is_empty() {
            return Ok(Some(self));
        }
        record::remove_run(&self.run)?;
        Ok(None)
    }

    pub(super) fn begin_applying(&mut self) -> Result<()> {
        self.record.is_applying = true;
        self.record.save(&self.run, Care::Lasting)
    }

    pub(super) fn save(&mut self) -> Result<()> {
        self.record.is_applying = false;
        self.record.save_with(&self.changes, &self.run)
    }

    fn forget(&mut self, done: &Changes) -> Result<()> {
        let mut staying = self.changes.keys().filter(|path| !done.contains_key(*path));
        // What stays may need its folder opened up, or made.
        let needed = BTreeSet::from_iter(
            staying
                .by_ref()
                .flat_map(|path| path.ancestors().skip(1))
                .map(PathBuf::from),
        );
        self.changes
            .retain(|path, change| !done.contains_key(path) || (change.after.is_folder() && needed.contains(&path.0)));
        self.save()?;
        for change in done.values().filter(|change| change.source.is_some()) {
            tree::remove_entry(&change.content(&self.run))?;
        }
        Ok(())
    }

    fn chosen(&self, paths: &[PathBuf]) -> Result<Changes> {
        for path in paths {
            if !self.changes.keys().any(|held| held.starts_with(path)) {
                bail!(
                    "run {} holds no change to {}; `crackbox changes list` names them",
                    self.id(),
                    path.display()
                );
            }
        }
        let mut chosen = self.changes.clone();
        chosen.retain(|held, _| paths.is_empty() || paths.iter().any(|path| held.starts_with(path)));
        Ok(chosen)
    }
}
