//! The kernel's notices of what happens in the folders that are watched.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};

use crate::view::{Duty, View};

/// A command that writes without pause must not keep us reading.
const MAX_AT_ONCE: usize = 16_384;
pub(super) const LIMIT_ADVICE: &str =
    "cannot watch the files; raise fs.inotify.max_user_instances or max_user_watches with sysctl";
const ENTRY_CHANGES: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVED_FROM)
    .union(WatchFlags::MOVED_TO)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::ONLYDIR)
    .union(WatchFlags::DONT_FOLLOW);

pub(super) struct Events {
    /// There is none if nothing needs watching.
    inotify: Option<OwnedFd>,
    wanted: BTreeMap<PathBuf, WatchFlags>,
    folders: HashMap<i32, PathBuf>,
    /// The watched paths, and every step on the way to one.
    watched: HashSet<PathBuf>,
    /// For each file that is kept true, what has happened to its name since it was last found in order.
    tallies: HashMap<PathBuf, Tally>,
    unseen: Changes,
}

#[derive(Default)]
pub(super) struct Changes {
    pub(super) touches_watched: bool,
    /// Other files that were written, or moved into a watched folder.
    pub(super) written: BTreeSet<PathBuf>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    moved_in: u32,
    made: u32,
    /// How often a writer closed the file after it arrived.
    closed: u32,
    has_lost_count: bool,
}

impl Events {
    pub(super) fn new(view: &View, searched: &BTreeSet<PathBuf>) -> Result<Self> {
        let mut events = Self {
            inotify: None,
            wanted: searched.iter().map(|folder| (folder.clone(), ENTRY_CHANGES)).collect(),
            folders: HashMap::new(),
            watched: HashSet::new(),
            tallies: HashMap::new(),
            unseen: Changes::default(),
        };
        for watch in &view.watches {
            let is_swappable =
                |step: &&PathBuf| view.nearest(step).0.parent().is_some() && view.mount_around(step).shows_host();
            let missing = watch.place.path.ancestors().skip(1).take_while(|above| !above.exists());
            let trail = watch.place.trail.iter().filter(is_swappable).map(PathBuf::as_path);
            for step in trail.chain(missing).chain([&*watch.place.path]) {
                events.watched.insert(step.into());
                events
                    .wanted
                    .entry(step.parent().unwrap_or(step).into())
                    .or_insert(ENTRY_CHANGES);
            }
            if watch.duty == Duty::KeepTrue {
                events.tallies.insert(watch.place.path.clone(), Tally::default());
                // The kernel merges two like events in a row, so closes are told apart by the writes between them.
                let folder = watch.place.path.parent().unwrap_or(Path::new("/"));
                events.wanted.insert(folder.into(), ENTRY_CHANGES | WatchFlags::MODIFY);
            }
        }
        if !events.wanted.is_empty() {
            events.inotify = Some(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).context(LIMIT_ADVICE)?);
            events.watch_folders()?;
        }
        Ok(events)
    }

    pub(super) fn source(&self) -> Option<BorrowedFd<'_>> {
        self.inotify.as_ref().map(AsFd::as_fd)
    }

    /// Whether something was read that `take` has not yet given.
    pub(super) fn has_unseen(&self) -> bool {
        self.unseen.touches_watched || !self.unseen.written.is_empty()
    }

    pub(super) fn take(&mut self) -> Result<Changes> {
        self.read();
        if self.unseen.touches_watched {
            // A folder may have been made anew.
            self.watch_folders()?;
        }
        Ok(std::mem::take(&mut self.unseen))
    }

    /// Whether one file came to this name, and nobody but its maker has written to it since.
    pub(super) fn had_one_writer(&mut self, path: &Path) -> bool {
        self.read();
        let tally = self.tallies.get(path).copied().unwrap_or_default();
        !tally.has_lost_count && tally.moved_in + tally.made <= 1 && tally.closed <= tally.made
    }

    pub(super) fn forget(&mut self, path: &Path) {
        if let Some(tally) = self.tallies.get_mut(path) {
            *tally = Tally::default();
        }
    }

    pub(super) fn close(self) {
        self.inotify.into_iter().for_each(close_later);
    }

    fn watch_folders(&mut self) -> Result<()> {
        let Some(inotify) = &self.inotify else { return Ok(()) };
        for (folder, flags) in &self.wanted {
            match inotify::add_watch(inotify, folder, *flags) {
                Ok(number) => {
                    self.folders.insert(number, folder.clone());
                }
                Err(Errno::NOENT | Errno::NOTDIR | Errno::ACCESS | Errno::LOOP) => {}
                Err(error) => return Err(error).context(LIMIT_ADVICE),
            }
        }
        Ok(())
    }

    fn read(&mut self) {
        let Some(inotify) = &self.inotify else { return };
        let mut buffer = [MaybeUninit::uninit(); 8192];
        let mut reader = inotify::Reader::new(inotify, &mut buffer);
        for count in 0.. {
            if count >= MAX_AT_ONCE && reader.is_buffer_empty() {
                self.tallies.values_mut().for_each(Tally::lose_count);
                return;
            }
            let Ok(event) = reader.next() else { return };
            let kinds = event.events();
            if kinds.contains(ReadFlags::QUEUE_OVERFLOW) {
                self.unseen.touches_watched = true;
                self.tallies.values_mut().for_each(Tally::lose_count);
            } else if kinds.contains(ReadFlags::IGNORED) {
                self.folders.remove(&event.wd());
            } else if !kinds.contains(ReadFlags::MODIFY)
                && let Some(folder) = self.folders.get(&event.wd())
                && let Some(name) = event.file_name()
            {
                let path = folder.join(OsStr::from_bytes(name.to_bytes()));
                if let Some(tally) = self.tallies.get_mut(&path) {
                    tally.count(kinds);
                }
                self.unseen.touches_watched |= self.watched.contains(&path);
                if kinds.intersects(ReadFlags::CLOSE_WRITE | ReadFlags::MOVED_TO) {
                    self.unseen.written.insert(path);
                }
            }
        }
    }
}

/// Closing an inotify descriptor waits some 10 ms for the kernel, a third of a short run. So it is left in a socket
/// that holds only itself, which the kernel collects in its own time.
pub(super) fn close_later(inotify: OwnedFd) {
    let Ok((sender, holder)) = UnixStream::pair() else {
        return;
    };
    let descriptors = [inotify.as_fd(), holder.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    let _ = rustix::net::sendmsg(&sender, &[IoSlice::new(b"-")], &mut control, SendFlags::DONTWAIT);
    // The collection starts when a socket is closed, so the sender goes last.
    drop(inotify);
    drop(holder);
}

impl Tally {
    fn count(&mut self, kinds: ReadFlags) {
        if kinds.contains(ReadFlags::MOVED_TO) {
            self.moved_in += 1;
        } else if kinds.contains(ReadFlags::CREATE) {
            self.made += 1;
        } else if kinds.contains(ReadFlags::CLOSE_WRITE) && self.moved_in + self.made > 0 {
            self.closed += 1;
        }
    }

    fn lose_count(&mut self) {
        self.has_lost_count = true;
    }
}
