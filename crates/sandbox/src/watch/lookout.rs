//! A thread that tells of each listed file which comes into a protected folder.
//!
//! The kernel's notices cover the folders nearest the top. A sweep of the whole tree, now and then, covers the rest.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::io::{PipeReader, PipeWriter, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::events::{LIMIT_ADVICE, close_later};
use crate::autorun::{Catalog, GitFolders, Kind, Reach, Scan, Watchlist, is_dependency_folder, makes_a_git_folder};

/// The user's editor draws on the same allowance of the kernel's.
const MAX_WATCHED: usize = 8192;
/// So many events are read before anything is done about them, and so many lists of paths wait for the watcher.
const MAX_AT_ONCE: usize = 4096;
const MAX_WAITING: usize = 16;
/// A program that saves a file takes several steps. git's own files get no such time, since editors run git unasked.
const SAVING_TIME: Duration = Duration::from_millis(20);
const MIN_SWEEP_INTERVAL: Duration = Duration::from_secs(2);
/// Sweeps take no more than one part in this many of a core.
const SWEEP_SHARE: u32 = 50;
const ARRIVALS: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::MOVED_TO)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::ONLYDIR)
    .union(WatchFlags::DONT_FOLLOW);

/// The thread ends soon after this is dropped.
pub(super) struct Lookout {
    found: Receiver<Vec<PathBuf>>,
    /// It has a byte for each list in `found`.
    bell: PipeReader,
    thread: std::thread::JoinHandle<()>,
}

struct Post {
    catalog: Catalog,
    started: SystemTime,
    inotify: OwnedFd,
    folders: HashMap<i32, PathBuf>,
    found: SyncSender<Vec<PathBuf>>,
    bell: PipeWriter,
    /// Files that may still be being saved, and since when.
    fresh: BTreeSet<PathBuf>,
    fresh_since: Instant,
    next_sweep: Instant,
}

impl Lookout {
    pub(super) fn start(watchlist: Watchlist) -> Result<Self> {
        let (bell, ringer) = std::io::pipe()?;
        rustix::io::ioctl_fionbio(&bell, true)?;
        let (sender, found) = sync_channel(MAX_WAITING);
        let mut post = Post {
            catalog: Catalog::new(watchlist)?,
            started: SystemTime::now(),
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).context(LIMIT_ADVICE)?,
            folders: HashMap::new(),
            found: sender,
            bell: ringer,
            fresh: BTreeSet::new(),
            fresh_since: Instant::now(),
            next_sweep: Instant::now() + MIN_SWEEP_INTERVAL,
        };
        let thread = std::thread::Builder::new().name("lookout".into()).spawn(move || {
            post.keep();
            close_later(post.inotify);
        })?;
        Ok(Self { found, bell, thread })
    }

    pub(super) fn source(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    pub(super) fn take(&self) -> Result<BTreeSet<PathBuf>> {
        let has_ended = rustix::io::read(&self.bell, &mut [0; MAX_WAITING]) == Ok(0);
        anyhow::ensure!(!has_ended, "the watch for new files has failed");
        Ok(self.found.try_iter().take(MAX_WAITING).flatten().collect())
    }

    /// Waits for the thread, which would otherwise keep the process from exiting while the kernel closes its watches.
    pub(super) fn stop(self) {
        drop(self.found);
        drop(self.bell);
        let _ = self.thread.join();
    }
}

