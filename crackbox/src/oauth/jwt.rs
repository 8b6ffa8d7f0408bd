//! Reads the claims of a token that is a JWT, without checking it, and makes one that proves nothing.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::{Map, Value};

fn claims(token: &str) -> Option<Map<String, Value>> {
    let payload = token.split('.').nth(1)?.trim_end_matches('=');
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?).ok()
}

pub(super) fn expiry(token: &str) -> Option<SystemTime> {
    let seconds = claims(token)?.get("exp")?.as_u64()?;
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
}

/// An unsigned token with those claims of `real` that are `wanted`.
pub(crate) fn stand_in(real: &str, wanted: &[String]) -> String {
    let mut claims = claims(real).unwrap_or_default();
    claims.retain(|name, _| wanted.contains(name));
    let parts = [r#"{"alg":"none"}"#, &Value::Object(claims).to_string(), "PLACEHOLDER"];
    parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".")
}
