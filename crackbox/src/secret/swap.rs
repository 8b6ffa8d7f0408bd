//! Puts real values into a request: only for a secret's own hosts, and only where that secret says.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crackbox_policy::Target;
use crackbox_relay::body::Body;
use crackbox_relay::headers;
use http::{HeaderName, HeaderValue, Uri, header, request};
use hyper::body::Body as _;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::body_watch::BodyWatch;
use super::credentials::basic_credentials;
use super::decode::Coding;
use super::encoding::Encoding;
use super::fields::media_type;
use super::replace::{Pair, Replacer};
use super::rewrite::{Kind, Rewritten};
use super::scrub::{self, Scrubber};
use super::unswapped::Lookout;
use super::{Secret, aws, base64_runs, exclusive};
use crate::audit::{Entry, SecretEvent};
use crate::refusal::Refusal;

/// A request up to this size keeps an exact `Content-Length`, for origins that take no chunked body.
const BUFFER_LIMIT: u64 = 1024 * 1024;
/// A path may hold `:` and `@` as they are (RFC 3986 §3.3), and a Telegram bot's token has a colon.
const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b':')
    .remove(b'@');
/// The base64 of a shorter text may turn up by chance, and that of a shorter value is not scrubbed.
const MIN_FOR_BASE64: usize = 12;

/// Swaps the secrets of one request, and notes each swap in its audit entry.
pub(crate) struct Swapper<'a> {
    secrets: &'a [Arc<Secret>],
    target: &'a Target,
    is_tls: bool,
    entry: &'a Entry,
}

impl<'a> Swapper<'a> {
    pub(crate) fn new(secrets: &'a [Arc<Secret>], target: &'a Target, is_tls: bool, entry: &'a Entry) -> Self {
        Self {
            secrets,
            target,
            is_tls,
            entry,
        }
    }

    /// Returns the scrubber that the reply must pass through, if the host has any secret.
    pub(crate) fn swap_head(&self, request: &mut request::Parts) -> Result<Option<Scrubber>, Refusal> {
        let mut scrubs: Vec<Arc<Pair>> = Vec::new();
        for secret in self.of_host().filter(|secret| !secret.is_user_name()) {
            scrubs.push(secret.scrub.clone());
            scrubs.extend_from_slice(&secret.replaced);
        }
        if !scrubs.is_empty() {
            if self.of_host().any(|secret| secret.options.exclusive) {
                exclusive::check(&self.of_host().collect::<Vec<_>>(), request)?;
            }
            for (name, value) in &mut request.headers {
                self.swap_field(name, value, &mut scrubs)?;
            }
            self.swap_url(&mut request.uri, &mut scrubs)?;
            scrub::limit_codings(&mut request.headers);
        }
        if let Some(lookout) = self.lookout() {
            let path_and_query = request.uri.path_and_query().map_or("", |text| text.as_str());
            let fields = request
                .headers
                .iter()
                .map(|(name, value)| (name.as_str(), value.as_bytes()));
            lookout.search_head(path_and_query, fields);
        }
        if scrubs.is_empty() {
            return Ok(None);
        }
        if let Some(scrub) = aws::sign(self.secrets, request)? {
            self.entry.secret(SecretEvent::Swapped, &scrub.secret_name);
            scrubs.push(scrub);
        }
        Ok(Some(Scrubber(Replacer::new(scrubs, self.entry, SecretEvent::Scrubbed))))
    }

    pub(crate) fn swaps_body(&self) -> bool {
        self.usable().any(|secret| secret.options.body)
    }

    pub(crate) async fn swap_body(&self, request: &mut request::Parts, body: Body) -> Result<Body, Refusal> {
        let encoding = match media_type(&request.headers).as_str() {
            _ if body.is_end_stream() => return Ok(body),
            // A swap would break its checksum.
            _ if is_compressed(request) => return Ok(body),
            // Its messages count their bytes, so a swap would corrupt them.
            grpc if grpc.starts_with("application/grpc") => return Ok(body),
            "application/x-www-form-urlencoded" => Encoding::Percent,
            json if json.ends_with("json") => Encoding::Json,
            _ => Encoding::Plain,
        };
        let mut pairs = self.pairs(encoding, |secret| secret.options.body);
        for secret in self.usable().filter(|secret| secret.options.body) {
            pairs.extend(pairs_for_base64(secret, encoding));
        }
        let replacer = Replacer::new(pairs, self.entry, SecretEvent::Swapped);
        let rewritten = Rewritten::new(body, replacer, Kind::Request);
        let body = rewritten.into_body(&mut request.headers, BUFFER_LIMIT).await;
        body.map_err(|_| Refusal::Malformed("the request's body was cut short"))
    }

