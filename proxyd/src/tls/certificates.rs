//! Holds the certificates in force, and chooses the one that a client is shown.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crackbox_relay::tls;
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::challenge::Challenges;
use crate::config::CurrentSettings;
use crate::config::certificate::read_pair;
use crate::config::file::CertificateFiles;

pub(crate) const ALPN_ACME: &[u8] = b"acme-tls/1";
const FILE_POLL: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct Certificates {
    pub(crate) challenges: Challenges,
    /// Those that the CA has issued, by domain.
    pub(super) issued: RwLock<HashMap<String, Arc<CertifiedKey>>>,
    /// Those of `[[certificate]]`, in the file's order.
    files: RwLock<Vec<Arc<CertifiedKey>>>,
}

/// When a certificate begins and ends, in Unix time.
pub(super) struct Validity {
    pub(super) start: i64,
    pub(super) end: i64,
}

impl Certificates {
    pub(crate) fn acceptor(self: &Arc<Self>) -> Result<TlsAcceptor, rustls::Error> {
        let builder = ServerConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(self.clone());
        let protocols = [tls::ALPN_H2, tls::ALPN_HTTP1, b"http/1.0", ALPN_ACME];
        config.alpn_protocols = protocols.map(<[u8]>::to_vec).into();
        config.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
        Ok(TlsAcceptor::from(Arc::new(config)))
    }

    /// A pair that cannot be read, as while it is half replaced, keeps its last certificate.
    pub(crate) fn read_files(&self, pairs: &[CertificateFiles]) -> Result<(), String> {
        let before = self.files.read().clone();
        let mut after = Vec::new();
        let mut outcome = Ok(());
        for (index, pair) in pairs.iter().enumerate() {
            match read_pair(pair) {
                Ok(certificate) => after.push(certificate),
                Err(why) => {
                    if let Some(last) = before.get(index) {
                        after.push(last.clone());
                    }
                    outcome = Err(why);
                }
            }
        }
        *self.files.write() = after;
        outcome
    }

    /// Reads the files again and again, and warns once of each new failure.
    pub(crate) async fn watch_files(self: Arc<Self>, settings: Arc<CurrentSettings>) {
        let mut last = Ok(());
        loop {
            tokio::time::sleep(FILE_POLL).await;
            // A slow disk must not hold up the admin socket, which shares this thread.
            let certificates = self.clone();
            let settings = settings.get();
            let reading = tokio::task::spawn_blocking(move || certificates.read_files(&settings.file.certificate));
            let Ok(outcome) = reading.await else { continue };
            if outcome != last
                && let Err(why) = &outcome
            {
                tracing::warn!("keeping the old certificate: {why}");
            }
            last = outcome;
        }
    }

    pub(crate) fn first_expiry(&self) -> Option<i64> {
        let files = self.files.read();
        let issued = self.issued.read();
        let all = files.iter().chain(issued.values());
        all.filter_map(|certificate| Some(Validity::of(certificate)?.end)).min()
    }
}

impl ResolvesServerCert for Certificates {
    /// A client that gives no name, or an unknown one, is shown the first file's certificate.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default();
        let is_challenge = hello
            .alpn()
            .is_some_and(|mut offered| offered.any(|protocol| protocol == ALPN_ACME));
        if is_challenge {
            return self.challenges.tls_answer(name);
        }
        if let Some(issued) = self.issued.read().get(name) {
            return Some(issued.clone());
        }
        let files = self.files.read();
        let matching = files.iter().find(|certificate| is_for_name(certificate, name));
        matching.or(files.first()).cloned()
    }
}

impl Validity {
    pub(super) fn of(certificate: &CertifiedKey) -> Option<Self> {
        let (_, leaf) = x509_parser::parse_x509_certificate(certificate.cert.first()?).ok()?;
        Some(Self {
            start: leaf.validity().not_before.timestamp(),
            end: leaf.validity().not_after.timestamp(),
        })
    }
}

fn is_for_name(certificate: &CertifiedKey, name: &str) -> bool {
    let Some(Ok(leaf)) = certificate.cert.first().map(ParsedCertificate::try_from) else {
        return false;
    };
    ServerName::try_from(name).is_ok_and(|name| rustls::client::verify_server_name(&leaf, &name).is_ok())
}
