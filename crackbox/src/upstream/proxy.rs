//! A corporate proxy that traffic goes through.

use std::fmt::Display;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crackbox_policy::{Host, Target};
use http::HeaderValue;
use percent_encoding::percent_decode_str;

#[derive(Clone, Debug)]
pub struct UpstreamProxy {
    pub(crate) target: Target,
    pub(crate) speaks_tls: bool,
    pub(crate) credentials: Option<HeaderValue>,
}

impl UpstreamProxy {
    pub fn target(&self) -> &Target {
        &self.target
    }

    pub(crate) fn is_on_loopback(&self) -> bool {
        match &self.target.host {
            Host::Ip(ip) => ip.is_loopback(),
            Host::Name(name) => name.as_str() == "localhost",
        }
    }

    pub fn has_credentials(&self) -> bool {
        self.credentials.is_some()
    }
}

impl FromStr for UpstreamProxy {
    /// Never repeats the URL, which may hold a password.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let advise = |cause: &dyn Display| format!("{cause}; write it as http[s]://[USER:PASSWORD@]HOST:PORT");
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
        let speaks_tls = scheme.eq_ignore_ascii_case("https");
        if !speaks_tls && !scheme.eq_ignore_ascii_case("http") {
            return Err(advise(&"only HTTP and HTTPS proxies are supported"));
        }
        let (credentials, authority) = match rest.rsplit_once('@') {
            Some((login, authority)) => (basic_field(login), authority),
            None => (None, rest),
        };
        let usual_port = if speaks_tls { 443 } else { 80 };
        let target =
            Target::parse(authority.trim_end_matches('/'), Some(usual_port)).map_err(|error| advise(&error))?;
        Ok(Self {
            target,
            speaks_tls,
            credentials,
        })
    }
}

/// The `Proxy-Authorization` for a URL's `USER[:PASSWORD]`.
fn basic_field(login: &str) -> Option<HeaderValue> {
    let mut decoded: Vec<u8> = percent_decode_str(login).collect();
    if !login.contains(':') {
        decoded.push(b':');
    }
    let mut field = HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(decoded))).ok()?;
    field.set_sensitive(true);
    Some(field)
}
