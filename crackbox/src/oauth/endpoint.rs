//! Asks a token endpoint for tokens (RFC 6749 §4.4 and §6).

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use crackbox_policy::Target;
use crackbox_relay::Transport;
use http::{Request, StatusCode, Uri, header};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::form_urlencoded;
use zeroize::Zeroizing;

use super::network::Network;
use super::{AccessToken, Fault, jwt};
use crate::secret::SecretValue;

/// The codes of RFC 6749 §5.2. Any other text in an error could be an echo of what was sent.
const ERROR_CODES: [&str; 5] = [
    "invalid_client",
    "invalid_request",
    "invalid_scope",
    "unauthorized_client",
    "unsupported_grant_type",
];

/// It may hold the client's secret, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Endpoint {
    pub(crate) url: String,
    /// Whether a request is JSON, as agents send it, and not a form.
    pub(crate) takes_json: bool,
    /// What each request has beside the grant.
    pub(crate) fields: BTreeMap<String, Zeroizing<String>>,
    /// The client's id and secret, if they go in `Authorization`.
    pub(crate) basic: Option<(String, Zeroizing<String>)>,
    pub(crate) network: Network,
}

pub(crate) enum Grant<'a> {
    ClientCredentials,
    RefreshToken(&'a SecretValue),
}

/// What an endpoint issued.
pub(crate) struct Issued {
    pub(crate) access_token: AccessToken,
    pub(crate) refresh_token: Option<SecretValue>,
    pub(super) id_token: Option<SecretValue>,
    pub(super) scope: Option<String>,
}

impl Endpoint {
    /// Where `url` leads, and its path with any query.
    pub(crate) fn locate(url: &str) -> Result<(Target, Transport, String)> {
        const FORM: &str = "write token-url as https://HOST/PATH";
        let uri: Uri = url.trim().parse().ok().context(FORM)?;
        let (transport, port) = match uri.scheme_str() {
            Some("https") => (Transport::Tls, 443),
            Some("http") => (Transport::Plain, 80),
            _ => bail!(FORM),
        };
        let authority = uri.authority().context(FORM)?;
        let target = Target::parse(authority.as_str(), Some(port)).ok().context(FORM)?;
        let path = uri.path_and_query().map_or("/", |path| path.as_str());
        Ok((target, transport, path.into()))
    }

    /// No redirect is followed, since it would take the client's secret to another host.
    pub(crate) fn ask(&self, grant: Grant<'_>) -> Result<Issued, Fault> {
        let (target, transport, path) = Self::locate(&self.url)?;
        let request = self.request(grant, &path)?;
        let asked_at = SystemTime::now();
        let sent = self.network.send(&target, transport, request);
        let (status, body) = sent.with_context(|| format!("cannot get a token from {target}"))?;
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        match Issued::read(&reply, asked_at) {
            Some(issued) if status.is_success() => Ok(issued),
            _ => Err(explain(&target, status, &reply)),
        }
    }

    fn request(&self, grant: Grant<'_>, path: &str) -> Result<Request<Bytes>> {
        let mut fields: BTreeMap<&str, &str> = BTreeMap::new();
        fields.extend(self.fields.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        match grant {
            Grant::ClientCredentials => fields.extend([("grant_type", "client_credentials")]),
            Grant::RefreshToken(token) => {
                fields.extend([("grant_type", "refresh_token"), ("refresh_token", token.expose())]);
            }
        }
        let (content_type, body) = if self.takes_json {
            ("application/json", serde_json::to_string(&fields)?)
        } else {
            let form = form_urlencoded::Serializer::new(String::new())
                .extend_pairs(fields)
                .finish();
            ("application/x-www-form-urlencoded", form)
        };
        let uri: Uri = self.url.trim().parse()?;
        let mut request = Request::post(path)
            .header(header::HOST, uri.authority().map_or("", |authority| authority.as_str()))
            .header(header::USER_AGENT, concat!("crackbox/", env!("CARGO_PKG_VERSION")))
            .header(header::ACCEPT, "application/json")
            .header(header::CONTENT_TYPE, content_type)
            .header(header::CONTENT_LENGTH, body.len());
        if let Some((id, secret)) = &self.basic {
            // RFC 6749 §2.3.1 has each half encoded as in a form.
            let encode = |text: &str| String::from_iter(form_urlencoded::byte_serialize(text.as_bytes()));
            let login = BASE64_STANDARD.encode(format!("{}:{}", encode(id), encode(secret)));
            request = request.header(header::AUTHORIZATION, format!("Basic {login}"));
        }
        Ok(request.body(body.into())?)
    }
}

impl Issued {
    fn read(reply: &Value, asked_at: SystemTime) -> Option<Self> {
        let token = |name: &str| {
            reply[name]
                .as_str()
                .filter(|text| !text.is_empty())
                .map(SecretValue::new)
        };
        let value = token("access_token")?;
        // Some servers put the number in quotes.
        let seconds = &reply["expires_in"];
        let seconds = seconds.as_f64().or_else(|| seconds.as_str()?.parse().ok());
        let life = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let expires_at = life
            .filter(|life| !life.is_zero())
            .and_then(|life| asked_at.checked_add(life));
        Some(Self {
            access_token: AccessToken {
                expires_at: expires_at.or_else(|| jwt::expiry(value.expose())),
                value,
                issued_at: Some(asked_at),
            },
            refresh_token: token("refresh_token"),
            id_token: token("id_token"),
            scope: reply["scope"].as_str().map(String::from),
        })
    }
}

fn explain(target: &Target, status: StatusCode, reply: &Value) -> Fault {
    // OpenAI's server puts its code in an object, and has codes of its own such as `refresh_token_reused`.
    let code = reply["error"]
        .as_str()
        .or(reply["error"]["code"].as_str())
        .unwrap_or_default();
    if code == "invalid_grant" || code.starts_with("refresh_token_") {
        return Fault::GrantRefused;
    }
    let mut why = format!("{target} gave no token: {}", status.as_u16());
    if ERROR_CODES.contains(&code) {
        why = format!("{why}, {code}");
    }
    if status.is_client_error() {
        Fault::Refused(why)
    } else {
        Fault::Other(why)
    }
}
