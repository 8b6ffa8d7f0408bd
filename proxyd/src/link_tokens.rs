//! Keeps the token of every chat link and webhook in memory, so that a guess costs no query.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crackbox_relay::Cutter;
use crackbox_store::{Changes, RouteToken, StoreError, TokenFilter, Topic, Transaction, now};
use parking_lot::RwLock;

use crate::crypto::sha256_hex;

pub(crate) struct Link {
    pub(crate) stored: RouteToken,
    /// Cutting this ends the link's open streams.
    pub(crate) cutter: Arc<Cutter>,
}

/// Each link is found by its token's hash.
#[derive(Default)]
pub(crate) struct Tokens(RwLock<HashMap<String, Arc<Link>>>);

impl Link {
    /// How long a stream may last: `limit`, or less if the link expires sooner.
    pub(crate) fn time_left(&self, limit: Duration) -> Duration {
        let Some(end) = self.stored.expires_at else {
            return limit;
        };
        let seconds = (end - now()).max(0).unsigned_abs();
        limit.min(Duration::from_secs(seconds))
    }
}

impl Tokens {
    pub(crate) fn find(&self, token: &str) -> Option<Arc<Link>> {
        let link = self.0.read().get(&sha256_hex(token.as_bytes())).cloned();
        link.filter(|link| link.stored.expires_at.is_none_or(|end| now() < end))
    }

    /// Reads again the tokens that have changed, and cuts the streams of those that are gone.
    pub(crate) fn refresh(&self, store: &Transaction<'_>, changes: &Changes) -> Result<(), StoreError> {
        let mut rows = Vec::new();
        let stale_hashes: Vec<String> = match changes.subjects(Topic::Tokens) {
            Some(hashes) => {
                for hash in &hashes {
                    rows.extend(store.tokens(TokenFilter::Hash(hash))?);
                }
                hashes.into_iter().map(String::from).collect()
            }
            None => {
                rows = store.tokens(TokenFilter::All)?;
                self.0.read().keys().cloned().collect()
            }
        };
        let stored: HashMap<_, _> = rows.into_iter().map(|row| (row.token_hash.clone(), row)).collect();
        let mut links = self.0.write();
        for hash in stale_hashes {
            if !stored.contains_key(&hash)
                && let Some(revoked) = links.remove(&hash)
            {
                revoked.cutter.cut();
            }
        }
        for (hash, stored) in stored {
            // A link that is read again keeps its open streams.
            let cutter = links.get(&hash).map(|link| link.cutter.clone()).unwrap_or_default();
            links.insert(hash, Arc::new(Link { stored, cutter }));
        }
        Ok(())
    }
}
