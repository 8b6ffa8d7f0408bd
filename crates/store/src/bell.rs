//! How an engine that hears of a change wakes the threads that follow the store.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Wakes followers.
#[derive(Default)]
pub(crate) struct Bell {
    rings: Mutex<u64>,
    rung: Condvar,
    is_awaited: AtomicBool,
}

impl Bell {
    pub(crate) fn ring(&self) {
        *self.rings.lock() += 1;
        self.rung.notify_all();
    }

    /// Whether anything follows the store, as a daemon does and a command that ends at once does not.
    pub(crate) fn is_awaited(&self) -> bool {
        self.is_awaited.load(Relaxed)
    }

    /// Waits up to `limit` for a ring beyond the `heard` ones, and brings that count up to date.
    pub(crate) fn wait(&self, heard: &mut u64, limit: Duration) {
        self.is_awaited.store(true, Relaxed);
        let mut rings = self.rings.lock();
        self.rung.wait_while_for(&mut rings, |rings| rings == heard, limit);
        *heard = *rings;
    }
}
