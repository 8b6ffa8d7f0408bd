//! What the operator asked for, in the file and in variables, once it has passed every check.

pub(crate) mod certificate;
pub(crate) mod document;
pub(crate) mod file;
mod issuer;
pub(crate) mod listeners;
mod load;
pub(crate) mod login;
pub(crate) mod rate_limit;
pub(crate) mod route;

use std::collections::HashMap;
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::RwLock;
use zeroize::Zeroizing;

use self::file::{File, Listener};
use self::route::Route;
use crate::authd::Authd;
use crate::identity::jwt::Logins;
use crate::identity::{Identity, Signer};
use crate::issuer::tokens::TrustedIssuers;

/// Environment variables, by name. An empty one must be left out.
pub type Variables = HashMap<String, Zeroizing<String>>;

/// A configuration that has passed every check.
pub struct Settings {
    pub(crate) file: File,
    pub(crate) login: login::Login,
    pub(crate) signer: Signer,
    pub(crate) logins: Logins,
    /// The file's `[[issuer]]`s, and authd.
    pub(crate) issuers: TrustedIssuers,
    pub(crate) authd: Option<Authd>,
    pub(crate) trusted_proxies: Vec<IpNet>,
    /// Peers that begin each connection with a PROXY header.
    pub(crate) balancers: Vec<IpNet>,
    /// The file's `[[account]]`s, by name.
    pub(crate) accounts: HashMap<String, Account>,
    /// The file's `[[site]]`s, by place.
    pub(crate) sites: HashMap<String, Route>,
    /// The routes of `PROXYD_ROUTES_JSON`.
    pub(crate) seed: Option<Vec<Route>>,
    pub(crate) fixed: Fixed,
    variables: Variables,
}

/// Someone who can sign in with a name and a password.
pub(crate) struct Account {
    pub(crate) password_hash: String,
    pub(crate) identity: Arc<Identity>,
}

/// The service that chats and webhooks are handed to.
pub(crate) struct Router<'a> {
    pub(crate) url: &'a str,
    pub(crate) secret: &'a str,
}

/// What a reload cannot change.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Fixed {
    pub(crate) listeners: Vec<Listener>,
    pub(crate) metrics_listen: Option<String>,
    pub(crate) access_log: String,
    pub(crate) extra_roots: String,
}

/// The settings in force. A reload replaces them whole, and a request keeps those that it began with.
pub(crate) struct CurrentSettings(RwLock<Arc<Settings>>);

impl CurrentSettings {
    pub(crate) fn new(settings: Arc<Settings>) -> Self {
        Self(RwLock::new(settings))
    }

    pub(crate) fn get(&self) -> Arc<Settings> {
        self.0.read().clone()
    }

    pub(crate) fn replace(&self, settings: Arc<Settings>) {
        *self.0.write() = settings;
    }
}

impl Settings {
    /// What works, but is probably not meant.
    pub fn warnings(&self) -> Vec<&'static str> {
        let mut warnings = Vec::new();
        if self.variable("PROXYD_HMAC_SECRET").is_none() {
            warnings.push(
                "PROXYD_HMAC_SECRET is not set, so an ephemeral one is used and no backend can verify identities",
            );
        }
        if self.variable("AUTH_SECRET").is_some_and(|secret| secret.len() < 16) {
            warnings.push("AUTH_SECRET is short enough to be guessed from a token; use `openssl rand -hex 32`");
        }
        if self.authd.is_some() && self.variable("AUTHD_SERVICE_KEY").is_none() {
            warnings.push("AUTHD_SERVICE_KEY is not set, so backends that trust authd will not believe our identities");
        }
        warnings
    }

    pub(crate) fn router(&self) -> Option<Router<'_>> {
        Some(Router {
            url: self.variable("ROUTER_URL")?,
            secret: self.variable("CHANNEL_SECRET")?,
        })
    }

    pub(crate) fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(|value| value.trim())
    }
}
