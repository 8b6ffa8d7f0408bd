//! Decides from a bearer token's claims where it counts, and for whom. Nothing here does any I/O.

use serde_json::Value;

use super::claims::{self, listed, named, text};
use super::resource::Resource;

const MAX_SUBJECT: usize = 512;
const MAX_NAME: usize = 256;

/// What the tokens of one issuer must say.
pub(crate) enum Terms {
    Configured(Box<Configured>),
    /// The Go original's authd, which signs only for this installation.
    Authd,
}

/// The terms of an `[[issuer]]`.
pub(crate) struct Configured {
    pub(crate) name: String,
    /// As it was written, since clients compare it exactly.
    pub(crate) url: String,
    pub(crate) audiences: Vec<String>,
    pub(crate) resources: Vec<Resource>,
    pub(crate) scopes: Vec<String>,
    pub(crate) subject_claim: String,
    pub(crate) groups_claim: String,
    pub(crate) allowed_orgs: Option<Vec<String>>,
    /// Whether only those count who have signed in with the provider of the same name, and so passed its lists.
    pub(crate) needs_sign_in: bool,
}

/// Where a token counts.
pub(super) enum Reach {
    Everywhere,
    Only(Vec<Resource>),
}

/// Someone whom an issuer has vouched for.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Vouched {
    pub(crate) subject: Subject,
    pub(crate) name: String,
}

#[derive(PartialEq, Eq, Hash)]
pub(crate) enum Subject {
    /// An account at the issuer, which may be linked to one of our users.
    Account { account: String, must_be_linked: bool },
    /// One of our own subjects, which backends know by an alias.
    Own { sub: String, alias: String },
}

/// Why a bearer token is no login.
pub(crate) enum Rejection {
    /// No trusted issuer is named in it, so it may be the backend's own.
    Foreign,
    Invalid(&'static str),
    /// It is sound, but its holder may not come in.
    Forbidden(&'static str),
    LacksScope,
    Unavailable(String),
}

impl Terms {
    pub(super) fn reach(&self, claims: &Value) -> Result<Reach, Rejection> {
        let audiences = match &claims["aud"] {
            Value::Object(_) => Vec::new(),
            audience => listed(audience),
        };
        let reach = match self {
            Self::Authd => audiences.is_empty().then_some(Reach::Everywhere),
            Self::Configured(terms) => terms.reach(&audiences),
        };
        reach.ok_or(Rejection::Invalid("the token is for another audience"))
    }

    pub(super) fn vouched(&self, claims: &Value) -> Result<Vouched, Rejection> {
        // Such a token counts only with a proof of its key (RFC 7800), which is not checked here.
        if !claims["cnf"].is_null() {
            return Err(Rejection::Invalid("the token is bound to a key"));
        }
        let subject = match self {
            Self::Authd => subject_at_authd(claims)?,
            Self::Configured(terms) => terms.subject(claims)?,
        };
        let name = claims::persons_name(claims).unwrap_or_default();
        Ok(Vouched {
            subject,
            name: name.chars().take(MAX_NAME).collect(),
        })
    }
}

impl Configured {
    fn reach(&self, audiences: &[String]) -> Option<Reach> {
        if audiences.iter().any(|audience| self.audiences.contains(audience)) {
            return Some(Reach::Everywhere);
        }
        let is_named = |resource: &&Resource| audiences.iter().any(|audience| resource.is_audience(audience));
        let resources: Vec<_> = self.resources.iter().filter(is_named).cloned().collect();
        (!resources.is_empty()).then_some(Reach::Only(resources))
    }

    fn subject(&self, claims: &Value) -> Result<Subject, Rejection> {
        if !self.scopes.iter().all(|scope| has_scope(claims, scope)) {
            return Err(Rejection::LacksScope);
        }
        if let Some(allowed) = &self.allowed_orgs
            && !claims::is_in_any(allowed, &listed(named(claims, &self.groups_claim)))
        {
            return Err(Rejection::Forbidden(if claims::has_too_many_groups(claims) {
                "the issuer left out the token's groups for being too many"
            } else {
                "the token has none of allowed_orgs"
            }));
        }
        let id = checked_subject(named(claims, &self.subject_claim))?;
        Ok(Subject::Account {
            account: format!("{}:{id}", self.name),
            must_be_linked: self.needs_sign_in,
        })
    }
}

impl Reach {
    pub(super) fn covers(&self, host: &str, path: &str) -> bool {
        match self {
            Self::Everywhere => true,
            Self::Only(resources) => resources.iter().any(|resource| resource.covers(host, path)),
        }
    }
}

/// Every backend is given our own service token, and a downscoped token must not regain its user's grants.
fn subject_at_authd(claims: &Value) -> Result<Subject, Rejection> {
    if claims["typ"] != "user" {
        return Err(Rejection::Invalid("authd's token is not a user's"));
    }
    let alias = checked_subject(&claims["sub"])?;
    Ok(Subject::Own {
        sub: alias.strip_prefix("user:").unwrap_or(&alias).into(),
        alias,
    })
}

fn checked_subject(claim: &Value) -> Result<String, Rejection> {
    let subject = text(claim);
    if !(1..=MAX_SUBJECT).contains(&subject.len()) || subject.contains(char::is_control) {
        return Err(Rejection::Invalid("the token names nobody"));
    }
    Ok(subject)
}

/// RFC 9068 has `scope`, and Entra and Okta have `scp`. Entra is asked for `api://APP/NAME`, and writes only the name.
fn has_scope(claims: &Value, wanted: &str) -> bool {
    let has = |claim: &str, wanted: &str| {
        listed(&claims[claim])
            .iter()
            .any(|scopes| scopes.split(' ').any(|scope| scope == wanted))
    };
    let short = wanted.rsplit_once('/').map_or(wanted, |(_, name)| name);
    has("scope", wanted) || has("scp", wanted) || has("scp", short)
}