impl Post {
    fn keep(&mut self) {
        self.enter(self.roots());
        loop {
            let until = if self.fresh.is_empty() {
                self.next_sweep
            } else {
                self.fresh_since + SAVING_TIME
            };
            let timeout = until
                .saturating_duration_since(Instant::now())
                .try_into()
                .unwrap_or_default();
            let mut polled = [
                PollFd::new(&self.inotify, PollFlags::IN),
                PollFd::new(&self.bell, PollFlags::empty()),
            ];
            let _ = poll(&mut polled, Some(&timeout));
            if is_stopped(&self.bell) {
                return;
            }
            self.read_events();
            if self.fresh_since.elapsed() >= SAVING_TIME {
                let saved = std::mem::take(&mut self.fresh);
                self.tell(Vec::from_iter(saved));
            }
            if Instant::now() >= self.next_sweep {
                let start = Instant::now();
                let reach = Reach::Everything(self.started);
                let scan = Scan::run(&self.catalog, self.roots(), reach, |_| !is_stopped(&self.bell));
                self.tell(scan.found.into_keys().collect());
                self.next_sweep = Instant::now() + MIN_SWEEP_INTERVAL.max(start.elapsed() * SWEEP_SHARE);
            }
        }
    }

    fn read_events(&mut self) {
        let mut buffer = [MaybeUninit::uninit(); 16_384];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut files = BTreeSet::new();
        let mut folders = BTreeSet::new();
        for count in 0.. {
            if count >= MAX_AT_ONCE && reader.is_buffer_empty() {
                break;
            }
            let Ok(event) = reader.next() else { break };
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                folders.extend(self.roots());
            } else if event.events().contains(ReadFlags::IGNORED) {
                self.folders.remove(&event.wd());
            } else if let Some((folder, name)) = self.folders.get(&event.wd()).zip(event.file_name()) {
                let name = OsStr::from_bytes(name.to_bytes());
                // Every commit writes HEAD anew, and `.git` was one of git's folders already.
                if makes_a_git_folder(name) && !folder.ends_with(".git") && GitFolders::on_host().includes(folder) {
                    folders.insert(folder.clone());
                }
                if !event.events().contains(ReadFlags::ISDIR) {
                    files.insert(folder.join(name));
                } else if !is_dependency_folder(&folder.join(name)) {
                    folders.insert(folder.join(name));
                }
            }
        }
        let git = GitFolders::on_host();
        let found = files.into_iter().filter_map(|path| {
            let is_link = path.is_symlink();
            let may_count = is_link || path.iter().any(|name| self.catalog.may_start_at(name));
            let found = may_count.then(|| self.catalog.find(&path, is_link, &git))??;
            Some((path, found.kind))
        });
        let found = found.collect();
        self.note(found);
        if !folders.is_empty() {
            self.enter(folders.into_iter().collect());
        }
    }

    /// Watches these folders and those below, and notes what came into them before that.
    fn enter(&mut self, folders: Vec<PathBuf>) {
        let scan = Scan::run(&self.catalog, folders, Reach::Sources, |folder: &Path| {
            let has_room = self.folders.len() < MAX_WATCHED || folder.ends_with(".git");
            if has_room && let Ok(number) = inotify::add_watch(&self.inotify, folder, ARRIVALS) {
                self.folders.insert(number, folder.into());
            }
            !is_stopped(&self.bell)
        });
        self.note(scan.found.into_iter().map(|(path, found)| (path, found.kind)).collect());
    }

    fn note(&mut self, found: Vec<(PathBuf, Kind)>) {
        let mut urgent = Vec::new();
        for (path, kind) in found {
            if !matches!(kind, Kind::Listed(_)) {
                urgent.push(path);
                continue;
            }
            if self.fresh.is_empty() {
                self.fresh_since = Instant::now();
            }
            self.fresh.insert(path);
        }
        self.tell(urgent);
    }

    fn tell(&mut self, paths: Vec<PathBuf>) {
        if !paths.is_empty() && self.found.send(paths).is_ok() {
            let _ = self.bell.write(b"-");
        }
    }

    fn roots(&self) -> Vec<PathBuf> {
        self.catalog.watchlist.roots.iter().map(|root| root.0.clone()).collect()
    }
}

/// A pipe whose reader has gone reports an error.
fn is_stopped(bell: &PipeWriter) -> bool {
    let mut polled = [PollFd::new(bell, PollFlags::empty())];
    poll(&mut polled, Some(&Default::default())).is_ok_and(|ready| ready > 0)
}
