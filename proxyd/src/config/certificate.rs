//! Checks where certificates come from: a chain and its private key in PEM, or `[acme]`.

use std::sync::Arc;

use base64::prelude::*;
use crackbox_policy::Host;
use crackbox_relay::{text_file, tls};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use zeroize::Zeroizing;

use super::Variables;
use super::file::{Acme, CertificateFiles, Listener};
use crate::backend::Backend;
use crate::error::{Error, at};

const EAB_KEY_VARIABLE: &str = "PROXYD_ACME_EAB_KEY";

/// Checks `[acme]`, and brings its domains into their canonical spelling.
pub(super) fn complete_acme(acme: &mut Acme, listeners: &[Listener], variables: &Variables) -> Result<(), Error> {
    Backend::parse(&acme.directory).map_err(at("acme.directory"))?;
    for domain in &mut acme.domains {
        let Ok(Host::Name(name)) = domain.trim().parse() else {
            let why = format!("{domain:?} is not a host name; a wildcard needs a [[certificate]]");
            return Err(at("acme.domains")(why));
        };
        *domain = name.to_string();
    }
    if !listeners.iter().any(|listener| listener.tls) {
        return Err(at("acme")("no listener has tls = true"));
    }
    if !acme.accept_terms {
        return Err(at("acme.accept_terms")("read your CA's terms, and set this to true"));
    }
    for name in [&mut acme.profile, &mut acme.eab_key_id].into_iter().flatten() {
        *name = name.trim().into();
    }
    match (&acme.eab_key_id, variables.get(EAB_KEY_VARIABLE)) {
        (Some(_), Some(text)) => acme.eab_key = decode_eab_key(text).map_err(at(EAB_KEY_VARIABLE))?,
        (Some(_), None) => return Err(at(EAB_KEY_VARIABLE)("acme.eab_key_id needs the key that came with it")),
        (None, Some(_)) => return Err(at("acme.eab_key_id")(format!("{EAB_KEY_VARIABLE} needs it"))),
        (None, None) => {}
    }
    Ok(())
}

/// CAs hand the key out in base64url, and some pad it or use the other alphabet.
fn decode_eab_key(text: &str) -> Result<Zeroizing<Vec<u8>>, &'static str> {
    let unpadded = text.trim().trim_end_matches('=');
    let key = BASE64_URL_SAFE_NO_PAD.decode(unpadded);
    let key = key.or_else(|_| BASE64_STANDARD_NO_PAD.decode(unpadded));
    key.map(Zeroizing::new)
        .map_err(|_| "it is not base64url; copy the HMAC key as the CA shows it")
}

pub(crate) fn read_pair(files: &CertificateFiles) -> Result<Arc<CertifiedKey>, String> {
    let read = |path| {
        text_file::read(path)
            .map(Zeroizing::new)
            .map_err(|error| error.to_string())
    };
    parse_pair(&read(&files.cert)?, &read(&files.key)?).ok_or_else(|| {
        format!(
            "{} and {} are not a PEM certificate and its key",
            files.cert.display(),
            files.key.display()
        )
    })
}

/// `None` unless both can be read and the key is the certificate's.
pub(crate) fn parse_pair(chain: &str, key: &str) -> Option<Arc<CertifiedKey>> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(chain.as_bytes()).collect();
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok()?;
    let certified = CertifiedKey::from_der(chain.ok()?, key, &tls::provider()).ok()?;
    Some(Arc::new(certified))
}
