//! Mints and verifies login tokens and tickets, which are HS256 under `AUTH_SECRET`.

use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::hmac;
use base64::prelude::*;
use crackbox_store::now;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{Identity, Signer};

/// Seconds by which an issuer's clock may be ahead. A token's end gets no such allowance.
pub(crate) const SKEW: i64 = 30;
pub(crate) const MAX_TOKEN: usize = 16 * 1024;
pub(crate) const MAX_CACHED: usize = 4096;

/// What is read from a login token. Times may have fractions (RFC 7519 §2).
#[derive(Deserialize)]
struct Claims {
    sub: String,
    name: Option<String>,
    groups: Option<Vec<String>>,
    exp: f64,
    nbf: Option<f64>,
    iat: Option<f64>,
    proxyd_session: Option<String>,
    /// An assertion or a ticket has one, and must never pass as a login.
    aud: Option<serde::de::IgnoredAny>,
}

/// What is written into a login token.
#[derive(Serialize)]
struct Minted<'a> {
    sub: &'a str,
    name: &'a str,
    groups: &'a [String],
    iat: i64,
    exp: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    proxyd_session: Option<&'a str>,
}

/// Something that we tell ourselves by way of a browser.
#[derive(Serialize, Deserialize)]
struct Ticket<T> {
    aud: String,
    exp: i64,
    content: T,
}

/// What a token that passed stands for.
#[derive(Clone)]
pub(crate) enum Login {
    /// The token itself says who the caller is.
    Stated(Arc<Identity>),
    /// It came from this session, and so ends with it and follows its grants.
    Session(String),
}

/// `AUTH_SECRET`, in the forms that sign and verify.
pub(crate) struct Logins {
    key: DecodingKey,
    signing_key: EncodingKey,
    deriving_key: hmac::Key,
    validation: Validation,
    /// Tokens that passed, with their ends.
    cache: RwLock<HashMap<String, (i64, Login)>>,
}

/// A login token that lasts `seconds`. `**` among the groups makes an operator.
pub fn mint_login(secret: &str, sub: &str, name: &str, groups: &[String], seconds: u32) -> Option<String> {
    let claims = Minted {
        sub,
        name,
        groups,
        iat: now(),
        exp: now() + i64::from(seconds),
        proxyd_session: None,
    };
    let key = EncodingKey::from_secret(secret.as_bytes()).ok()?;
    jsonwebtoken::encode(&Header::default(), &claims, &key).ok()
}

impl Logins {
    pub(crate) fn new(secret: &str) -> Option<Self> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.required_spec_claims.clear();
        // Tokens and tickets have rules of their own for these two.
        validation.validate_exp = false;
        validation.validate_aud = false;
        Some(Self {
            signing_key: EncodingKey::from_secret(secret.as_bytes()).ok()?,
            key: DecodingKey::from_secret(secret.as_bytes()).ok()?,
            deriving_key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
            validation,
            cache: RwLock::default(),
        })
    }

    pub(crate) fn verify(&self, token: &str, signer: &Signer) -> Option<Login> {
        let now = now();
        if let Some((end, login)) = self.cache.read().get(token) {
            return (now < *end).then(|| login.clone());
        }
        if token.len() > MAX_TOKEN {
            return None;
        }
        let decoded = jsonwebtoken::decode::<Claims>(token, &self.key, &self.validation).ok()?;
        let claims = decoded.claims;
        let end = claims.exp as i64;
        let has_begun = [claims.nbf, claims.iat]
            .into_iter()
            .flatten()
            .all(|start| start as i64 <= now + SKEW);
        let is_plain = decoded.header.typ.is_none_or(|kind| kind.eq_ignore_ascii_case("JWT"));
        if !(has_begun && is_plain && claims.aud.is_none() && now < end) {
            return None;
        }
        let name = claims.name.unwrap_or_default();
        let identity = Identity::new(&claims.sub, &name, claims.groups.unwrap_or_default(), signer)?;
        let login = match claims.proxyd_session {
            Some(id) => Login::Session(id),
            None => Login::Stated(identity),
        };
        let mut cache = self.cache.write();
        if cache.len() >= MAX_CACHED {
            cache.clear();
        }
        cache.insert(token.into(), (end, login.clone()));
        Some(login)
    }

    /// A login token that ends with `session`, or after `seconds`.
    pub(crate) fn mint(&self, identity: &Identity, session: &str, seconds: u32) -> Option<String> {
        let claims = Minted {
            sub: &identity.sub,
            name: &identity.name,
            groups: &identity.groups,
            iat: now(),
            exp: now() + i64::from(seconds),
            proxyd_session: Some(session),
        };
        jsonwebtoken::encode(&Header::default(), &claims, &self.signing_key).ok()
    }

    /// A secret that follows from `seed` on every replica, and that nobody else can work out.
    pub(crate) fn derive_secret(&self, purpose: &str, seed: &str) -> String {
        // No JWT has a line break, so this is never the signature of one.
        let tag = hmac::sign(&self.deriving_key, format!("{purpose}\n{seed}").as_bytes());
        BASE64_URL_SAFE_NO_PAD.encode(tag)
    }

    pub(crate) fn issue_ticket(&self, purpose: &str, content: &impl Serialize, seconds: i64) -> Option<String> {
        let ticket = Ticket {
            aud: purpose.into(),
            exp: now() + seconds,
            content,
        };
        jsonwebtoken::encode(&Header::default(), &ticket, &self.signing_key).ok()
    }

    pub(crate) fn read_ticket<T: serde::de::DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        let ticket: Ticket<T> = jsonwebtoken::decode(text, &self.key, &self.validation).ok()?.claims;
        (ticket.aud == purpose && now() < ticket.exp).then_some(ticket.content)
    }
}
