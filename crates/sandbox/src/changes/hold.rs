//! The folder in which one run's writes are held while it runs. It is made only when something needs it.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use anyhow::{Context, Result};

use super::held::Held;
use super::landing;
use super::layer::{self, AtStart};
use super::record::{self, Care, Change, Record, SCRATCH, STORE};
use super::settle::settle;
use crate::autorun::{Present, Watchlist};
use crate::endpoint::Endpoint;
use crate::file_state::{State, hash_mark};
use crate::tree;
use crate::unfollowed::open_regular;

pub struct Hold {
    /// There is none if the user has no home and named none.
    data_folder: Option<PathBuf>,
    program: String,
    open: Mutex<Option<Open>>,
}

struct Open {
    run: PathBuf,
    /// While it is locked, nobody takes the run for ended.
    lock: File,
    record: Record,
    at_start: AtStart,
    lands_ordinary_work: bool,
}

/// The folders from which an overlay is mounted on a folder of the host.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Layer {
    pub(crate) upper: std::ffi::OsString,
    pub(crate) work: std::ffi::OsString,
}

impl Hold {
    /// `program` names the run in listings.
    pub fn new(data_folder: Option<PathBuf>, program: &str) -> Self {
        Self {
            data_folder,
            program: program.into(),
            open: Mutex::default(),
        }
    }

    /// Holds back one change to any file of the host. `None` stands for a file that is absent.
    ///
    /// `danger` says why a tool would run it. Such a change is never taken for ordinary work, which may land by itself.
    pub fn keep(
        &self,
        path: &Path,
        before: Option<&[u8]>,
        after: Option<&[u8]>,
        mode: u32,
        danger: &str,
    ) -> Result<()> {
        // A change is never applied through a link, so it is recorded where the user's own links lead.
        let path = real_path(path);
        let before = before.map_or(State::Absent, |content| {
            let now = State::of(&path);
            match now {
                State::File { .. } if tree::read(&path, content.len() as u64).is_ok_and(|own| own == content) => now,
                _ => State::File {
                    mode,
                    mark: hash_mark(content),
                },
            }
        });
        self.with(|open| {
            let mut change = match after {
                Some(mut content) => Change::to_file(&open.run, Some(before), &mut content, mode & 0o777)?,
                None => Change::removal(Some(before)),
            };
            change.danger = Some(danger.into());
            let mut changes = record::load_changes(&open.run)?;
            changes.insert(path.as_path().into(), change);
            open.record.save_with(&changes, &open.run)
        })
    }

    /// A private folder on disk that is removed when the run has ended.
    pub fn scratch_folder(&self) -> Result<PathBuf> {
        let folder = self.folder()?.join(SCRATCH);
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        Ok(folder)
    }

    /// To be called when nothing runs in the sandbox any more. Returns what is left for the user to decide on, if anything is.
    ///
    /// The text says why ordinary work is among that, in a run where it should have landed.
    pub fn close(&self) -> Result<Option<(Held, Option<String>)>> {
        let Some(mut open) = self.open.lock().unwrap_or_else(PoisonError::into_inner).take() else {
            return Ok(None);
        };
        let changes = settle(&open.run, &mut open.record, &mut open.at_start)?;
        let mut held = Held::of(open.run, open.lock, open.record, changes);
        let mut obstacle = None;
        if open.lands_ordinary_work {
            obstacle = landing::land_ordinary_work(&mut held)
                .err()
                .map(|error| format!("{error:#}"));
        }
        Ok(held.unless_empty()?.map(|held| (held, obstacle)))
    }

    pub(crate) fn folder(&self) -> Result<PathBuf> {
        self.with(|open| Ok(open.run.clone()))
    }

    /// Whoever has this keeps the run from counting as ended.
    pub(crate) fn share_lock(&self) -> Result<File> {
        self.with(|open| Ok(open.lock.try_clone()?))
    }

    /// Records the start of the run, and makes a layer for each of `folders`. `git_folders` are those of the repositories in them.
    pub(crate) fn begin(
        &self,
        watchlist: &Watchlist,
        folders: &[PathBuf],
        git_folders: &[PathBuf],
        present: Present,
    ) -> Result<Vec<Layer>> {
        self.with(|open| {
            let mut layers = Vec::new();
            for (number, folder) in folders.iter().enumerate() {
                let upper = layer::upper(&open.run, number);
                let work = upper.with_file_name("work");
                for made in [&upper, &work] {
                    DirBuilder::new().recursive(true).mode(0o700).create(made)?;
                }
                // The top of an overlay looks like the top of its layer.
                let about = folder.metadata()?;
                let _ = std::os::unix::fs::chown(&upper, Some(about.uid()), Some(about.gid()));
                tree::set_mode(&upper, about.mode() & 0o7777)?;
                open.record.layers.push(folder.as_path().into());
                layers.push(Layer {
                    upper: upper.into(),
                    work: work.into(),
                });
            }
            for index in git_folders.iter().map(|folder| folder.join("index")) {
                if let Ok((file, _)) = open_regular(&index) {
                    open.at_start.indexes.insert(index, file);
                }
            }
            open.at_start.present = present;
            open.record.watchlist = watchlist.clone();
            open.record.started = SystemTime::now();
            // Without the record, a layer's content could not be told from litter.
            let care = if folders.is_empty() { Care::Quick } else { Care::Lasting };
            open.record.save(&open.run, care)?;
            Ok(layers)
        })
    }

    /// Has [`close`](Self::close) apply all that no tool would run.
    pub(crate) fn land_ordinary_work(&self) -> Result<()> {
        self.with(|open| {
            open.lands_ordinary_work = true;
            Ok(())
        })
    }

    pub(crate) fn set_container(&self, engine: &Endpoint, run_id: Option<&str>) -> Result<()> {
        self.with(|open| {
            open.record.container = run_id.map(String::from);
            open.record.engine = engine.clone();
            open.record.save(&open.run, Care::Lasting)
        })
    }

    fn with<T>(&self, work: impl FnOnce(&mut Open) -> Result<T>) -> Result<T> {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        match &mut *open {
            Some(open) => work(open),
            none => work(none.insert(self.make()?)),
        }
    }

    fn make(&self) -> Result<Open> {
        let data_folder = self.data_folder.as_ref();
        let store = data_folder
            .context("there is no home folder to hold changes in; give --data-dir")?
            .join(STORE);
        let cannot = || format!("cannot hold changes in {}; give another --data-dir", store.display());
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&store)
            .with_context(cannot)?;
        let run = store.canonicalize()?.join(hex::encode(rand::random::<[u8; 4]>()));
        DirBuilder::new().mode(0o700).create(&run).with_context(cannot)?;
        let lock = File::open(&run)?;
        lock.lock().with_context(cannot)?;
        let working_folder = std::env::current_dir().context("cannot find the working folder")?;
        let record = Record::new(&working_folder, &self.program);
        record.save(&run, Care::Quick)?;
        record::reserve_room(&run);
        Ok(Open {
            run,
            lock,
            record,
            at_start: AtStart::default(),
            lands_ordinary_work: false,
        })
    }
}

/// As far as it exists, the path has no link in it.
fn real_path(path: &Path) -> PathBuf {
    match (path.canonicalize(), path.parent().zip(path.file_name())) {
        (Ok(real), _) => real,
        (_, Some((parent, name))) => real_path(parent).join(name),
        _ => path.into(),
    }
}
