//! The one error of every step towards an origin: dialling, TLS and HTTP.

use std::io;
use std::time::Duration;

/// The limit on connecting to all of a host's addresses together. An upstream proxy's reply and the TLS handshake
/// each get as long again.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// Why an origin gave no reply. The text holds nothing of the request.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UpstreamError {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("timed out while connecting")]
    Timeout,
    #[error("the upstream proxy answered {0}")]
    ProxyRefused(u16),
    #[error("its certificate is not trusted: {0}")]
    Certificate(String),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("no valid reply: {0}")]
    Http(#[from] hyper::Error),
    #[error("{0}")]
    Protocol(&'static str),
}
