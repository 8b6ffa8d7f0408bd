//! The shape of the file that `--config` names, and its defaults.

use std::num::NonZeroU32;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::issuer::IssuerBlock;
use super::login::{Login, Provider};
use super::rate_limit::RateLimit;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct File {
    pub(crate) trusted_proxies: Vec<String>,
    pub(crate) proxy_protocol: Vec<String>,
    /// Other origins whose pages may write with a user's cookies.
    pub(crate) trusted_origins: Vec<String>,
    pub(crate) max_body: u64,
    pub(crate) drain_timeout: u32,
    pub(crate) backend_ca: Option<PathBuf>,
    pub(crate) metrics_listen: Option<String>,
    pub(crate) rate_limit: RateLimit,
    pub(crate) links: Links,
    pub(crate) login: Login,
    pub(crate) provider: Vec<Provider>,
    pub(crate) issuer: Vec<IssuerBlock>,
    pub(crate) acme: Option<Acme>,
    pub(crate) listener: Vec<Listener>,
    pub(crate) certificate: Vec<CertificateFiles>,
    pub(crate) account: Vec<Account>,
    pub(crate) site: Vec<Spanned<toml::Table>>,
}

#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listener {
    pub(crate) name: String,
    pub(crate) listen: String,
    #[serde(default)]
    pub(crate) tls: bool,
    /// A plain address that sends everything here with 301.
    pub(crate) redirect_from: Option<String>,
}

#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CertificateFiles {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Account {
    pub(crate) name: String,
    pub(crate) password_hash: String,
    #[serde(default)]
    pub(crate) groups: Vec<String>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Acme {
    pub(crate) domains: Vec<String>,
    #[serde(default)]
    pub(crate) accept_terms: bool,
    pub(crate) email: Option<String>,
    #[serde(default = "lets_encrypt")]
    pub(crate) directory: String,
    #[serde(default)]
    pub(crate) challenge: Challenge,
    pub(crate) profile: Option<String>,
    /// Names the operator's account with the CA, for external account binding.
    pub(crate) eab_key_id: Option<String>,
    /// The key that goes with it, which comes from a variable.
    #[serde(skip)]
    pub(crate) eab_key: zeroize::Zeroizing<Vec<u8>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
pub(crate) enum Challenge {
    #[default]
    #[serde(rename = "tls-alpn-01")]
    TlsAlpn,
    #[serde(rename = "http-01")]
    Http,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Links {
    /// Messages a minute for each token, by its jid; 0 is no limit.
    pub(crate) web_rate: u32,
    pub(crate) hook_rate: u32,
    /// Seconds between pings on a quiet stream.
    pub(crate) heartbeat: NonZeroU32,
}

impl Default for Links {
    fn default() -> Self {
        Self {
            web_rate: 20,
            hook_rate: 60,
            heartbeat: const { NonZeroU32::new(15).unwrap() },
        }
    }
}

impl Default for File {
    fn default() -> Self {
        Self {
            trusted_proxies: Vec::new(),
            proxy_protocol: Vec::new(),
            trusted_origins: Vec::new(),
            max_body: 100 << 20,
            drain_timeout: 10,
            backend_ca: None,
            metrics_listen: None,
            rate_limit: RateLimit::default(),
            links: Links::default(),
            login: Login::default(),
            provider: Vec::new(),
            issuer: Vec::new(),
            acme: None,
            listener: Vec::new(),
            certificate: Vec::new(),
            account: Vec::new(),
            site: Vec::new(),
        }
    }
}

fn lets_encrypt() -> String {
    instant_acme::LetsEncrypt::Production.url().into()
}
