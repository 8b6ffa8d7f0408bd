//! The thread on which a daemon keeps up with the store.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::bell::Bell;
use crate::error::Result;
use crate::store::Store;

const POLL: Duration = Duration::from_millis(100);
/// With notices, polling only makes up for one that was lost or that a pooler cannot pass on, and tells when the database is back.
const POLL_WITH_NOTICES: Duration = Duration::from_millis(800);
/// A follower rests this long after each round, so that a stream of notices is read in batches.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);

/// A thread that looks for changes until this is dropped.
pub struct Follower {
    bell: Arc<Bell>,
    is_stopped: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Follower {
    /// Calls `catch_up` whenever `store` may have changed. A run of failures is reported once, and so is its end.
    pub fn of(store: &Store, catch_up: impl FnMut() -> Result<()> + Send + 'static) -> io::Result<Self> {
        let poll = if store.is_shared() { POLL_WITH_NOTICES } else { POLL };
        Self::start(store.bell.clone().unwrap_or_default(), poll, catch_up)
    }

    /// Calls `work` at an interval, whatever changes.
    pub fn every(interval: Duration, mut work: impl FnMut() + Send + 'static) -> io::Result<Self> {
        Self::start(Arc::default(), interval, move || {
            work();
            Ok(())
        })
    }

    fn start(
        bell: Arc<Bell>,
        poll: Duration,
        catch_up: impl FnMut() -> Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let is_stopped = Arc::<AtomicBool>::default();
        let thread = std::thread::Builder::new().name("store".into()).spawn({
            let bell = bell.clone();
            let is_stopped = is_stopped.clone();
            move || follow(&bell, poll, &is_stopped, catch_up)
        })?;
        Ok(Self {
            bell,
            is_stopped,
            thread: Some(thread),
        })
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
        self.bell.ring();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn follow(bell: &Bell, poll: Duration, is_stopped: &AtomicBool, mut catch_up: impl FnMut() -> Result<()>) {
    let mut heard = 0;
    let mut was_failing = false;
    loop {
        bell.wait(&mut heard, poll);
        if is_stopped.load(SeqCst) {
            return;
        }
        let outcome = catch_up();
        match &outcome {
            Err(error) if !was_failing => tracing::warn!("going on with what was last read from the store: {error}"),
            Ok(()) if was_failing => tracing::info!("the store can be read again"),
            _ => {}
        }
        was_failing = outcome.is_err();
        std::thread::sleep(SHORTEST_PAUSE);
    }
}
