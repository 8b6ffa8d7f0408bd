//! Keeps each file that the command may save anew alike on the host and in the sandbox, while the command runs.
//!
//! Inside, it is an ordinary file in a folder of the sandbox's own, so that another can be renamed over it.

use std::collections::VecDeque;
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::fs::OFlags;
use tempfile::NamedTempFile;

use crate::notice::{Notice, Tell};
use crate::unfollowed::{open_regular, open_without_links};
use crate::view::{Mount, View};

/// For this long at most, the host has a token that the command has spent.
const POLL: Duration = Duration::from_millis(20);
const MAX_SIZE: u64 = 16 << 20;

#[derive(Default)]
pub(super) struct Saving {
    /// Each file and its first content, in the order in which init sends their folders.
    waiting: VecDeque<(PathBuf, Vec<u8>)>,
    /// Each thread ends when its sender is dropped, and gives what went wrong.
    threads: Vec<(mpsc::Sender<()>, JoinHandle<Option<String>>)>,
}

struct Pair {
    path: PathBuf,
    host: Side,
    inside: Side,
    /// What both had when they were last alike.
    agreed: Vec<u8>,
}

struct Side {
    /// It is held open, so that no link which is made later leads elsewhere.
    folder: OwnedFd,
    name: PathBuf,
    /// The file's number, size and time of change when it was last read.
    seen: Option<(u64, u64, i64, i64)>,
    content: Vec<u8>,
}

impl Saving {
    pub(super) fn of(view: &View) -> Self {
        let mut saving = Self::default();
        for (path, entry) in &view.entries {
            if let Mount::Savable(file) = &entry.mount {
                saving.waiting.push_back((path.clone(), file.content.clone()));
            }
        }
        saving
    }

    /// `folder` is the sandbox's own, and holds the next file.
    pub(super) fn follow(&mut self, folder: OwnedFd) -> io::Result<()> {
        let Some((path, agreed)) = self.waiting.pop_front() else {
            return Ok(());
        };
        let on_host = open_without_links(path.parent().unwrap_or(&path), OFlags::PATH | OFlags::DIRECTORY)?;
        let mut pair = Pair {
            host: Side::new(on_host, &path, &agreed),
            inside: Side::new(folder, &path, &agreed),
            path,
            agreed,
        };
        let (stop, stopped) = mpsc::channel();
        let run = move || {
            while stopped.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                // What fails now is tried again, and is told if it fails at the end.
                let _ = pair.even_out();
            }
            let error = pair.finish().err()?;
            Some(format!(
                "the command's changes to {} did not land: {error}",
                pair.path.display()
            ))
        };
        self.threads.push((stop, std::thread::Builder::new().spawn(run)?));
        Ok(())
    }

    /// To be called when the sandbox has gone.
    pub(super) fn finish(self, tell: Tell<'_>) {
        for (stop, thread) in self.threads {
            drop(stop);
            if let Ok(Some(problem)) = thread.join() {
                tell(Notice::Problem(problem));
            }
        }
    }
}

impl Pair {
    /// Carries a change from the side that has one. Where both have, each keeps its own.
    fn even_out(&mut self) -> io::Result<()> {
        self.inside.look();
        self.host.look();
        if self.inside.content == self.host.content {
            self.agreed.clone_from(&self.host.content);
        } else if self.host.content == self.agreed && !self.inside.content.is_empty() {
            self.host.save(&self.inside.content)?;
            self.agreed.clone_from(&self.inside.content);
        } else if self.inside.content == self.agreed && !self.host.content.is_empty() {
            self.inside.save(&self.host.content)?;
            self.agreed.clone_from(&self.host.content);
        }
        Ok(())
    }

    /// An empty file is one that is being written, or was when the command was killed, so it never replaces another.
    fn finish(&mut self) -> io::Result<()> {
        let outcome = self.even_out();
        let has_landed = self.inside.content == self.agreed || self.inside.content.is_empty();
        if has_landed {
            return Ok(());
        }
        outcome?;
        let prefix = format!("{}.from-sandbox-", self.host.name.display());
        let mut beside = NamedTempFile::with_prefix_in(prefix, self.host.folder())?;
        beside.write_all(&self.inside.content)?;
        let (_, path) = beside.keep()?;
        let name = path.file_name().unwrap_or_default().display();
        Err(io::Error::other(format!(
            "that file was changed outside meanwhile; the command's version is beside it, as {name}"
        )))
    }
}

impl Side {
    fn new(folder: OwnedFd, path: &Path, content: &[u8]) -> Self {
        Self {
            folder,
            name: path.file_name().unwrap_or_default().into(),
            seen: None,
            content: content.into(),
        }
    }

    fn folder(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.folder.as_raw_fd()).into()
    }

    /// What is gone, too large or no ordinary file counts as unchanged.
    fn look(&mut self) {
        let Ok((file, about)) = open_regular(&self.folder().join(&self.name)) else {
            return;
        };
        let version = Some((about.ino(), about.len(), about.ctime(), about.ctime_nsec()));
        let mut content = Vec::new();
        if version != self.seen && about.len() <= MAX_SIZE && file.take(MAX_SIZE).read_to_end(&mut content).is_ok() {
            self.seen = version;
            self.content = content;
        }
    }

    /// The file keeps its mode and its owner.
    fn save(&mut self, content: &[u8]) -> io::Result<()> {
        let path = self.folder().join(&self.name);
        let (_, about) = open_regular(&path)?;
        let by_rename = || {
            let mut next = NamedTempFile::with_prefix_in(".crackbox-", self.folder())?;
            next.write_all(content)?;
            let _ = fchown(&next, Some(about.uid()), Some(about.gid()));
            next.as_file()
                .set_permissions(Permissions::from_mode(about.mode() & 0o777))?;
            next.as_file().sync_all()?;
            io::Result::Ok(next.persist(&path)?)
        };
        // The folder may be another user's, or the file a mount.
        if by_rename().is_err() {
            let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
            let mut file = File::from(rustix::fs::open(&path, flags, rustix::fs::Mode::empty())?);
            file.write_all(content)?;
            file.set_len(content.len() as u64)?;
        }
        self.content = content.into();
        Ok(())
    }
}
