//! Signature Version 2 of a presigned S3 URL, which `aws-sigv4` does not know.

use std::collections::BTreeMap;
use std::time::SystemTime;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crackbox_relay::headers;
use http::request;

use super::claim::{PRESIGNED_LIFE, TOKEN_FIELD, add_parameters, field, parameters};
use super::keys::Keys;

/// The parameters that are signed, besides those that start with `response-`.
const SUBRESOURCES: &str = "accelerate acl analytics cors defaultObjectAcl delete inventory lifecycle location logging \
    metrics notification object-lock partNumber policy replication requestPayment restore select select-type \
    storageClass tagging torrent uploadId uploads versionId versioning versions website";

#[derive(Clone)]
pub(super) struct Signing {
    /// `/BUCKET` if the host names the bucket, and else empty.
    bucket: String,
    expires: u64,
}

impl Signing {
    /// Only the origin knows how much of its name is a bucket's, so each reading is to be tried.
    pub(super) fn candidates(request: &request::Parts, expires: u64) -> Vec<Self> {
        let host = headers::authority(request).unwrap_or_default();
        let in_host = host.match_indices('.').map(|(end, _)| format!("/{}", &host[..end]));
        let buckets = std::iter::once(String::new()).chain(in_host);
        buckets.map(|bucket| Self { bucket, expires }).collect()
    }

    /// The signature that `keys` give to the request as it is.
    pub(super) fn signature(&self, keys: &Keys<'_>, request: &request::Parts) -> String {
        let standard = |name| field(request, name).unwrap_or_default();
        let text = format!(
            "{}\n{}\n{}\n{}\n{}{}{}{}",
            request.method,
            standard("content-md5"),
            standard("content-type"),
            self.expires,
            amazon_fields(request),
            self.bucket,
            request.uri.path(),
            subresources(request),
        );
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, keys.secret.as_bytes());
        BASE64_STANDARD.encode(hmac::sign(&key, text.as_bytes()))
    }

    /// Adds the signature to `request`, and returns it.
    pub(super) fn sign(&self, keys: &Keys<'_>, request: &mut request::Parts) -> Result<String, &'static str> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut shortened = self.clone();
        shortened.expires = self.expires.min((now + PRESIGNED_LIFE).as_secs());
        add_parameters(request, keys.token.map(|token| (TOKEN_FIELD, token)).into_iter())?;
        let signature = shortened.signature(keys, request);
        let expires = shortened.expires.to_string();
        let own = [
            ("AWSAccessKeyId", keys.id),
            ("Expires", &expires),
            ("Signature", &signature),
        ];
        add_parameters(request, own.into_iter())?;
        Ok(signature)
    }
}

/// A line for each `x-amz-` field. A URL has some of them as parameters.
fn amazon_fields(request: &request::Parts) -> String {
    let mut fields = BTreeMap::new();
    for (name, value) in parameters(request) {
        fields.insert(name.to_ascii_lowercase(), value.into_owned());
    }
    for name in request.headers.keys() {
        let values = request.headers.get_all(name).iter();
        let values: Vec<_> = values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
        fields.insert(name.as_str().into(), values.join(","));
    }
    fields.retain(|name, _| name.starts_with("x-amz-"));
    fields.iter().map(|(name, value)| format!("{name}:{value}\n")).collect()
}

fn subresources(request: &request::Parts) -> String {
    let is_signed = |name: &str| name.starts_with("response-") || SUBRESOURCES.split(' ').any(|own| own == name);
    let signed: BTreeMap<_, _> = parameters(request).filter(|(name, _)| is_signed(name)).collect();
    let mut text = String::new();
    for (name, value) in signed {
        text.push(if text.is_empty() { '?' } else { '&' });
        text.push_str(&name);
        if !value.is_empty() {
            text.push('=');
            text.push_str(&value);
        }
    }
    text
}
