//! One accepted connection: whose it is, and what serves it.

use std::sync::Arc;

use crackbox_policy::Target;
use crackbox_relay::{Pool, Slot, Worker};

use crate::audit::{Entry, Via};
use crate::daemon::Shared;
use crate::sandbox::Sandbox;

pub(crate) struct Client {
    pub(crate) shared: Arc<Shared>,
    pub(crate) sandbox: Arc<Sandbox>,
    pub(crate) worker: Worker,
    _slot: Slot,
}

impl Client {
    pub(crate) fn new(shared: Arc<Shared>, worker: Worker, slot: Slot) -> Self {
        Self { sandbox: shared.sandbox.clone(), shared, worker, _slot: slot }
    }

    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.shared.pools[self.worker.index()]
    }

    pub(crate) fn begin_entry(&self, via: Via, target: &Target) -> Entry {
        self.shared.audit.begin(&self.sandbox, via, target)
    }
}
