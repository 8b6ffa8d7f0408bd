//! The locks that an agent takes around a refresh, so that it and crackbox never spend the same token.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};

/// Whoever holds a folder as a lock touches it every few seconds. One that is this old was left by a crash.
const STALE_AFTER: Duration = Duration::from_secs(60);
const TOUCH_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct LockPaths {
    /// Each is held by making it.
    pub(crate) folders: Vec<PathBuf>,
    /// Each is held with `flock`.
    pub(crate) files: Vec<PathBuf>,
}

/// They are let go when this is dropped.
#[derive(Default)]
pub(super) struct Locks {
    folders: Vec<PathBuf>,
    files: Vec<File>,
    /// The thread that touches the folders, which ends when the sender is dropped.
    toucher: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Locks {
    /// Takes all or none, so that the order in which another program takes them does not matter.
    pub(super) fn try_take(paths: &LockPaths) -> io::Result<Option<Self>> {
        let mut locks = Self::default();
        for path in &paths.folders {
            if !make_folder(path)? {
                return Ok(None);
            }
            locks.folders.push(path.clone());
        }
        for path in &paths.files {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
            let file = File::from(rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR)?);
            if !locks.try_add(file)? {
                return Ok(None);
            }
        }
        if !locks.folders.is_empty() {
            locks.keep_fresh()?;
        }
        Ok(Some(locks))
    }

    /// Returns whether `file` was free.
    pub(super) fn try_add(&mut self, file: File) -> io::Result<bool> {
        match file.try_lock() {
            Ok(()) => self.files.push(file),
            Err(TryLockError::WouldBlock) => return Ok(false),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        Ok(true)
    }

    fn keep_fresh(&mut self) -> io::Result<()> {
        let (stop, stopped) = mpsc::channel();
        let folders = self.folders.clone();
        let touch = move || {
            while stopped.recv_timeout(TOUCH_EVERY) == Err(RecvTimeoutError::Timeout) {
                for folder in &folders {
                    let _ = File::open(folder).and_then(|folder| folder.set_modified(SystemTime::now()));
                }
            }
        };
        self.toucher = Some((stop, std::thread::Builder::new().spawn(touch)?));
        Ok(())
    }
}

impl Drop for Locks {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.toucher.take() {
            drop(stop);
            let _ = thread.join();
        }
        for folder in self.folders.iter().rev() {
            let _ = fs::remove_dir(folder);
        }
    }
}

/// Returns whether it was we who made it. A stale one is removed, for the next try.
fn make_folder(path: &Path) -> io::Result<bool> {
    match fs::create_dir(path) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let touched = path.metadata().and_then(|about| about.modified());
            if touched.is_ok_and(|at| at.elapsed().is_ok_and(|age| age > STALE_AFTER)) {
                let _ = fs::remove_dir(path);
            }
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
