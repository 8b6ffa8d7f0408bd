//! A URL of ours, such as an MCP server's, that clients ask an issuer for a token to (RFC 8707).

use url::Url;

use super::discovery::is_private_channel;
use crate::path::Path;

#[derive(Clone)]
pub(crate) struct Resource {
    pub(crate) origin: String,
    /// As a URL spells it, with no slash at the end.
    pub(crate) path: String,
    /// The path as routes are matched against it, with no slash at the end.
    key: String,
    host: String,
}

impl Resource {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "write an https URL such as https://app.example.com/mcp, with no query";
        let url = Url::parse(text.trim()).map_err(|_| FORM)?;
        if !is_private_channel(url.as_str()) || url.query().is_some() || url.fragment().is_some() {
            return Err(FORM);
        }
        Ok(Self {
            origin: url.origin().ascii_serialization(),
            path: url.path().trim_end_matches('/').into(),
            key: Path::parse(url.path())?.key.trim_end_matches('/').into(),
            host: url.host_str().ok_or(FORM)?.trim_matches(['[', ']']).into(),
        })
    }

    pub(crate) fn is_at(&self, host: &str, key: &str) -> bool {
        self.host == host && self.key == key.trim_end_matches('/')
    }

    /// Whether a request is for this URL or one below it. `path` is as the client spelled it.
    pub(crate) fn covers(&self, host: &str, path: &str) -> bool {
        let is_within = |key: &str| {
            let below = key.strip_prefix(&self.key);
            below.is_some_and(|below| below.is_empty() || below.starts_with('/'))
        };
        self.host == host
            && Path::parse(path)
                .is_ok_and(|path| is_within(&path.key) && path.careless.iter().all(|key| is_within(key)))
    }

    /// Clients name the very URL that they were given, which may have a query.
    pub(super) fn is_audience(&self, audience: &str) -> bool {
        let url = audience.split_once('?').map_or(audience, |(url, _)| url);
        url.trim_end_matches('/').strip_prefix(&self.origin) == Some(&self.path)
    }
}
