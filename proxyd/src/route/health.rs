//! What the traffic so far shows of a route's backend. While it answers, a request only reads one flag.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Health {
    /// Whether the last exchange went well.
    is_up: AtomicBool,
    last_failure: Mutex<Option<Failure>>,
}

#[derive(Clone)]
pub(crate) struct Failure {
    pub(crate) at: i64,
    pub(crate) why: String,
    /// Whether the backend answered, though with a server error.
    pub(crate) was_answered: bool,
}

impl Health {
    pub(crate) fn note_reply(&self, status: http::StatusCode) {
        if status.is_server_error() {
            self.note_failure(format!("it answered {status}"), true);
        } else if !self.is_up.load(Relaxed) {
            self.is_up.store(true, Relaxed);
        }
    }

    pub(crate) fn note_failure(&self, why: String, was_answered: bool) {
        let at = crackbox_store::now();
        *self.last_failure.lock() = Some(Failure { at, why, was_answered });
        self.is_up.store(false, Relaxed);
    }

    /// Whether the last exchange went well, and the last one that did not.
    pub(crate) fn read(&self) -> (bool, Option<Failure>) {
        (self.is_up.load(Relaxed), self.last_failure.lock().clone())
    }
}
