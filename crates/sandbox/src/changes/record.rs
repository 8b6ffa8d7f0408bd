//! The stored form of one run's held changes. `specs/held-changes.md` describes it, and a release must go on reading it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::autorun::Watchlist;
use crate::endpoint::Endpoint;
use crate::file_state::State;
use crate::stored_path::StoredPath;
use crate::tree;

/// In the data folder. Each run has a folder in it, named by its id.
pub(super) const STORE: &str = "changes";
const VERSION: u32 = 1;
const RECORD: &str = "record.json";
const CHANGES: &str = "changes.json";
/// Copies of the files that are held one by one.
const KEPT: &str = "kept";
pub(super) const SCRATCH: &str = "scratch";
/// A command can fill the disk. This file gives way to the list of its changes.
pub(super) const RESERVE: &str = "reserve";
const RESERVED_BYTES: u64 = 256 << 10;

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    version: u32,
    /// The run's working folder.
    pub(super) folder: StoredPath,
    pub(super) program: String,
    pub(super) started: SystemTime,
    pub(super) watchlist: Watchlist,
    /// The folders of the host that lay under a layer, in the order of their numbers.
    pub(super) layers: Vec<StoredPath>,
    /// The id of a Docker run, while its container may be writing to the layers.
    pub(super) container: Option<String>,
    /// The engine of that run, which the user's settings may no longer name.
    #[serde(default)]
    pub(super) engine: Endpoint,
    /// Whether the list of changes is complete.
    pub(super) is_settled: bool,
    /// Whether an `apply` has begun and not finished.
    pub(super) is_applying: bool,
    /// How many files the changes are to, and their size, so that a listing need not read them.
    pub(super) files: usize,
    pub(super) bytes: u64,
}

/// By the paths on the host.
pub(super) type Changes = BTreeMap<StoredPath, Change>;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Change {
    /// `None` if the host changed the file while the command ran, so that what the command started from is not known.
    pub(super) before: Option<State>,
    pub(super) after: State,
    /// Where a file's content is, below the run's folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) source: Option<StoredPath>,
    pub(super) bytes: u64,
    /// Why a tool would run it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) danger: Option<String>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

impl Record {
    pub(super) fn new(folder: &Path, program: &str) -> Self {
        Self {
            version: VERSION,
            folder: folder.into(),
            program: program.into(),
            started: SystemTime::now(),
            watchlist: Watchlist::default(),
            layers: Vec::new(),
            container: None,
            engine: Endpoint::default(),
            is_settled: false,
            is_applying: false,
            files: 0,
            bytes: 0,
        }
    }

    /// `None` if the run has written none yet.
    pub(super) fn load(run: &Path) -> Result<Option<Self>> {
        let path = run.join(RECORD);
        let Some(Versioned { version }) = load(&path)? else {
            return Ok(None);
        };
        ensure!(
            version <= VERSION,
            "{} is of format {version}, from a newer crackbox; use that one",
            run.display()
        );
        load(&path)
    }

    pub(super) fn save(&self, run: &Path, care: Care) -> Result<()> {
        save(&run.join(RECORD), self, care)
    }

    /// Saves the changes, and then itself with their totals.
    pub(super) fn save_with(&mut self, changes: &Changes, run: &Path) -> Result<()> {
        let care = if changes.is_empty() && self.files == 0 {
            Care::Quick
        } else {
            Care::Lasting
        };
        save(&run.join(CHANGES), changes, care)?;
        self.files = changes.values().filter(|change| !change.is_of_a_folder()).count();
        self.bytes = changes.values().map(|change| change.bytes).sum();
        self.save(run, care)
    }
}

impl Change {
    pub(super) fn removal(before: Option<State>) -> Self {
        Self {
            before,
            after: State::Absent,
            source: None,
            bytes: 0,
            danger: None,
        }
    }

    /// A change to a file with this content, which is copied into the run's folder.
    pub(super) fn to_file(run: &Path, before: Option<State>, content: &mut impl io::Read, mode: u32) -> Result<Self> {
        let source = Path::new(KEPT).join(hex::encode(rand::random::<[u8; 8]>()));
        tree::make_way(&run.join(&source))?;
        let file = tree::create(&run.join(&source), content, 0o600)?;
        file.sync_all()?;
        Ok(Self {
            after: State::File {
                mode,
                mark: String::new(),
            },
            source: Some(StoredPath(source)),
            bytes: file.metadata()?.len(),
            ..Self::removal(before)
        })
    }

    pub(super) fn is_of_a_folder(&self) -> bool {
        let is_no_file = |state: &State| state.is_folder() || *state == State::Absent;
        self.before.as_ref().is_some_and(is_no_file) && is_no_file(&self.after)
    }

    /// Where the new content can be read. For anything but a file, nothing is there.
    pub(super) fn content(&self, run: &Path) -> PathBuf {
        run.join(self.source.as_deref().unwrap_or(Path::new("nothing")))
    }
}

/// Where a file system cannot do that, or is full already, the run goes without.
pub(super) fn reserve_room(run: &Path) {
    if let Ok(file) = tree::create(&run.join(RESERVE), &mut io::empty(), 0o600) {
        let _ = rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, RESERVED_BYTES);
    }
}

pub(super) fn load_changes(run: &Path) -> Result<Changes> {
    Ok(load(&run.join(CHANGES))?.unwrap_or_default())
}

/// The record goes last, so that a removal that is cut short is found and finished.
pub(super) fn remove_run(run: &Path) -> Result<()> {
    let remove = || {
        for name in tree::names(run)?.iter().filter(|name| *name != RECORD) {
            // The first way copes with paths of any length, and the second with shut folders.
            fs::remove_dir_all(run.join(name)).or_else(|_| tree::remove(&run.join(name)))?;
        }
        tree::remove(run)
    };
    remove().with_context(|| format!("cannot remove {}", run.display()))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Care {
    /// It survives a crash of crackbox. Nothing is lost if it does not survive one of the machine.
    Quick,
    Lasting,
}

pub(super) fn save(path: &Path, value: &impl Serialize, care: Care) -> Result<()> {
    let draft = path.with_extension("new");
    let write = || {
        let mut options = File::options();
        let mut file = options
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&draft)?;
        file.write_all(&serde_json::to_vec(value)?)?;
        if care == Care::Lasting {
            file.sync_all()?;
        }
        fs::rename(&draft, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub(super) fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    match fs::read(path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
        read => {
            let bytes = read.with_context(|| format!("cannot read {}", path.display()))?;
            serde_json::from_slice(&bytes).with_context(|| format!("{} is damaged", path.display()))
        }
    }
}
