//! The renewable values of one run, by name, and how a proxy in another process shares them.
//!
//! Sources are on the user's machine. A sidecar is given each value's first lease, with a source that asks for the next.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::renewable::{Lease, Renewable, Source, SourceError};
use super::withheld::Withheld;

/// A refresh that takes longer goes on in its own process after this one has ended.
const MAX_WAIT_AT_END: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(10);

/// Its clones share one list.
#[derive(Clone, Default)]
pub struct Renewables {
    by_name: Arc<Mutex<BTreeMap<String, Arc<Renewable>>>>,
    withheld: Withheld,
}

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
        self.by_name.lock().get(name).cloned()
    }

    pub fn insert(&self, name: &str, source: Box<dyn Source>, first: Lease) -> Arc<Renewable> {
        let renewable = Renewable::new(source, first);
        self.by_name.lock().insert(name.into(), renewable.clone());
        renewable
    }

    /// The credentials that the sources use to get these values.
    pub fn withheld(&self) -> &Withheld {
        &self.withheld
    }

    /// The first lease of each value, for another process.
    pub fn lend(&self) -> BTreeMap<String, Lease> {
        let all = self.by_name.lock();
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

    /// Waits for the fetches that must not be cut short.
    pub fn finish(&self) {
        let start = Instant::now();
        let is_busy = || self.by_name.lock().values().any(|renewable| renewable.is_busy());
        while is_busy() && start.elapsed() < MAX_WAIT_AT_END {
            std::thread::sleep(POLL);
        }
    }
}
