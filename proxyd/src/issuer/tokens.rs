//! Verifies the bearer tokens of the issuers that the operator trusts, and remembers those that passed.

use std::collections::HashMap;
use std::sync::Arc;

use crackbox_relay::Pool;
use crackbox_store::now;
use parking_lot::RwLock;
use serde_json::Value;

use super::claims;
use super::server::Issuer;
use super::terms::{Configured, Reach, Rejection, Terms, Vouched};
use crate::crypto::sha256;
use crate::identity::jwt::{MAX_CACHED, MAX_TOKEN, SKEW};

/// A token is checked again after this many seconds, so that it does not long outlive its key.
const RECHECK_SECONDS: i64 = 60;

#[derive(Default)]
pub(crate) struct TrustedIssuers {
    issuers: Vec<(Issuer, Terms)>,
    /// Tokens that passed, by their hashes.
    passed: RwLock<HashMap<[u8; 32], Arc<Passed>>>,
}

struct Passed {
    vouched: Arc<Vouched>,
    reach: Reach,
    until: i64,
}

impl TrustedIssuers {
    pub(crate) fn add(&mut self, issuer: Issuer, terms: Terms) {
        self.issuers.push((issuer, terms));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.issuers.is_empty()
    }

    /// The terms of each `[[issuer]]`, in the order of the file.
    pub(crate) fn configured(&self) -> impl Iterator<Item = &Configured> {
        self.issuers.iter().filter_map(|(_, terms)| match terms {
            Terms::Configured(terms) => Some(&**terms),
            Terms::Authd => None,
        })
    }

    /// Whom a token stands for, in a request to `host` and `path`.
    pub(crate) async fn judge(
        &self,
        pool: &Arc<Pool>,
        token: &str,
        host: &str,
        path: &str,
    ) -> Result<Arc<Vouched>, Rejection> {
        if token.len() > MAX_TOKEN {
            return Err(Rejection::Foreign);
        }
        let hash = sha256(token.as_bytes());
        let remembered = self.passed.read().get(&hash).cloned();
        let passed = match remembered {
            Some(passed) if now() < passed.until => passed,
            _ => self.remember(hash, Box::pin(self.verify(pool, token)).await?),
        };
        if !passed.reach.covers(host, path) {
            return Err(Rejection::Invalid("the token is for another resource"));
        }
        Ok(passed.vouched.clone())
    }

    /// The signature comes late, so that a token which is not meant for us never makes us call its issuer.
    async fn verify(&self, pool: &Arc<Pool>, token: &str) -> Result<Passed, Rejection> {
        let stated: Value = claims::unverified(token).ok_or(Rejection::Foreign)?;
        let named = self.issuers.iter().find(|(issuer, _)| issuer.is_named_by(&stated));
        let (issuer, terms) = named.ok_or(Rejection::Foreign)?;
        terms.reach(&stated)?;
        end_of(&stated)?;
        let verified = issuer.verify(pool, token).await.map_err(|why| {
            let name = match terms {
                Terms::Configured(terms) => &terms.name,
                Terms::Authd => "authd",
            };
            Rejection::Unavailable(format!("issuer {name}: {why}"))
        })?;
        let claims = verified.ok_or(Rejection::Invalid("no key of its issuer signed the token"))?;
        if !issuer.admits_tenant(claims["tid"].as_str().unwrap_or_default()) {
            return Err(Rejection::Forbidden("the token's tenant is not in allowed_tenants"));
        }
        Ok(Passed {
            until: end_of(&claims)?.min(now() + RECHECK_SECONDS),
            reach: terms.reach(&claims)?,
            vouched: Arc::new(terms.vouched(&claims)?),
        })
    }

    fn remember(&self, hash: [u8; 32], passed: Passed) -> Arc<Passed> {
        let passed = Arc::new(passed);
        let mut all = self.passed.write();
        if all.len() >= MAX_CACHED {
            all.clear();
        }
        all.insert(hash, passed.clone());
        passed
    }
}

/// When a token ends, if it has begun and has not ended yet.
fn end_of(claims: &Value) -> Result<i64, Rejection> {
    let now = now();
    let time = |name: &str| claims[name].as_f64().map(|seconds| seconds as i64);
    if ["nbf", "iat"]
        .into_iter()
        .filter_map(time)
        .any(|start| start > now + SKEW)
    {
        return Err(Rejection::Invalid("the token has not begun; check the clocks"));
    }
    match time("exp") {
        Some(end) if now < end => Ok(end),
        _ => Err(Rejection::Invalid("the token has ended")),
    }
}
