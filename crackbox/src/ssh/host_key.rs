//! A server's public key or certificate, and the check of what it signed.

use aws_lc_rs::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm};

use super::wire::{self, Reader};

const CERTIFICATE_ENDING: &str = "-cert-v01@openssh.com";
const HOST_CERTIFICATE: u32 = 2;

pub(super) struct HostKey<'a> {
    /// The key alone, as a line of `known_hosts` has it.
    pub(super) plain: Vec<u8>,
    pub(super) certificate: Option<Certificate<'a>>,
}

/// The parts of a certificate that matter for a host (OpenSSH's PROTOCOL.certkeys).
pub(super) struct Certificate<'a> {
    pub(super) authority: &'a [u8],
    kind: u32,
    principals: &'a [u8],
    valid_after: u64,
    valid_before: u64,
    critical_options: &'a [u8],
    signed: &'a [u8],
    signature: &'a [u8],
}

impl<'a> HostKey<'a> {
    pub(super) fn parse(blob: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(blob);
        let name = str::from_utf8(reader.string()?).ok()?;
        let Some(algorithm) = name.strip_suffix(CERTIFICATE_ENDING) else {
            return Some(Self {
                plain: blob.into(),
                certificate: None,
            });
        };
        let _nonce = reader.string()?;
        let mut plain = wire::string(algorithm.as_bytes());
        // RSA has an exponent and a modulus, and ECDSA a curve and a point.
        let parts = if algorithm == "ssh-ed25519" { 1 } else { 2 };
        for _ in 0..parts {
            plain.extend(wire::string(reader.string()?));
        }
        Some(Self {
            plain,
            certificate: Some(Certificate::parse(blob, reader)?),
        })
    }
}

impl<'a> Certificate<'a> {
    /// `reader` stands after the key in `blob`.
    fn parse(blob: &'a [u8], mut reader: Reader<'a>) -> Option<Self> {
        let _serial = reader.u64()?;
        let kind = reader.u32()?;
        let _id = reader.string()?;
        let principals = reader.string()?;
        let valid_after = reader.u64()?;
        let valid_before = reader.u64()?;
        let critical_options = reader.string()?;
        let _extensions = reader.string()?;
        let _reserved = reader.string()?;
        let authority = reader.string()?;
        let signed = &blob[..blob.len() - reader.0.len()];
        let signature = reader.string()?;
        reader.end()?;
        Some(Self {
            authority,
            kind,
            principals,
            valid_after,
            valid_before,
            critical_options,
            signed,
            signature,
        })
    }

    /// Whether its authority vouches for `host` at `now`, in Unix seconds. One that names no host vouches for none.
    pub(super) fn vouches_for(&self, host: &str, now: u64) -> bool {
        let mut reader = Reader(self.principals);
        let mut principals = std::iter::from_fn(|| reader.string());
        self.kind == HOST_CERTIFICATE
            && self.critical_options.is_empty()
            && (self.valid_after..self.valid_before).contains(&now)
            && principals.any(|pattern| crackbox_policy::ssh_pattern_matches(pattern, host.as_bytes()))
            && has_signed(self.authority, self.signed, self.signature)
    }
}

/// Whether `signature` is that of the plain `key` over `message`. SHA-1 and DSA are not believed.
pub(super) fn has_signed(key: &[u8], message: &[u8], signature: &[u8]) -> bool {
    verify(Reader(key), message, Reader(signature)).is_some()
}

fn verify(mut key: Reader<'_>, message: &[u8], mut signature: Reader<'_>) -> Option<()> {
    let key_kind = str::from_utf8(key.string()?).ok()?;
    let signature_kind = str::from_utf8(signature.string()?).ok()?;
    let value = signature.string()?;
    signature.end()?;
    if key_kind == "ssh-rsa" {
        let parameters = match signature_kind {
            "rsa-sha2-256" => &signature::RSA_PKCS1_2048_8192_SHA256,
            "rsa-sha2-512" => &signature::RSA_PKCS1_2048_8192_SHA512,
            _ => return None,
        };
        let e = key.big_number()?;
        let n = key.big_number()?;
        return RsaPublicKeyComponents { n, e }
            .verify(parameters, message, &padded(value, n.len())?)
            .ok();
    }
    let (algorithm, width): (&'static dyn VerificationAlgorithm, usize) = match key_kind {
        _ if signature_kind != key_kind => return None,
        "ssh-ed25519" => {
            return UnparsedPublicKey::new(&signature::ED25519, key.string()?)
                .verify(message, value)
                .ok();
        }
        "ecdsa-sha2-nistp256" => (&signature::ECDSA_P256_SHA256_FIXED, 32),
        "ecdsa-sha2-nistp384" => (&signature::ECDSA_P384_SHA384_FIXED, 48),
        "ecdsa-sha2-nistp521" => (&signature::ECDSA_P521_SHA512_FIXED, 66),
        _ => return None,
    };
    let _curve = key.string()?;
    let mut numbers = Reader(value);
    let r = padded(numbers.big_number()?, width)?;
    let s = padded(numbers.big_number()?, width)?;
    UnparsedPublicKey::new(algorithm, key.string()?)
        .verify(message, &[r, s].concat())
        .ok()
}

/// `number` with zeros in front, `width` bytes in all.
fn padded(number: &[u8], width: usize) -> Option<Vec<u8>> {
    let mut digits = vec![0; width.checked_sub(number.len())?];
    digits.extend(number);
    Some(digits)
}
