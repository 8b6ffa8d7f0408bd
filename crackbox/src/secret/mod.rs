//! Secrets: the sandbox holds a placeholder, `swap` puts the real value into requests, and `scrub` takes it out of
//! replies.

pub(crate) mod aws;
mod base64_runs;
pub(crate) mod body_watch;
pub(crate) mod credentials;
mod decode;
mod echo;
mod encoding;
pub(crate) mod exclusive;
pub(crate) mod exposed;
mod fields;
mod gather;
mod grpc;
mod inspect;
pub(crate) mod kept_in;
pub(crate) mod placeholder;
mod renewable;
mod renewables;
pub(crate) mod replace;
mod rewrite;
pub(crate) mod scrub;
mod signing;
mod spec;
mod stored;
pub(crate) mod swap;
pub(crate) mod unswapped;
mod versions;
pub(crate) mod websocket;
mod withheld;

use std::fmt;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use crackbox_policy::{Rule, Target};
use http::HeaderName;
use zeroize::Zeroizing;

use self::echo::Matcher;
use self::kept_in::KeptIn;
pub use self::renewable::{Lease, Renewable, Source, SourceError};
pub use self::renewables::Renewables;
use self::replace::Pair;
pub use self::spec::SecretSpec;
use self::unswapped::Traces;
use self::versions::Renewal;
pub use self::withheld::Withheld;

const MAX_LENGTH: usize = 16 * 1024;
/// A shorter placeholder would turn up by chance in ordinary text.
const MIN_PLACEHOLDER: usize = 4;
/// A shorter value may turn up inside other text by chance, so finding it there means nothing.
const MIN_DISTINCTIVE: usize = 8;

/// A real value. It has no `Display`, and is wiped when dropped.
#[derive(Clone)]
pub struct SecretValue(Zeroizing<String>);

/// Where, beyond the usual credential headers over TLS, a secret is swapped in.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SecretOptions {
    pub headers: Vec<HeaderName>,
    /// Swap it only in `headers`, and not in the usual credential headers.
    pub only_named_headers: bool,
    pub path: bool,
    pub query: bool,
    pub body: bool,
    pub plain_http: bool,
    /// Refuse requests to its hosts that carry any other credential.
    pub exclusive: bool,
    /// The user names that `exclusive` lets pass beside the placeholder.
    pub users: Vec<String>,
    /// Set for a part of an AWS login. That is swapped nowhere; requests are signed with it instead.
    pub(crate) aws: Option<Arc<aws::Grant>>,
}

/// A real value, the placeholder that stands for it in the sandbox, and the hosts that it may be sent to.
pub struct Secret {
    pub(crate) name: Arc<str>,
    pub(crate) kept_in: KeptIn,
    value: SecretValue,
    placeholder: String,
    scopes: Vec<Rule>,
    options: SecretOptions,
    /// Replaces the placeholder with the value, neither of them encoded.
    swap: Arc<Pair>,
    /// These find the placeholder where it was not swapped.
    traces: Traces,
    /// Finds the value in any spelling, in replies and in files.
    matcher: Arc<Matcher>,
    /// Replaces what `matcher` finds with the placeholder.
    scrub: Arc<Pair>,
    /// The same for the values that it had before it was renewed.
    replaced: Vec<Arc<Pair>>,
    wide_forms: OnceLock<Vec<stored::WideForm>>,
    /// If this is set, `value` is only the first, and requests get the latest version.
    pub(crate) renewal: Option<Renewal>,
    /// It is set for an agent's login.
    pub(crate) token_endpoint: Option<TokenEndpoint>,
}

/// Where an agent asks for a refresh of its login, and what it is answered.
pub(crate) struct TokenEndpoint {
    pub(crate) target: Target,
    pub(crate) path: String,
    /// JSON with stand-ins for every token.
    pub(crate) answer: Bytes,
}

/// Names a secret, and never holds its value.
#[derive(Debug, thiserror::Error)]
#[error("secret {name}: {fault}")]
pub struct SecretError {
    name: String,
    fault: String,
}

impl SecretError {
    fn new(name: &str, fault: impl fmt::Display) -> Self {
        Self {
            name: name.into(),
            fault: fault.to_string(),
        }
    }
}

