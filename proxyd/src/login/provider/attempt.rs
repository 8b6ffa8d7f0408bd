//! One attempt to sign in with a provider, and the calls that all providers have in common.

use std::sync::Arc;

use base64::prelude::*;
use bytes::Bytes;
use crackbox_relay::Pool;
use http::{Request, header, request::Builder};
use serde_json::Value;

use crate::backend::fetch;
use crate::config::login::{Kind, Provider};
use crate::crypto::sha256_hex;
use crate::issuer::claims::text;
use crate::message::encode_query;

const MAX_ERROR_CODE: usize = 64;

/// An error says why, and holds nothing that a provider sent but a status or an error code.
pub(super) type Outcome<T> = Result<T, String>;

pub(crate) struct Attempt<'a> {
    pub(crate) provider: &'a Provider,
    pub(crate) pool: &'a Arc<Pool>,
    pub(crate) state: &'a str,
    pub(crate) verifier: &'a str,
    /// The URL of ours that the provider sends the browser back to.
    pub(crate) callback: String,
}

/// Who a provider says that someone is.
#[derive(Default)]
pub(crate) struct Person {
    /// The provider never gives this to anyone else.
    pub(crate) id: String,
    /// What their subject is made of.
    pub(crate) handle: String,
    pub(crate) name: String,
    pub(crate) verified_emails: Vec<String>,
    pub(crate) orgs: Vec<String>,
    /// Their Entra tenant, or empty.
    pub(crate) tenant: String,
    /// These two explain a refusal that the operator would not expect.
    pub(crate) has_unverified_email: bool,
    pub(crate) has_too_many_groups: bool,
}

/// Where a provider asks for the user's consent, and the scopes that it knows.
pub(super) struct Consent {
    pub(super) endpoint: String,
    pub(super) basic_scope: &'static str,
    pub(super) emails_scope: Option<&'static str>,
    pub(super) orgs_scope: Option<&'static str>,
}

/// Where a token request carries the client's secret (RFC 6749 §2.3.1).
pub(super) enum SecretIn {
    BasicHeader,
    Form,
}

impl Consent {
    /// Asks for emails and organisations only if the provider has a list to check them against.
    pub(super) fn scope(&self, provider: &Provider) -> String {
        if let Some(scopes) = &provider.scopes {
            return scopes.join(" ");
        }
        let mut scopes = vec![self.basic_scope];
        if provider.allowed_emails.is_some()
            && let Some(scope) = self.emails_scope
        {
            scopes.push(scope);
        }
        if provider.allowed_orgs.is_some()
            && let Some(scope) = self.orgs_scope
        {
            scopes.push(scope);
        }
        scopes.join(" ")
    }
}

impl Attempt<'_> {
    pub(super) fn base_url(&self) -> &str {
        self.provider.url.trim_end_matches('/')
    }

    pub(super) fn nonce(&self) -> String {
        sha256_hex(format!("nonce {}", self.verifier).as_bytes())
    }

    /// Trades the code for tokens, and returns the whole token response.
    pub(super) async fn redeem(&self, endpoint: &str, code: &str, secret_in: SecretIn) -> Outcome<Value> {
        let id = self.provider.client_id.as_str();
        let secret = self.provider.client_secret.as_str();
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &self.callback),
            ("code_verifier", self.verifier),
        ];
        let mut request = Request::post(endpoint).header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        match secret_in {
            SecretIn::BasicHeader => {
                let pair = BASE64_STANDARD.encode(format!("{}:{}", form_escaped(id), form_escaped(secret)));
                request = request.header(header::AUTHORIZATION, format!("Basic {pair}"));
            }
            SecretIn::Form => form.extend([("client_id", id), ("client_secret", secret)]),
        }
        // The status is not looked at, since GitHub reports an error with 200.
        let (_, tokens) = self.call(request, encode_query(&form).into()).await?;
        if !tokens["access_token"].is_string() {
            return Err(format!("the code was refused: {}", error_code(&text(&tokens["error"]))));
        }
        Ok(tokens)
    }

    /// Gives `Null` for 403 and 404, which mean that the user has no such thing or will not show it.
    pub(super) async fn get(&self, url: &str, tokens: &Value) -> Outcome<Value> {
        match self.get_with_status(url, tokens).await? {
            (200, value) => Ok(value),
            (403 | 404, _) => Ok(Value::Null),
            (status, _) => Err(format!("{url} answered {status}")),
        }
    }

    pub(super) async fn get_with_status(&self, url: &str, tokens: &Value) -> Outcome<(u16, Value)> {
        let bearer = format!("Bearer {}", text(&tokens["access_token"]));
        self.call(Request::get(url).header(header::AUTHORIZATION, bearer), Bytes::new())
            .await
    }

    async fn call(&self, mut request: Builder, body: Bytes) -> Outcome<(u16, Value)> {
        // Discord may block a client that does not name itself in this form.
        if self.provider.kind == Kind::Discord {
            let origin = self.callback.rsplit_once("/auth/").map_or("", |(origin, _)| origin);
            let version = env!("CARGO_PKG_VERSION");
            request = request.header(header::USER_AGENT, format!("DiscordBot ({origin}, {version})"));
        }
        let request = request.header(header::ACCEPT, "application/json").body(body);
        let request = request.map_err(|_| "it gave a bad URL or token")?;
        let reply = fetch(self.pool, request).await.map_err(|error| error.to_string())?;
        let answer = serde_json::from_slice(reply.body()).unwrap_or_default();
        Ok((reply.status().as_u16(), answer))
    }
}

/// The provider's `error`, cut down to what is safe in a log.
pub(crate) fn error_code(error: &str) -> String {
    let is_plain = |c: &char| c.is_ascii_lowercase() || *c == '_';
    error.chars().filter(is_plain).take(MAX_ERROR_CODE).collect()
}

fn form_escaped(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
