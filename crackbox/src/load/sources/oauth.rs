//! `[oauth.NAME]`: a secret whose value is an access token, which crackbox gets and renews.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use crackbox_policy::Host;
use crackbox_relay::Transport;
use parking_lot::Mutex;
use serde::Deserialize;

use super::refresher::Refresher;
use super::{Origin, Surroundings};
use crate::load::environment::{secret_file, secret_from_environment};
use crate::oauth::{AccessToken, Endpoint, Fault, Format, Grant, TokenFile};
use crate::secret::{Lease, SecretValue, Source, SourceError, Withheld};

/// The keys whose value says where a credential is.
pub(in crate::load) const CREDENTIAL_KEYS: [&str; 2] = ["client-secret", "refresh-token"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(in crate::load) struct OAuthTable {
    token_url: String,
    client_id: String,
    client_secret: Option<Credential>,
    refresh_token: Option<Credential>,
    scope: Option<String>,
    #[serde(default)]
    client_auth: ClientAuth,
    #[serde(default)]
    send: BTreeMap<String, String>,
    #[serde(default)]
    plain_http: bool,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
enum ClientAuth {
    #[default]
    Basic,
    Body,
}

/// A policy file is in the sandbox's sight, so it never holds the value itself.
#[derive(Deserialize)]
#[serde(try_from = "String")]
enum Credential {
    Variable(String),
    Elsewhere(Origin),
}

struct OAuthSource {
    /// It lacks the client's id and secret.
    endpoint: Endpoint,
    table: Arc<OAuthTable>,
    client_secret: Option<Kept>,
    grant: Granting,
}

enum Granting {
    ClientCredentials,
    /// A token that replaces this one is written to its file.
    FromFile(Refresher),
    /// A token that replaces this one lasts for the run.
    FromMemory(Kept),
}

/// A credential that is read once, and again after the server has turned it down.
struct Kept {
    source: Option<Box<dyn Source>>,
    value: Mutex<SecretValue>,
    withheld: Withheld,
}

impl OAuthTable {
    pub(in crate::load) fn parse(json: &str) -> Result<Self> {
        let table: Self = serde_json::from_value(serde_json::from_str(json)?)?;
        let (target, transport, _) = Endpoint::locate(&table.token_url)?;
        let is_loopback = matches!(target.host, Host::Ip(ip) if ip.is_loopback());
        ensure!(
            transport == Transport::Tls || is_loopback || table.plain_http,
            "token-url would be sent credentials in the clear; use https://, or add plain-http = true"
        );
        ensure!(
            table.client_secret.is_some() || table.refresh_token.is_some(),
            "add client-secret, refresh-token or both"
        );
        Ok(table)
    }

    pub(in crate::load) fn files(&self) -> Vec<PathBuf> {
        let file_of = |credential: &Credential| match credential {
            Credential::Variable(name) => secret_file(name),
            Credential::Elsewhere(Origin::File(path)) => Some(path.clone()),
            Credential::Elsewhere(Origin::Command(_)) => None,
        };
        self.client_secret
            .iter()
            .chain(&self.refresh_token)
            .filter_map(file_of)
            .collect()
    }

    pub(in crate::load) fn source(self: &Arc<Self>, around: &Surroundings<'_>) -> Result<Box<dyn Source>> {
        let read = |credential: &Option<Credential>| credential.as_ref().map(|own| Kept::read(own, around)).transpose();
        let client_secret = read(&self.client_secret).context("client-secret")?;
        let grant = match (read(&self.refresh_token).context("refresh-token")?, &self.refresh_token) {
            (_, Some(Credential::Elsewhere(Origin::File(path)))) => {
                let file = TokenFile {
                    path: std::path::absolute(path)?,
                    format: Format::Plain,
                    is_written_in_place: true,
                };
                Granting::FromFile(Refresher::new(file, &around.settings.opener))
            }
            (Some(token), _) => Granting::FromMemory(token),
            (None, _) => Granting::ClientCredentials,
        };
        let scope = self.scope.iter().map(|scope| ("scope".into(), scope.clone()));
        let fields = self.send.clone().into_iter().chain(scope);
        let endpoint = Endpoint {
            url: self.token_url.clone(),
            takes_json: false,
            fields: fields.map(|(name, value)| (name, value.into())).collect(),
            basic: None,
            network: around.network.clone(),
        };
        Ok(Box::new(OAuthSource {
            endpoint,
            table: self.clone(),
            client_secret,
            grant,
        }))
    }
}

impl TryFrom<String> for Credential {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if let Some(name) = text.trim().strip_prefix("env:") {
            return Ok(Self::Variable(name.trim().into()));
        }
        let form = "write env:NAME, file:PATH or command:LINE, and not the credential itself";
        Origin::parse(&text).map(Self::Elsewhere).map_err(|_| form)
    }
}

impl Source for OAuthSource {
    fn fetch(&self, _: Option<&SecretValue>) -> Result<Lease, SourceError> {
        let mut token = self.ask();
        if token.is_err() && self.read_credentials_again(&token) {
            token = self.ask();
        }
        token
            .map(|token| token.lease())
            .map_err(|fault| SourceError::new(fault.to_string()))
    }

    fn must_finish(&self) -> bool {
        matches!(self.grant, Granting::FromFile(_))
    }
}

impl OAuthSource {
    fn ask(&self) -> Result<AccessToken, Fault> {
        let endpoint = self.endpoint_with_client();
        match &self.grant {
            Granting::ClientCredentials => Ok(endpoint.ask(Grant::ClientCredentials)?.access_token),
            Granting::FromFile(refresher) => refresher.refresh(endpoint, None),
            Granting::FromMemory(kept) => {
                let issued = endpoint.ask(Grant::RefreshToken(&kept.value()))?;
                if issued.refresh_token.is_some_and(|next| kept.replace(next)) {
                    tracing::warn!(
                        "the server has replaced a refresh token; to keep the new one, write refresh-token as file:PATH"
                    );
                }
                Ok(issued.access_token)
            }
        }
    }

    fn endpoint_with_client(&self) -> Endpoint {
        let mut endpoint = self.endpoint.clone();
        let id = self.table.client_id.clone();
        let secret = self
            .client_secret
            .as_ref()
            .map(|kept| kept.value().expose().to_owned().into());
        match secret {
            Some(secret) if self.table.client_auth == ClientAuth::Basic => endpoint.basic = Some((id, secret)),
            secret => {
                endpoint.fields.insert("client_id".into(), id.into());
                endpoint
                    .fields
                    .extend(secret.map(|secret| ("client_secret".into(), secret)));
            }
        }
        endpoint
    }

    /// Returns whether the credential that the server turned down has changed.
    fn read_credentials_again(&self, outcome: &Result<AccessToken, Fault>) -> bool {
        match (outcome, &self.grant) {
            (Err(Fault::GrantRefused), Granting::FromMemory(kept)) => kept.read_again(),
            (Err(Fault::Refused(_)), _) => self.client_secret.as_ref().is_some_and(Kept::read_again),
            _ => false,
        }
    }
}

impl Kept {
    fn read(credential: &Credential, around: &Surroundings<'_>) -> Result<Self> {
        let opener = &around.settings.opener;
        let (source, value) = match credential {
            Credential::Variable(name) => match secret_from_environment(name, &**opener)? {
                Some(value) => (None, value),
                None => bail!("its variable is empty or not set; export it first"),
            },
            Credential::Elsewhere(origin) => {
                let source = origin.source(opener, None);
                let value = source.fetch(None)?.value;
                (Some(source), value)
            }
        };
        let withheld = around.settings.renewables.withheld().clone();
        withheld.add(&value);
        Ok(Self {
            source,
            value: Mutex::new(value),
            withheld,
        })
    }

    fn value(&self) -> SecretValue {
        self.value.lock().clone()
    }

    /// Returns whether `next` is another value.
    fn replace(&self, next: SecretValue) -> bool {
        self.withheld.add(&next);
        let mut value = self.value.lock();
        let is_new = value.expose() != next.expose();
        *value = next;
        is_new
    }

    fn read_again(&self) -> bool {
        let fetched = self.source.as_ref().and_then(|source| source.fetch(None).ok());
        fetched.is_some_and(|lease| self.replace(lease.value))
    }
}