impl SecretValue {
    /// Drops the spaces and line ends that come with a pasted key.
    pub fn new(value: &str) -> Self {
        Self(Zeroizing::new(value.trim_start_matches('\u{feff}').trim().to_owned()))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    pub(crate) fn fits_in_header(&self) -> bool {
        is_one_line(&self.0)
    }
}

impl Secret {
    /// `scopes` come from [`Rule::parse_secret_scope`]. With no `placeholder`, a random one is made.
    pub fn new(
        name: &str,
        value: SecretValue,
        placeholder: Option<String>,
        scopes: Vec<Rule>,
        options: SecretOptions,
    ) -> Result<Self, SecretError> {
        let real = value.expose();
        let placeholder = placeholder.unwrap_or_else(|| placeholder::generate(real));
        check_parts(real, &placeholder, &scopes).map_err(|fault| SecretError::new(name, fault))?;
        Ok(Self::unchecked(name, value, placeholder, scopes, options))
    }

    fn unchecked(
        name: &str,
        value: SecretValue,
        placeholder: String,
        scopes: Vec<Rule>,
        options: SecretOptions,
    ) -> Self {
        let real = value.expose();
        let name: Arc<str> = name.into();
        let swap = Pair::new(&name, placeholder.as_bytes(), real.as_bytes());
        let matcher = Arc::new(Matcher::new(real, &placeholder));
        let scrub = Pair::echoed(&name, matcher.clone());
        Self {
            name,
            kept_in: KeptIn::default(),
            value,
            traces: Traces::of(&placeholder),
            placeholder,
            scopes,
            options,
            swap,
            matcher,
            scrub,
            replaced: Vec::new(),
            wide_forms: OnceLock::new(),
            renewal: None,
            token_endpoint: None,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn value(&self) -> &SecretValue {
        &self.value
    }

    pub fn placeholder(&self) -> &str {
        &self.placeholder
    }

    pub fn is_for(&self, target: &Target) -> bool {
        self.scopes.iter().any(|scope| scope.covers(target))
    }

    pub(crate) fn scopes(&self) -> &[Rule] {
        &self.scopes
    }

    /// Whether it is swapped as the password of a `Basic` login.
    pub(crate) fn is_swapped_in_logins(&self) -> bool {
        self.options.swaps_header(&http::header::AUTHORIZATION)
    }

    pub(crate) fn is_swapped_without_tls(&self) -> bool {
        self.options.plain_http
    }

    /// The user name that goes with it, if one was given.
    pub(crate) fn user(&self) -> Option<&str> {
        self.options.users.first().map(String::as_str)
    }

    /// The hosts at which no other credential may be used. There are none unless it is exclusive.
    pub(crate) fn exclusive_scopes(&self) -> &[Rule] {
        if self.options.exclusive { &self.scopes } else { &[] }
    }

    /// Fails if one placeholder holds another, since a swap could not tell which was meant.
    pub(crate) fn check_distinct(secrets: &[Arc<Self>]) -> Result<(), SecretError> {
        for (index, secret) in secrets.iter().enumerate() {
            for (other_index, other) in secrets.iter().enumerate() {
                if other_index != index && secret.placeholder.contains(&other.placeholder) {
                    let fault = format!("its placeholder holds that of {}; choose other text", other.name);
                    return Err(SecretError::new(&secret.name, fault));
                }
            }
        }
        Ok(())
    }
}

fn check_parts(real: &str, placeholder: &str, scopes: &[Rule]) -> Result<(), &'static str> {
    if real.is_empty() {
        return Err("its value is empty");
    }
    if real.contains('\n') && signing::is_private_key(real) {
        return Err(
            "its value must be one line, and a private key signs requests and is never sent, so it cannot be swapped",
        );
    }
    if !is_one_line(real) {
        return Err("its value must be one line of at most 16 KiB, since it is sent in a header");
    }
    let is_printable = placeholder.bytes().all(|byte| byte.is_ascii_graphic());
    if !is_printable || !(MIN_PLACEHOLDER..=MAX_LENGTH).contains(&placeholder.len()) {
        return Err("its placeholder must be at least 4 printable ASCII characters, with no spaces");
    }
    if placeholder == real || (real.len() >= MIN_DISTINCTIVE && placeholder.contains(real)) {
        return Err("its placeholder holds the real value; choose other text");
    }
    if scopes.is_empty() {
        return Err("it has no host; write NAME@HOST");
    }
    Ok(())
}

fn is_one_line(value: &str) -> bool {
    value.len() <= MAX_LENGTH && !value.contains(char::is_control)
}

impl fmt::Debug for SecretValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretValue(..)")
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secret")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests;
