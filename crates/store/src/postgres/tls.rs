//! TLS to the database: whether the server is verified and against what, and the certificate that we show it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    SupportedProtocolVersion,
};
use tokio_postgres::config::SslMode;
pub(super) use tokio_postgres_rustls::MakeRustlsConnect as Tls;

use super::parameters::{Parameters, read_text};

const USUAL_ROOTS: &str = ".postgresql/root.crt";

/// What `sslmode` comes to.
pub(super) struct Security {
    pub(super) mode: SslMode,
    verifies: bool,
}

/// What `prefer` and `require` mean to libpq: encrypted, to whoever answers.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl Security {
    pub(super) fn read(parameters: &Parameters) -> Result<Self, String> {
        let by_default = match parameters.get("requiressl") {
            Some("1") => "require",
            _ => "prefer",
        };
        let mode = parameters.get("sslmode").unwrap_or(by_default).to_ascii_lowercase();
        // Naming roots is a wish to have them checked.
        let names_roots = parameters.get("sslrootcert").is_some();
        let (mode, verifies) = match mode.as_str() {
            "disable" => (SslMode::Disable, false),
            "allow" | "prefer" if !names_roots => (SslMode::Prefer, false),
            "require" => (SslMode::Require, parameters.file("sslrootcert", USUAL_ROOTS).is_some()),
            "allow" | "prefer" | "verify-ca" | "verify-full" => (SslMode::Require, true),
            _ => return Err("sslmode (or PGSSLMODE) is disable, prefer, require or verify-full".into()),
        };
        Ok(Self { mode, verifies })
    }

    pub(super) fn connector(&self, parameters: &Parameters) -> Result<Tls, String> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let verifier = if self.verifies {
            verifier(parameters, &provider)?
        } else {
            Arc::new(AnyCertificate(provider.signature_verification_algorithms))
        };
        let identity = match self.mode {
            SslMode::Disable => None,
            _ => identity(parameters, &provider)?,
        };
        let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions(parameters)?);
        let builder = builder.map_err(|_| "ssl_min_protocol_version and ssl_max_protocol_version leave no version")?;
        let builder = builder.dangerous().with_custom_certificate_verifier(verifier);
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        };
        if parameters.get("sslnegotiation") == Some("direct") {
            config.alpn_protocols = vec![b"postgresql".into()];
        }
        Ok(Tls::new(config))
    }
}

/// Verifies the server against libpq's roots, or else those in `SSL_CERT_FILE`, or else the system's.
fn verifier(parameters: &Parameters, provider: &Arc<CryptoProvider>) -> Result<Arc<dyn ServerCertVerifier>, String> {
    let own_roots = parameters.file("sslrootcert", USUAL_ROOTS);
    let own_roots = own_roots.filter(|path| path != Path::new("system"));
    // Only the bundle is probed for, since `load_native_certs` would trust `SSL_CERT_DIR` too.
    let file = own_roots.or_else(|| openssl_probe::probe().cert_file);
    let found = rustls_native_certs::load_certs_from_paths(file.as_deref(), None);
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.certs);
    if roots.is_empty() {
        return Err("there are no roots to verify the server with; set sslrootcert to a PEM file".into());
    }
    let mut builder = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
    if let Some(file) = parameters.file("sslcrl", ".postgresql/root.crl") {
        builder = builder.with_crls(read_pem(&file, "revocation list")?);
    }
    Ok(builder.build().map_err(|error| format!("sslcrl: {error}"))?)
}

/// The client's certificate, if it has one.
fn identity(parameters: &Parameters, provider: &CryptoProvider) -> Result<Option<CertifiedKey>, String> {
    let chain_file = parameters.file("sslcert", ".postgresql/postgresql.crt");
    let Some(chain_file) = chain_file.filter(|_| parameters.get("sslcertmode") != Some("disable")) else {
        return Ok(None);
    };
    let chain = read_pem(&chain_file, "certificate")?;
    let key_file = parameters.file("sslkey", ".postgresql/postgresql.key");
    let key_file = key_file.ok_or("the client's certificate has no key; set sslkey or PGSSLKEY")?;
    let key = read_key(&key_file)?;
    let key = provider.key_provider.load_private_key(key);
    let key = key.map_err(|error| format!("{}: {error}", key_file.display()))?;
    // `from_der` would refuse a certificate of version 1, which `openssl x509 -req` makes.
    Ok(Some(CertifiedKey::new(chain, key)))
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let key = read_pem(path, "key without a passphrase")?.remove(0);
    // As with libpq, root may lend a key to a group.
    let is_open = |file: std::fs::Metadata| file.mode() & if file.uid() == 0 { 0o037 } else { 0o077 } != 0;
    if path.metadata().is_ok_and(is_open) {
        return Err(format!("others can read {}; chmod it to 600", path.display()));
    }
    Ok(key)
}

/// The file's items of one kind, of which there is at least one.
fn read_pem<T: PemObject>(path: &Path, kind: &str) -> Result<Vec<T>, String> {
    match T::pem_slice_iter(read_text(path)?.as_bytes()).collect::<Result<Vec<T>, _>>() {
        Ok(items) if !items.is_empty() => Ok(items),
        _ => Err(format!("{} holds no PEM {kind}", path.display())),
    }
}

/// The versions of TLS that the parameters leave.
fn versions(parameters: &Parameters) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let minor_version = |key: &str| match parameters.get(key).map(str::to_ascii_lowercase).as_deref() {
        None => Ok(None),
        Some("tlsv1" | "tlsv1.1") => Ok(Some(1)),
        Some("tlsv1.2") => Ok(Some(2)),
        Some("tlsv1.3") => Ok(Some(3)),
        Some(_) => Err(format!("{key} is TLSv1.2 or TLSv1.3")),
    };
    let lowest = minor_version("ssl_min_protocol_version")?.unwrap_or(2);
    let highest = minor_version("ssl_max_protocol_version")?.unwrap_or(3);
    let wanted = [(3, &TLS13), (2, &TLS12)].into_iter();
    let wanted = wanted.filter(|(minor, _)| (lowest..=highest).contains(minor));
    Ok(wanted.map(|(_, version)| version).collect())
}

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // The key is taken out here, since webpki reads no certificate of version 1, which `openssl x509 -req` makes.
        let (_, parsed) = x509_parser::parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &parsed.public_key().raw.into(), signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
