//! Fetches an issuer's configuration, as OpenID Connect Discovery or RFC 8414 publishes it.

use std::sync::Arc;

use bytes::Bytes;
use crackbox_relay::Pool;
use http::{Request, Response, StatusCode, header};
use serde::Deserialize;
use url::{Position, Url};

use crate::backend::fetch_promptly;

/// An issuer that signs nobody in, such as a CI system, has no endpoint but its keys.
#[derive(Deserialize)]
pub(crate) struct Configuration {
    pub(super) issuer: String,
    pub(super) jwks_uri: String,
    pub(crate) authorization_endpoint: Option<String>,
    pub(crate) token_endpoint: Option<String>,
    pub(crate) userinfo_endpoint: Option<String>,
    #[serde(default)]
    pub(crate) scopes_supported: Vec<String>,
    pub(crate) token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

impl Configuration {
    /// `url` has no slash at its end.
    pub(super) async fn fetch(pool: &Arc<Pool>, url: &str) -> Result<Self, String> {
        let mut reply = get(pool, &format!("{url}/.well-known/openid-configuration")).await?;
        if reply.status() == StatusCode::NOT_FOUND
            && let Ok(parsed) = Url::parse(url)
        {
            let origin = &parsed[..Position::BeforePath];
            let path = parsed.path().trim_end_matches('/');
            reply = get(pool, &format!("{origin}/.well-known/oauth-authorization-server{path}")).await?;
        }
        if reply.status() != StatusCode::OK {
            return Err(format!(
                "its url has no OpenID configuration, and answered {}",
                reply.status().as_u16()
            ));
        }
        let configuration: Self =
            serde_json::from_slice(reply.body()).map_err(|_| "its url has no OpenID configuration")?;
        if !configuration.endpoints().all(|endpoint| is_private_channel(endpoint)) {
            return Err("its configuration names an endpoint that is not https".into());
        }
        Ok(configuration)
    }

    fn endpoints(&self) -> impl Iterator<Item = &String> {
        let optional = [
            &self.authorization_endpoint,
            &self.token_endpoint,
            &self.userinfo_endpoint,
        ];
        optional.into_iter().flatten().chain([&self.jwks_uri])
    }
}

pub(super) async fn get(pool: &Arc<Pool>, url: &str) -> Result<Response<Bytes>, String> {
    fetch_promptly(
        pool,
        Request::get(url).header(header::ACCEPT, "application/json"),
        Bytes::new(),
    )
    .await
}

/// Whether nobody else can read what is sent to `url`: it is HTTPS, or on this machine.
pub(crate) fn is_private_channel(url: &str) -> bool {
    Url::parse(url).is_ok_and(|url| {
        url.scheme() == "https"
            || (url.scheme() == "http" && matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")))
    })
}
