//! The renewable values of one run, by name, and how a proxy in another process shares them.
//!
//! Sources are on the user's machine. A sidecar is given each value's first lease, with a source that asks for the next.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::renewable::{Lease, Renewable, Source, SourceError};

const POLL: Duration = Duration::from_millis(10);

/// Its clones share one list.
#[derive(Clone, Default)]
pub struct Renewables(Arc<Mutex<BTreeMap<String, Arc<Renewable>>>>);

impl Renewables {
    /// The value called `name`. Unless that is here already, as it is in a sidecar, `source` is made and fetched from.
    pub fn get_or_start(
        &self,
        name: &str,
        source: impl FnOnce() -> anyhow::Result<Box<dyn Source>>,
    ) -> anyhow::Result<Arc<Renewable>> {
        if let Some(known) = self.get(name) {
            return Ok(known);
        }
        let source = source()?;
        let first = source.fetch(None)?;
        Ok(self.insert(name, source, first))
    }

    pub fn get(&self, name: &str) -> Option<Arc<Renewable>> {
        self.0.lock().get(name).cloned()
    }

    pub fn insert(&self, name: &str, source: Box<dyn Source>, first: Lease) -> Arc<Renewable> {
        let renewable = Renewable::new(source, first);
        self.0.lock().insert(name.into(), renewable.clone());
        renewable
    }

    /// The first lease of each value, for another process.
    pub fn lend(&self) -> BTreeMap<String, Lease> {
        let all = self.0.lock();
        all.iter().map(|(name, value)| (name.clone(), value.lend())).collect()
    }

    /// Answers that process when it asks for the next lease.
    pub async fn lend_again(&self, name: &str, was_refused: bool) -> Result<Lease, SourceError> {
        let renewable = self.get(name).ok_or_else(|| SourceError::new("it has no source"))?;
        if was_refused {
            renewable.refuse_latest();
        }
        renewable.current().await?;
        Ok(renewable.lend())
    }

    /// Waits for the fetches that must not be cut short. Each has a time limit of its own.
    pub fn finish(&self) {
        while self.0.lock().values().any(|renewable| renewable.is_busy()) {
            std::thread::sleep(POLL);
        }
    }
}
