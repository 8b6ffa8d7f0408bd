//! Where the tokens lie in an agent's login file. Each place is a JSON pointer (RFC 6901), such as `/tokens/access_token`.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::endpoint::Issued;
use super::{AccessToken, jwt};
use crate::secret::SecretValue;

/// What is written as a token's life where the file needs one and the server gave none.
const ASSUMED_LIFE: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct JsonLayout {
    pub(crate) access_token: String,
    pub(crate) refresh_token: String,
    pub(crate) id_token: Option<String>,
    /// In milliseconds since 1970. Without it, the access token's own `exp` counts.
    pub(crate) expires_at: Option<String>,
    /// As RFC 3339.
    pub(crate) refreshed_at: Option<String>,
    /// As a list.
    pub(crate) scopes: Option<String>,
}

impl JsonLayout {
    pub(crate) fn access_token_in(&self, document: &Value) -> Option<AccessToken> {
        let value = text_at(document, &self.access_token)?;
        let stated = self
            .expires_at
            .as_ref()
            .and_then(|place| document.pointer(place)?.as_f64());
        let stated = stated.and_then(|milliseconds| Duration::try_from_secs_f64(milliseconds / 1000.0).ok());
        let stated = stated.and_then(|since| SystemTime::UNIX_EPOCH.checked_add(since));
        Some(AccessToken {
            expires_at: stated.or_else(|| jwt::expiry(value.expose())),
            value,
            issued_at: None,
        })
    }

    /// Everything else in `document` stays as it is.
    pub(super) fn write(&self, issued: &Issued, spent: &SecretValue, document: &mut Value) {
        let Issued { access_token, .. } = issued;
        set_at(document, &self.access_token, access_token.value.expose().into());
        let refresh_token = issued.refresh_token.as_ref().unwrap_or(spent);
        set_at(document, &self.refresh_token, refresh_token.expose().into());
        if let (Some(place), Some(token)) = (&self.id_token, &issued.id_token) {
            set_at(document, place, token.expose().into());
        }
        if let (Some(place), Some(scope)) = (&self.scopes, &issued.scope) {
            set_at(document, place, scope.split_whitespace().collect());
        }
        self.write_times(access_token.expires_at, document);
    }

    /// Says in `document` that its tokens were renewed now, and when they end.
    pub(crate) fn write_times(&self, expires_at: Option<SystemTime>, document: &mut Value) {
        if let Some(place) = &self.expires_at {
            let end = expires_at.unwrap_or_else(|| SystemTime::now() + ASSUMED_LIFE);
            let since = end.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            set_at(document, place, (since.as_millis() as u64).into());
        }
        if let (Some(place), Ok(now)) = (&self.refreshed_at, OffsetDateTime::now_utc().format(&Rfc3339)) {
            set_at(document, place, now.into());
        }
    }
}

/// `None` also for an empty text, which is what an agent leaves of a login that it has lost.
pub(crate) fn text_at(document: &Value, pointer: &str) -> Option<SecretValue> {
    let text = SecretValue::new(document.pointer(pointer)?.as_str()?);
    (!text.expose().is_empty()).then_some(text)
}

/// Makes the objects on the way that are missing.
pub(crate) fn set_at(document: &mut Value, pointer: &str, value: Value) {
    let mut place = document;
    for name in pointer.split('/').skip(1) {
        if !place.is_object() {
            *place = Value::Object(Map::new());
        }
        place = &mut place[name.replace("~1", "/").replace("~0", "~")];
    }
    *place = value;
}