    /// The body as it is sent: with any chunks signed again, and watched for placeholders.
    pub(crate) fn finish_body(&self, request: &request::Parts, body: Body) -> Body {
        aws::sign_body(request, self.watch_body(request, body))
    }

    /// Has the audit note the placeholders that are still in `body`.
    fn watch_body(&self, request: &request::Parts, body: Body) -> Body {
        let Some(lookout) = self.lookout() else { return body };
        if body.is_end_stream() {
            return body;
        }
        let field = |name| request.headers.get(name).map_or(&[][..], HeaderValue::as_bytes);
        BodyWatch::new(lookout, field(header::CONTENT_TYPE), field(header::CONTENT_ENCODING)).over(body)
    }

    fn lookout(&self) -> Option<Lookout<'a>> {
        Lookout::new(self.secrets, self.target, self.is_tls, self.entry)
    }

    fn swap_field(
        &self,
        name: &HeaderName,
        value: &mut HeaderValue,
        scrubs: &mut Vec<Arc<Pair>>,
    ) -> Result<(), Refusal> {
        let goes_here = |secret: &Secret| secret.options.swaps_header(name);
        if !self.secrets.iter().any(|secret| goes_here(secret)) {
            return Ok(());
        }
        let replacer = self.replacer(Encoding::Plain, goes_here);
        let mut swapped = replacer.replace_in(value.as_bytes());
        if swapped.is_none() {
            swapped = swap_basic(&replacer, value.as_bytes(), scrubs);
        }
        if swapped.is_none() && !replacer.pairs().is_empty() {
            swapped = base64_runs::swap(&replacer, value.as_bytes(), scrubs);
        }
        if let Some(swapped) = swapped {
            *value = HeaderValue::from_bytes(&swapped)
                .map_err(|_| Refusal::Malformed("the secret does not fit in a header"))?;
            // Keeps it out of HTTP/2's compression table, where its length would be a side channel.
            value.set_sensitive(true);
        }
        Ok(())
    }

    fn swap_url(&self, uri: &mut Uri, scrubs: &mut Vec<Arc<Pair>>) -> Result<(), Refusal> {
        let path = self.swap_path(uri.path(), scrubs);
        let query = uri.query().and_then(|query| self.swap_query(query, scrubs));
        if path.is_none() && query.is_none() {
            return Ok(());
        }
        let mut target = path.unwrap_or_else(|| uri.path().into());
        if let Some(unswapped) = uri.query() {
            target.push(b'?');
            target.extend(query.unwrap_or_else(|| unswapped.into()));
        }
        *uri = Uri::try_from(target).map_err(|_| Refusal::Malformed("the secret does not fit in the URL"))?;
        Ok(())
    }

    fn swap_path(&self, path: &str, scrubs: &mut Vec<Arc<Pair>>) -> Option<Vec<u8>> {
        let wanted = |secret: &Secret| secret.options.path;
        if !self.secrets.iter().any(|secret| wanted(secret)) {
            return None;
        }
        let mut pairs = Vec::new();
        for secret in self.usable().filter(|secret| wanted(secret)) {
            pairs.extend(pairs_for_encoded_text(secret, as_path_segment));
        }
        let replacer = Replacer::new(pairs, self.entry, SecretEvent::Swapped);
        let swapped = replacer.replace_in(path.as_bytes());
        swapped.or_else(|| self.swap_base64_in_url(path, '/', wanted, scrubs))
    }

    fn swap_query(&self, query: &str, scrubs: &mut Vec<Arc<Pair>>) -> Option<Vec<u8>> {
        let wanted = |secret: &Secret| secret.options.query;
        if !self.secrets.iter().any(|secret| wanted(secret)) {
            return None;
        }
        let swapped = self.replacer(Encoding::Percent, wanted).replace_in(query.as_bytes());
        swapped.or_else(|| self.swap_base64_in_url(query, '&', wanted, scrubs))
    }

    /// Swaps inside the base64 in each segment of a path, or in each value of a query.
    fn swap_base64_in_url(
        &self,
        text: &str,
        separator: char,
        wanted: impl Fn(&Secret) -> bool,
        scrubs: &mut Vec<Arc<Pair>>,
    ) -> Option<Vec<u8>> {
        let replacer = self.replacer(Encoding::Plain, wanted);
        let mut parts = Vec::new();
        let mut has_swapped = false;
        for part in text.split(separator) {
            let value_start = match part.find('=') {
                Some(equals) if separator == '&' => equals + 1,
                _ => 0,
            };
            let (name, value) = part.split_at(value_start);
            let decoded: Vec<u8> = percent_decode_str(value).collect();
            let Some(real) = base64_runs::swap(&replacer, &decoded, scrubs) else {
                parts.push(part.to_owned());
                continue;
            };
            parts.push(format!("{name}{}", percent_encode(&real, ESCAPED_IN_PATH)));
            has_swapped = true;
        }
        has_swapped.then(|| parts.join(&separator.to_string()).into())
    }

    /// Swaps those of the usable secrets that are `wanted`, in text that has this `encoding`.
    fn replacer(&self, encoding: Encoding, wanted: impl Fn(&Secret) -> bool) -> Replacer {
        Replacer::new(self.pairs(encoding, wanted), self.entry, SecretEvent::Swapped)
    }

    fn pairs(&self, encoding: Encoding, wanted: impl Fn(&Secret) -> bool) -> Vec<Arc<Pair>> {
        let mut pairs = Vec::new();
        for secret in self.usable().filter(|secret| wanted(secret)) {
            if encoding == Encoding::Plain {
                pairs.push(secret.swap.clone());
            } else {
                pairs.extend(pairs_for_encoded_text(secret, |text| encoding.apply(text)));
            }
        }
        pairs
    }

    /// The secrets that are for the target.
    fn of_host(&self) -> impl Iterator<Item = &Secret> {
        self.secrets
            .iter()
            .map(|secret| &**secret)
            .filter(|secret| secret.is_for(self.target))
    }

    /// Those of them that may be sent on this connection, which without TLS takes an option.
    fn usable(&self) -> impl Iterator<Item = &Secret> {
        self.of_host().filter(|secret| self.is_tls || secret.options.plain_http)
    }
}

