//! One server that signs tokens: what it calls itself, where its endpoints are, and whether it signed a given token.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crackbox_relay::Pool;
use http::Response;
use parking_lot::Mutex;
use serde_json::Value;

use super::discovery::{self, Configuration};
use super::keys::Keys;

const CONFIGURATION_LIFE: Duration = Duration::from_secs(3600);
const MAX_SHOWN_NAME: usize = 200;
/// Entra's issuers for many tenants. Each token names its own tenant in that place.
const SHARED_TENANTS: [&str; 2] = ["common", "organizations"];
const TENANT_PLACEHOLDER: &str = "{tenantid}";

#[derive(Default)]
pub(crate) struct Issuer {
    /// Its name, with no slash at the end.
    url: String,
    /// Where its keys are, if they are not to be discovered.
    jwks_url: Option<String>,
    /// The Entra tenants whose people count, in lower case. `*` is any.
    tenants: Option<Vec<String>>,
    configuration: Mutex<Option<(Instant, Arc<Configuration>)>>,
    keys: Keys,
}

impl Issuer {
    pub(crate) fn new(url: &str, jwks_url: Option<String>, tenants: Option<Vec<String>>) -> Self {
        Self {
            url: url.trim_end_matches('/').into(),
            jwks_url,
            tenants,
            ..Self::default()
        }
    }

    /// The token's claims, if this issuer signed it. Its audience and times are left to the caller.
    pub(crate) async fn verify(&self, pool: &Arc<Pool>, token: &str) -> Result<Option<Value>, String> {
        let claims = self.keys.verify(token, self.fetch_keys(pool)).await?;
        Ok(claims.filter(|claims| self.is_named_by(claims)))
    }

    /// Whether the claim `iss` is this issuer.
    pub(super) fn is_named_by(&self, claims: &Value) -> bool {
        let name = claims["iss"].as_str().unwrap_or_default();
        // Google has two spellings of itself.
        let is_google = self.url == "https://accounts.google.com" && name == "accounts.google.com";
        let is_tenants = |tenant| self.tenants.is_some() && self.is_shared_form_of(name, tenant);
        name.trim_end_matches('/') == self.url || is_google || claims["tid"].as_str().is_some_and(is_tenants)
    }

    pub(crate) fn admits_tenant(&self, tenant: &str) -> bool {
        let is_it = |allowed: &String| allowed == "*" || (!tenant.is_empty() && allowed.eq_ignore_ascii_case(tenant));
        self.tenants.as_ref().is_none_or(|tenants| tenants.iter().any(is_it))
    }

    /// The configuration is remembered, since anyone can start a login.
    pub(crate) async fn configuration(&self, pool: &Arc<Pool>) -> Result<Arc<Configuration>, String> {
        if let Some((fetched, configuration)) = &*self.configuration.lock()
            && fetched.elapsed() < CONFIGURATION_LIFE
        {
            return Ok(configuration.clone());
        }
        let configuration = Arc::new(Configuration::fetch(pool, &self.url).await?);
        self.check_name(&configuration.issuer)?;
        *self.configuration.lock() = Some((Instant::now(), configuration.clone()));
        Ok(configuration)
    }

    fn check_name(&self, published: &str) -> Result<(), String> {
        if published.trim_end_matches('/') == self.url {
            return Ok(());
        }
        if !self.is_shared_form_of(published, TENANT_PLACEHOLDER) {
            let shown: String = published
                .chars()
                .filter(char::is_ascii_graphic)
                .take(MAX_SHOWN_NAME)
                .collect();
            return Err(format!(
                "its configuration names the issuer {shown}; if that is right, make it the url"
            ));
        }
        match self.tenants {
            Some(_) => Ok(()),
            None => Err("it signs for every tenant; list yours in allowed_tenants".into()),
        }
    }

    /// Whether our url is `name` with a word for many tenants in the place of `tenant`.
    fn is_shared_form_of(&self, name: &str, tenant: &str) -> bool {
        let segment = format!("/{tenant}/");
        let shared = |word: &&str| name.replacen(&segment, &format!("/{word}/"), 1) == self.url;
        SHARED_TENANTS.iter().any(shared)
    }

    async fn fetch_keys(&self, pool: &Arc<Pool>) -> Result<Response<Bytes>, String> {
        match &self.jwks_url {
            Some(url) => discovery::get(pool, url).await,
            None => discovery::get(pool, &self.configuration(pool).await?.jwks_uri).await,
        }
    }
}
