//! Keeps the answers to a CA's challenges. It may ask any replica, so all are told.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crackbox_relay::body::BoxError;
use crackbox_relay::tls;
use crackbox_store::{Inbox, Store, StoreError};
use parking_lot::RwLock;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use crate::blocking;

/// Marks our messages among those that replicas post to each other.
const MESSAGE_KIND: &str = "challenge";
const HTTP_PREFIX: &str = "/.well-known/acme-challenge/";
/// Longer than a replica takes to see a message, even if it misses the notice.
const SPREADING: Duration = Duration::from_millis(1200);

/// An answer is public by design, and is replaced at the domain's next order.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Answer {
    pub(super) domain: String,
    pub(super) token: String,
    pub(super) text: String,
    pub(super) digest: Vec<u8>,
}

/// Each domain's answer, and the certificate that gives it over TLS.
#[derive(Debug, Default)]
pub(crate) struct Challenges(RwLock<HashMap<String, (Answer, Arc<CertifiedKey>)>>);

/// Where the answers that other replicas offer come in.
pub(crate) fn inbox() -> Inbox {
    Inbox::new(MESSAGE_KIND)
}

impl Challenges {
    /// The answer to an http-01 challenge at `path`.
    pub(crate) fn http_answer(&self, path: &str) -> Option<String> {
        let token = path.strip_prefix(HTTP_PREFIX)?;
        let by_domain = self.0.read();
        let (answer, _) = by_domain.values().find(|(answer, _)| answer.token == token)?;
        Some(answer.text.clone())
    }

    /// The answer to a tls-alpn-01 challenge for `domain`.
    pub(super) fn tls_answer(&self, domain: &str) -> Option<Arc<CertifiedKey>> {
        self.0.read().get(domain).map(|(_, certificate)| certificate.clone())
    }

    /// Returns once every replica gives this answer.
    pub(super) async fn offer(&self, store: &Arc<Store>, answer: Answer) -> Result<(), BoxError> {
        let message = serde_json::to_string(&answer)?;
        self.install(answer)?;
        if store.is_shared() {
            blocking::write(store, move |store| store.post(MESSAGE_KIND, &message)).await?;
            tokio::time::sleep(SPREADING).await;
        }
        Ok(())
    }

    /// Takes in the answers that other replicas have offered. Blocks.
    pub(crate) fn catch_up(&self, store: &Store, inbox: &mut Inbox) -> Result<(), StoreError> {
        inbox.drain(store, |_, message| {
            if let Ok(answer) = serde_json::from_str(message) {
                let _ = self.install(answer);
            }
        })
    }

    fn install(&self, answer: Answer) -> Result<(), BoxError> {
        let certificate = challenge_certificate(&answer.domain, &answer.digest)?;
        self.0.write().insert(answer.domain.clone(), (answer, certificate));
        Ok(())
    }
}

/// RFC 8737 §3. Its critical extension fails the usual check of a certificate, so that is skipped.
fn challenge_certificate(domain: &str, digest: &[u8]) -> Result<Arc<CertifiedKey>, BoxError> {
    let key = rcgen::KeyPair::generate()?;
    let mut params = rcgen::CertificateParams::new([domain.into()])?;
    params
        .custom_extensions
        .push(rcgen::CustomExtension::new_acme_identifier(digest));
    let certificate = params.self_signed(&key)?;
    let signing_key = tls::provider().key_provider.load_private_key(key.into())?;
    Ok(Arc::new(CertifiedKey::new(vec![certificate.into()], signing_key)))
}