/// Some clients put a character set in `Content-Encoding`, so only a known coding counts.
fn is_compressed(request: &request::Parts) -> bool {
    headers::list(&request.headers, &header::CONTENT_ENCODING).any(|name| Coding::from_name(name).is_some())
}

/// The value goes in encoded, whether or not the client encoded the placeholder.
fn pairs_for_encoded_text(secret: &Secret, encode: impl Fn(&str) -> Vec<u8>) -> Vec<Arc<Pair>> {
    let real = encode(secret.value.expose());
    let mut forms = vec![
        Encoding::Plain.apply(&secret.placeholder),
        encode(&secret.placeholder),
        Encoding::Percent.apply(&secret.placeholder),
    ];
    forms.sort();
    forms.dedup();
    forms.iter().map(|form| Pair::new(&secret.name, form, &real)).collect()
}

/// Swaps the base64 of the placeholder alone. A stream is not decoded, so there are no pairs where more digits could
/// follow the placeholder's, and would then come after the value's padding.
fn pairs_for_base64(secret: &Secret, encoding: Encoding) -> Vec<Arc<Pair>> {
    let value = secret.value.expose();
    let is_distinctive = value.len().min(secret.placeholder.len()) >= MIN_FOR_BASE64;
    let adds_padding = secret.placeholder.len().is_multiple_of(3) && !value.len().is_multiple_of(3);
    if !is_distinctive || adds_padding {
        return Vec::new();
    }
    let real = encoding.apply(&BASE64_STANDARD.encode(value));
    let placeholder = BASE64_STANDARD.encode(&secret.placeholder);
    let mut forms = vec![Encoding::Plain.apply(&placeholder), encoding.apply(&placeholder)];
    forms.dedup();
    forms.iter().map(|form| Pair::new(&secret.name, form, &real)).collect()
}

fn as_path_segment(text: &str) -> Vec<u8> {
    percent_encode(text.as_bytes(), ESCAPED_IN_PATH).to_string().into()
}

/// Swaps inside the base64 of a `Basic` field. The new base64 gives the secret away too, so it is added to `scrubs`.
fn swap_basic(replacer: &Replacer, field: &[u8], scrubs: &mut Vec<Arc<Pair>>) -> Option<Vec<u8>> {
    let (token, decoded) = basic_credentials(field)?;
    let used = replacer.pairs().iter().find(|pair| pair.is_in(&decoded))?;
    let real_token = BASE64_STANDARD.encode(replacer.replace_in(&decoded)?);
    scrubs.push(Pair::new(&used.secret_name, real_token.as_bytes(), token));
    Some(format!("Basic {real_token}").into())
}
