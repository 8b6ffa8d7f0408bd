//! Keeps a view true while the command runs, where a mount alone cannot.
//!
//! The kernel drops a mount when the host renames another file over it, and a nested namespace can remove a file from
//! under one. So a thread watches those places, and has the back end put its covers back.

mod covers;
mod events;
mod guard;
mod keeper;
mod late_sockets;
mod lookout;
mod mender;
mod restore;

use std::io::{PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};

use self::covers::Covers;
use self::events::Events;
use self::guard::Guard;
use self::keeper::Keeper;
use self::late_sockets::LateSockets;
pub(crate) use self::mender::{Cover, MENDER_ARGUMENT, Mender};
use crate::changes::Ledger;
use crate::notice::{Notice, Tell};
use crate::spec::Secrets;
use crate::view::View;

/// The kernel gives no notice of a new socket, so its list is read this often.
const SOCKET_INTERVAL: Duration = Duration::from_millis(250);

/// It is made before the sandbox, so that no change slips in between the two.
pub(crate) struct Watcher {
    view: View,
    events: Events,
    covers: Covers,
    guard: Guard,
    sockets: LateSockets,
    keeper: Option<Keeper>,
}

pub(crate) struct Watching {
    /// Closing it stops the thread.
    stop: PipeWriter,
    thread: JoinHandle<(Vec<String>, Result<()>)>,
}

impl Watcher {
    pub(crate) fn new(view: View, ledger: Option<Ledger>, secrets: Arc<dyn Secrets>) -> Result<Self> {
        let covers = Covers::new(&view, secrets);
        Ok(Self {
            events: Events::new(&view, covers.searched_folders())?,
            covers,
            guard: Guard::new(&view),
            sockets: LateSockets::new(&view),
            keeper: ledger.map(Keeper::new).transpose()?,
            view,
        })
    }

    pub(crate) fn start(mut self, mut mender: impl Mender + 'static) -> Result<Watching> {
        let (stopped, stop) = std::io::pipe()?;
        let thread = std::thread::Builder::new().name("watch".into()).spawn(move || {
            let outcome = self.watch(&mut mender, &stopped);
            if outcome.is_err() {
                mender.end_run();
                // The last look must come after the command's last write.
                let _ = std::io::copy(&mut &stopped, &mut std::io::sink());
            }
            let may_have_shed_mounts = mender.may_have_shed_mounts();
            let mut problems = self.guard.finish(&mut self.events, may_have_shed_mounts);
            problems.extend(
                self.keeper
                    .into_iter()
                    .flat_map(|keeper| keeper.finish(may_have_shed_mounts)),
            );
            self.events.close();
            (problems, outcome)
        })?;
        Ok(Watching { stop, thread })
    }

    fn watch(&mut self, mender: &mut impl Mender, stopped: &PipeReader) -> Result<()> {
        let mut sockets_read = Instant::now();
        loop {
            let is_called = mender.has_held_connect() || mender.held_move().is_some();
            if !self.events.has_unseen() && !is_called && self.wait(mender, stopped)? {
                return Ok(());
            }
            let changes = self.events.take()?;
            let covers = self.covers.after(&changes);
            if !covers.is_empty() {
                mender.put_back(&covers)?;
            }
            if changes.touches_watched {
                self.guard.check(&mut self.events, mender)?;
            }
            if let Some(keeper) = &mut self.keeper {
                keeper.check(mender)?;
            }
            let is_connecting = mender.has_held_connect();
            if is_connecting || sockets_read.elapsed() >= SOCKET_INTERVAL {
                let covers = self.sockets.new_covers(&self.view);
                if !covers.is_empty() {
                    mender.put_back(&covers)?;
                }
                sockets_read = Instant::now();
            }
            if is_connecting {
                mender.release_call();
            }
        }
    }

    /// Returns whether the run is over.
    fn wait(&self, mender: &impl Mender, stopped: &PipeReader) -> Result<bool> {
        let lookout = self.keeper.as_ref().map(Keeper::source);
        let sources = [Some(stopped.as_fd()), self.events.source(), mender.source(), lookout];
        let mut polled = Vec::from_iter(
            sources
                .into_iter()
                .flatten()
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)),
        );
        let timeout = SOCKET_INTERVAL.try_into()?;
        rustix::io::retry_on_intr(|| poll(&mut polled, Some(&timeout)))?;
        Ok(!polled[0].revents().is_empty())
    }
}

impl Watching {
    /// To be called when nothing is left running in the sandbox. An error says why the watcher had to end the run.
    pub(crate) fn finish(self, tell: Tell<'_>) -> Result<()> {
        drop(self.stop);
        let (problems, outcome) = self.thread.join().ok().context("the watch on the files has failed")?;
        for problem in problems {
            tell(Notice::Problem(problem));
        }
        outcome.context("the run was ended, since its view of the files could not be kept")
    }
}
