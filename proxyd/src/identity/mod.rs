//! Holds who a caller is, and signs the headers that tell a backend.

pub(crate) mod jwt;
pub(crate) mod password;

use std::sync::Arc;

use aws_lc_rs::hmac;
use crackbox_policy::group_matches;
use crackbox_store::now;
use http::{HeaderMap, HeaderValue};
use jsonwebtoken::{EncodingKey, Header};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::reserved_headers;

/// The group that operators are in.
pub(crate) const OPERATOR: &str = "**";
/// The grant that shows as that group.
pub(crate) const OPERATOR_ROLE: &str = "role:operator";
pub(crate) const ISSUER: &str = "proxyd";
const ASSERTION_LIFE: i64 = 90;
/// An assertion is sent again for this many seconds, so a backend always has at least a minute left.
const ASSERTION_REUSE: i64 = 30;
const MAX_KEPT_ASSERTIONS: usize = 8;

/// `PROXYD_HMAC_SECRET`, in the forms that sign.
pub(crate) struct Signer {
    fields: hmac::Key,
    assertions: EncodingKey,
}

pub(crate) struct Identity {
    pub(crate) sub: String,
    pub(crate) name: String,
    pub(crate) groups: Vec<String>,
    pub(crate) fields: SignedFields,
    /// The subject that backends are told. Only for authd's users is it not `sub`.
    alias: String,
    /// The newest is first.
    assertions: Mutex<Vec<KeptAssertion>>,
}

/// An assertion that has been signed, and is kept for the next request to the same route.
struct KeptAssertion {
    audience: String,
    made_at: i64,
    field: HeaderValue,
}

/// An identity as the values of its headers, made once for all its requests.
pub(crate) struct SignedFields {
    pub(crate) sub: HeaderValue,
    pub(crate) name: HeaderValue,
    pub(crate) groups: HeaderValue,
    signature: HeaderValue,
}

/// The claims of `X-User-Assertion`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Assertion {
    pub(crate) iss: String,
    pub(crate) aud: String,
    pub(crate) sub: String,
    pub(crate) name: String,
    pub(crate) groups: Vec<String>,
    pub(crate) iat: i64,
    pub(crate) exp: i64,
}

impl Signer {
    /// `None` for an empty secret.
    pub(crate) fn new(secret: &str) -> Option<Self> {
        let key = secret.as_bytes();
        Some(Self {
            fields: hmac::Key::new(hmac::HMAC_SHA256, key),
            assertions: EncodingKey::from_secret(key).ok()?,
        })
    }

    /// The signature that the Go original's backends verify, over the fields as they are sent.
    pub(crate) fn user(&self, sub: &[u8], name: &[u8], groups: &[u8]) -> String {
        hex::encode(hmac::sign(
            &self.fields,
            &[b"user:", sub, b"|", name, b"|", groups].concat(),
        ))
    }

    /// The signature of a link's token and folder.
    pub(crate) fn chat(&self, token: &str, folder: &str) -> String {
        hex::encode(hmac::sign(&self.fields, format!("chat:{token}|{folder}").as_bytes()))
    }
}

impl Identity {
    /// `None` if the subject cannot go into a field as it is.
    pub(crate) fn new(sub: &str, name: &str, groups: Vec<String>, signer: &Signer) -> Option<Arc<Self>> {
        Self::with_alias(sub, sub, name, groups, signer)
    }

    /// A caller whom backends know as `alias`.
    pub(crate) fn with_alias(
        sub: &str,
        alias: &str,
        name: &str,
        groups: Vec<String>,
        signer: &Signer,
    ) -> Option<Arc<Self>> {
        let is_unfit = |text: &str| text.is_empty() || text != text.trim() || text.contains(char::is_control);
        if is_unfit(sub) || is_unfit(alias) {
            return None;
        }
        // Receivers trim a field, so what is signed must be trimmed already.
        let name = name.replace(char::is_control, " ").trim().to_owned();
        // The Go original writes an empty list as `null`.
        let listed = if groups.is_empty() {
            "null".into()
        } else {
            serde_json::to_string(&groups).ok()?
        };
        let signature = signer.user(alias.as_bytes(), name.as_bytes(), listed.as_bytes());
        let field = |text: &str| HeaderValue::from_bytes(text.as_bytes()).ok();
        let fields = SignedFields {
            sub: field(alias)?,
            name: field(&name)?,
            groups: field(&listed)?,
            signature: field(&signature)?,
        };
        Some(Arc::new(Self {
            sub: sub.into(),
            alias: alias.into(),
            name,
            groups,
            fields,
            assertions: Mutex::default(),
        }))
    }

    /// The same caller under another key.
    pub(crate) fn signed_by(&self, signer: &Signer) -> Option<Arc<Self>> {
        Self::with_alias(&self.sub, &self.alias, &self.name, self.groups.clone(), signer)
    }

    /// Whether this is the caller of `earlier`, with none of their groups lost.
    pub(crate) fn has_all_of(&self, earlier: &Self) -> bool {
        self.sub == earlier.sub && earlier.groups.iter().all(|group| self.groups.contains(group))
    }

    pub(crate) fn is_operator(&self) -> bool {
        self.groups.iter().any(|group| group == OPERATOR)
    }

    /// Either side may be a glob: a holder of `corp/**` is in `corp/eng`, and a holder of `corp/eng` is in `corp/*`.
    pub(crate) fn is_in_any(&self, required: &[String]) -> bool {
        let meets = |wanted: &String| {
            self.groups
                .iter()
                .any(|held| group_matches(held, wanted) || group_matches(wanted, held))
        };
        required.iter().any(meets)
    }

    /// Sets the headers that tell a backend who is calling.
    pub(crate) fn stamp(&self, headers: &mut HeaderMap, audience: &str, signer: &Signer) {
        headers.insert(reserved_headers::SUB, self.fields.sub.clone());
        headers.insert(reserved_headers::NAME, self.fields.name.clone());
        headers.insert(reserved_headers::GROUPS, self.fields.groups.clone());
        headers.insert(reserved_headers::SIGNATURE, self.fields.signature.clone());
        if let Some(assertion) = self.assertion(audience, signer) {
            headers.insert(reserved_headers::ASSERTION, assertion);
        }
    }

    fn assertion(&self, audience: &str, signer: &Signer) -> Option<HeaderValue> {
        let now = now();
        let mut kept = self.assertions.lock();
        kept.retain(|assertion| (0..ASSERTION_REUSE).contains(&(now - assertion.made_at)));
        if let Some(assertion) = kept.iter().find(|assertion| assertion.audience == audience) {
            return Some(assertion.field.clone());
        }
        let claims = Assertion {
            iss: ISSUER.into(),
            aud: audience.into(),
            sub: self.alias.clone(),
            name: self.name.clone(),
            groups: self.groups.clone(),
            iat: now,
            exp: now + ASSERTION_LIFE,
        };
        let token = jsonwebtoken::encode(&Header::default(), &claims, &signer.assertions).ok()?;
        let field = HeaderValue::try_from(token).ok()?;
        kept.truncate(MAX_KEPT_ASSERTIONS - 1);
        kept.insert(
            0,
            KeptAssertion {
                audience: audience.into(),
                made_at: now,
                field: field.clone(),
            },
        );
        Some(field)
    }
}
