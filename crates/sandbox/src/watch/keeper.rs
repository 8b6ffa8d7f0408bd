//! The watcher's part in `--protect`: has the ledger look at each file that may have changed.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::lookout::Lookout;
use super::mender::Mender;
use crate::changes::Ledger;

/// No notice tells of a write to a copy, so each is looked at when the watcher wakes, but no more often than this.
const LOOK_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Keeper {
    ledger: Ledger,
    lookout: Lookout,
    looked: Instant,
}

impl Keeper {
    pub(super) fn new(ledger: Ledger) -> Result<Self> {
        Ok(Self {
            lookout: Lookout::start(ledger.watchlist().clone())?,
            ledger,
            looked: Instant::now(),
        })
    }

    pub(super) fn source(&self) -> BorrowedFd<'_> {
        self.lookout.source()
    }

    pub(super) fn check(&mut self, mender: &mut impl Mender) -> Result<()> {
        if let Some(paths) = mender.held_move() {
            for path in paths {
                self.ledger.release(&path)?;
            }
            mender.release_call();
        }
        let Some(lender) = mender.lender() else { return Ok(()) };
        for path in self.lookout.take()? {
            self.ledger.look_at(&path, lender)?;
        }
        if self.looked.elapsed() >= LOOK_INTERVAL {
            self.ledger.look_at_all(lender)?;
            self.looked = Instant::now();
        }
        Ok(())
    }

    /// To be called when nothing runs in the sandbox any more. Returns what the user must be told.
    pub(super) fn finish(mut self, may_have_shed_mounts: bool) -> Vec<String> {
        self.lookout.stop();
        self.ledger.close(may_have_shed_mounts)
    }
}
