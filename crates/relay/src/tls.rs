//! The TLS client. Origins are always verified; there is no switch that turns it off.

use std::sync::{Arc, LazyLock, OnceLock};

use crackbox_policy::Host;
use rustls::client::WebPkiServerVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{CertificateError, ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::error::{CONNECT_TIMEOUT, UpstreamError};
use crate::self_signed::Verifier;
use crate::socket::Socket;

pub const ALPN_H2: &[u8] = b"h2";
pub const ALPN_HTTP1: &[u8] = b"http/1.1";

/// Where systems keep their bundle of roots. A sandbox puts its own bundle at these paths.
pub const SYSTEM_BUNDLES: [&str; 5] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// The one crypto provider.
pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    PROVIDER.clone()
}

/// The system's roots as PEM: the file in `SSL_CERT_FILE`, else the usual bundle, else none.
pub fn system_roots() -> String {
    let mut paths = std::env::var_os("SSL_CERT_FILE")
        .into_iter()
        .chain(SYSTEM_BUNDLES.map(Into::into));
    let bytes = paths.find_map(|path| std::fs::read(path).ok()).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The certificates in `text` as clean PEM, if it has some and all can serve as roots. Keys beside them are left out.
pub fn certificates_in(text: &str) -> Option<String> {
    let pem = certificate_blocks(text);
    let mut store = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
        store.add(certificate.ok()?).ok()?;
    }
    if store.is_empty() { None } else { Some(pem) }
}

/// The lines of the certificates in `text`, trimmed, without whatever stands between them.
fn certificate_blocks(text: &str) -> String {
    let mut pem = String::new();
    let mut is_inside = false;
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        if line == "-----BEGIN CERTIFICATE-----" {
            is_inside = true;
        }
        if is_inside {
            pem.push_str(line);
            pem.push('\n');
        }
        if line == "-----END CERTIFICATE-----" {
            is_inside = false;
        }
    }
    pem
}

/// Connects to origins under a set of roots, which are parsed at first use since most runs never need them.
pub struct Client {
    roots_pem: String,
    connectors: OnceLock<Result<Connectors, rustls::Error>>,
}

/// The same roots, with different protocols on offer.
struct Connectors {
    http1_only: TlsConnector,
    with_h2: TlsConnector,
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

impl Client {
    pub fn new(roots_pem: String) -> Self {
        Self {
            roots_pem,
            connectors: OnceLock::new(),
        }
    }

    pub(crate) async fn connect(
        &self,
        host: &Host,
        stream: Socket,
        offer_h2: bool,
    ) -> Result<TlsStream<Socket>, UpstreamError> {
        let connector = match self.connectors.get_or_init(|| Connectors::new(&self.roots_pem)) {
            Ok(connectors) if offer_h2 => &connectors.with_h2,
            Ok(connectors) => &connectors.http1_only,
            Err(error) => return Err(handshake_error(std::io::Error::other(error.clone()))),
        };
        let name = ServerName::try_from(host.to_string()).map_err(|error| UpstreamError::Tls(error.to_string()))?;
        match tokio::time::timeout(CONNECT_TIMEOUT, connector.connect(name, stream)).await {
            Ok(handshake) => handshake.map_err(handshake_error),
            Err(_) => Err(UpstreamError::Timeout),
        }
    }
}

impl Connectors {
    fn new(roots_pem: &str) -> Result<Self, rustls::Error> {
        let roots: Vec<_> = CertificateDer::pem_slice_iter(roots_pem.as_bytes()).flatten().collect();
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().map(|root| root.as_ref().into()));
        let chains = WebPkiServerVerifier::builder_with_provider(store.into(), provider()).build();
        // It fails only when there are no roots, and then no issuer is known.
        let chains = chains.map_err(|_| CertificateError::UnknownIssuer)?;
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { chains, roots }))
            .with_no_client_auth();
        let offering = |protocols: &[&[u8]]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            TlsConnector::from(Arc::new(config))
        };
        Ok(Self {
            http1_only: offering(&[ALPN_HTTP1]),
            with_h2: offering(&[ALPN_H2, ALPN_HTTP1]),
        })
    }
}

/// Tells an untrusted certificate, which the user can mend, from any other failure.
fn handshake_error(error: std::io::Error) -> UpstreamError {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(why)) => UpstreamError::Certificate(why.to_string()),
        _ => UpstreamError::Tls(error.to_string()),
    }
}
