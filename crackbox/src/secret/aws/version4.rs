//! Signature Version 4 of a request's head, as `aws-sigv4` works it out.

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PercentEncodingMode, SignableBody, SignableRequest, SignatureLocation, SigningInstructions, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use crackbox_relay::headers;
use http::{HeaderValue, header, request};

use super::claim::{PRESIGNED_LIFE, Scope, VERSION_4_PARAMETERS, add_parameters, target_without};
use super::keys::Keys;
use super::payload::{Payload, is_s3};

const UNSIGNABLE: &str = "the request has a field or a target that cannot be signed";

#[derive(Clone)]
pub(super) struct Signing {
    scope: Scope,
    payload_hash: String,
}

impl Signing {
    pub(super) fn new(scope: &Scope, payload: &Payload) -> Self {
        Self {
            scope: scope.clone(),
            payload_hash: payload.hash.clone(),
        }
    }

    pub(super) fn scope(&self) -> &Scope {
        &self.scope
    }

    /// The signature that `keys` give to the request as it is.
    pub(super) fn signature(&self, keys: &Keys<'_>, request: &request::Parts) -> Result<String, &'static str> {
        let (_, signature) = self.work_out(keys, request)?;
        Ok(signature)
    }

    /// Adds the signature to `request`, and returns it. The time stays the client's, so the origin judges whether it
    /// is recent and whether a presigned URL has expired.
    pub(super) fn sign(&self, keys: &Keys<'_>, request: &mut request::Parts) -> Result<String, &'static str> {
        let mut shortened = self.clone();
        if let Some(life) = &mut shortened.scope.expires_in {
            *life = (*life).min(self.scope.time.elapsed().unwrap_or_default() + PRESIGNED_LIFE);
        }
        let (additions, signature) = shortened.work_out(keys, request)?;
        let (fields, parameters) = additions.into_parts();
        for field in fields {
            let mut value = HeaderValue::from_str(field.value()).map_err(|_| UNSIGNABLE)?;
            value.set_sensitive(true);
            request.headers.insert(field.name(), value);
        }
        add_parameters(request, parameters.iter().map(|(name, value)| (*name, value.as_ref())))?;
        Ok(signature)
    }

    fn work_out(
        &self,
        keys: &Keys<'_>,
        request: &request::Parts,
    ) -> Result<(SigningInstructions, String), &'static str> {
        let mut fields = vec![("host", headers::authority(request).ok_or(UNSIGNABLE)?)];
        for name in self.scope.fields.iter().filter(|name| *name != header::HOST) {
            for value in request.headers.get_all(name) {
                fields.push((name.as_str(), str::from_utf8(value.as_bytes()).map_err(|_| UNSIGNABLE)?));
            }
        }
        // The library adds a presigned URL's parameters itself, and takes the host from the fields.
        let target = target_without(request, |name| VERSION_4_PARAMETERS.contains(&name));
        let uri = format!("https://unused.invalid{target}");
        let body = SignableBody::Precomputed(self.payload_hash.clone());
        let signable = SignableRequest::new(request.method.as_str(), uri, fields.into_iter(), body);

        let identity = Credentials::new(keys.id, keys.secret, keys.token.map(String::from), None, "crackbox").into();
        let parameters = SigningParams::builder()
            .identity(&identity)
            .region(&self.scope.region)
            .name(&self.scope.service)
            .time(self.scope.time)
            .settings(self.settings())
            .build();
        let parameters = parameters.map_err(|_| UNSIGNABLE)?.into();
        let signed = aws_sigv4::http_request::sign(signable.map_err(|_| UNSIGNABLE)?, &parameters);
        Ok(signed.map_err(|_| UNSIGNABLE)?.into_parts())
    }

    fn settings(&self) -> SigningSettings {
        let mut settings = SigningSettings::default();
        // The client has chosen the fields.
        settings.excluded_headers = None;
        settings.expires_in = self.scope.expires_in;
        if settings.expires_in.is_some() {
            settings.signature_location = SignatureLocation::QueryParams;
        }
        // An object's key may hold `..` and `//`, so S3 signs a path as it is sent.
        if is_s3(&self.scope.service) {
            settings.percent_encoding_mode = PercentEncodingMode::Single;
            settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        }
        settings
    }
}
