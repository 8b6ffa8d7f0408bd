//! Keeps an issuer's public keys, and fetches them again when they are old or when none fits a token.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{DecodingKey, Validation};
use parking_lot::RwLock;
use serde_json::Value;
use tokio::time::{Instant, sleep_until};

use super::claims::items;
use crate::message::header_text;

/// How long keys are kept if their reply does not say, and at most.
const USUAL_LIFE: Duration = Duration::from_secs(300);
const MAX_LIFE: Duration = Duration::from_secs(3600);
/// Old keys go on counting for this long while the issuer cannot be reached, and it is asked again at this interval.
const OUTAGE_ALLOWANCE: Duration = Duration::from_secs(3600);
const OUTAGE_RETRY: Duration = Duration::from_secs(30);
/// Anyone can send a token that no key fits, so the issuer gets this much rest between fetches.
const REST: Duration = Duration::from_secs(1);
const MAX_KEYS: usize = 64;

#[derive(Default)]
pub(super) struct Keys {
    /// `None` until the first fetch has ended.
    known: RwLock<Option<Arc<Known>>>,
    /// Requests that miss a key share one fetch.
    turn: tokio::sync::Mutex<()>,
}

/// What the fetches so far have come to.
struct Known {
    keys: Arc<[Key]>,
    fresh_until: Instant,
    /// When the last fetch began and ended, and why it failed if it did.
    began: Instant,
    ended: Instant,
    failure: Option<String>,
}

struct Key {
    id: Option<String>,
    key: DecodingKey,
}

impl Keys {
    /// The token's claims if one of the keys signed it. `fetch` is awaited only if it is needed.
    pub(super) async fn verify(
        &self,
        token: &str,
        fetch: impl Future<Output = Result<Response<Bytes>, String>>,
    ) -> Result<Option<Value>, String> {
        let arrived = Instant::now();
        if let Some(known) = self.known()
            && let Some(claims) = known.verify(token)
            // One request waits for old keys to be renewed, and the others go on with them.
            && (!known.is_due() || self.turn.try_lock().is_err())
        {
            return Ok(Some(claims));
        }
        let known = self.fetched_since(arrived, fetch).await;
        match (known.verify(token), &known.failure) {
            (None, Some(why)) => Err(why.clone()),
            (claims, _) => Ok(claims),
        }
    }

    fn known(&self) -> Option<Arc<Known>> {
        self.known.read().clone()
    }

    /// The outcome of a fetch that began after `moment`, so that it cannot lack a key that was in use by then.
    async fn fetched_since(
        &self,
        moment: Instant,
        fetch: impl Future<Output = Result<Response<Bytes>, String>>,
    ) -> Arc<Known> {
        let _turn = self.turn.lock().await;
        let before = self.known();
        if let Some(before) = &before {
            if before.began >= moment {
                return before.clone();
            }
            sleep_until(before.ended + REST).await;
        }
        let began = Instant::now();
        let outcome = fetch.await.and_then(|reply| Ok((keys_in(&reply)?, life_of(&reply))));
        let ended = Instant::now();
        let (keys, fresh_until, failure) = match (outcome, before) {
            (Ok((keys, life)), _) => (keys, ended + life, None),
            (Err(why), Some(before)) => (before.keys.clone(), before.fresh_until, Some(why)),
            (Err(why), None) => (Arc::default(), ended, Some(why)),
        };
        let known = Arc::new(Known {
            keys,
            fresh_until,
            began,
            ended,
            failure,
        });
        *self.known.write() = Some(known.clone());
        known
    }
}

impl Known {
    fn is_due(&self) -> bool {
        let has_just_failed = self.failure.is_some() && self.ended.elapsed() < OUTAGE_RETRY;
        Instant::now() >= self.fresh_until && !has_just_failed
    }

    /// Checks the signature alone. The library refuses an algorithm that is not of the key's own family.
    fn verify(&self, token: &str) -> Option<Value> {
        if Instant::now() >= self.fresh_until + OUTAGE_ALLOWANCE {
            return None;
        }
        let header = jsonwebtoken::decode_header(token).ok()?;
        let mut validation = Validation::new(header.alg);
        validation.required_spec_claims.clear();
        validation.validate_exp = false;
        validation.validate_aud = false;
        let mut named = self
            .keys
            .iter()
            .filter(|key| header.kid.is_none() || key.id == header.kid);
        let decoded = named.find_map(|key| jsonwebtoken::decode(token, &key.key, &validation).ok())?;
        Some(decoded.claims)
    }
}

/// Keys of kinds that are not known here are passed over (RFC 7517 §5).
fn keys_in(reply: &Response<Bytes>) -> Result<Arc<[Key]>, String> {
    if reply.status() != StatusCode::OK {
        return Err(format!("the address of its keys answered {}", reply.status().as_u16()));
    }
    let set: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    if !set["keys"].is_array() {
        return Err("the address of its keys holds no JWKS".into());
    }
    Ok(items(&set["keys"]).filter_map(signing_key).take(MAX_KEYS).collect())
}

fn signing_key(entry: &Value) -> Option<Key> {
    // Whoever can read a published symmetric key can sign with it.
    if entry["kty"] == "oct" || entry["use"] == "enc" {
        return None;
    }
    let jwk: Jwk = serde_json::from_value(entry.clone()).ok()?;
    Some(Key {
        key: DecodingKey::from_jwk(&jwk).ok()?,
        id: jwk.common.key_id,
    })
}

fn life_of(reply: &Response<Bytes>) -> Duration {
    let directives = header_text(reply.headers(), "cache-control").unwrap_or_default();
    let max_age = directives
        .split(',')
        .find_map(|directive| directive.trim().strip_prefix("max-age=")?.parse().ok());
    match max_age {
        None | Some(0) => USUAL_LIFE,
        Some(seconds) => Duration::from_secs(seconds).min(MAX_LIFE),
    }
}
