//! Ends a connection's tasks from outside.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Cutter {
    is_cut: AtomicBool,
    waiters: Notify,
}

impl Cutter {
    pub fn cut(&self) {
        self.is_cut.store(true, Ordering::SeqCst);
        self.waiters.notify_waiters();
    }

    pub fn is_cut(&self) -> bool {
        self.is_cut.load(Ordering::SeqCst)
    }

    /// Runs `work`, and drops it at the cut.
    pub async fn guard<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        // Made before the look at the flag, so that a cut between the two is seen.
        let cut = self.waiters.notified();
        if self.is_cut() {
            return None;
        }
        tokio::select! {
            biased;
            () = cut => None,
            done = work => Some(done),
        }
    }
}
