//! Finds the placeholders that leave unswapped, and notes in the audit where each was and what would mend that.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crackbox_policy::{Host, Ports, Target};
use http::HeaderName;
use memchr::memmem::Finder;

use super::credentials::basic_credentials;
use super::encoding::Encoding;
use super::versions::Renewal;
use super::{Secret, aws};
use crate::audit::{Entry, Unswapped};

/// The base64 of a shorter placeholder may turn up by chance.
const MIN_FOR_BASE64: usize = 12;
/// The sandbox chooses a header's name, and a longer one is not repeated.
const MAX_FIELD_NAME: usize = 64;

/// Looks through one request, after its swaps.
#[derive(Clone, Copy)]
pub(crate) struct Lookout<'a> {
    pub(super) secrets: &'a [Arc<Secret>],
    pub(super) target: &'a Target,
    pub(super) is_tls: bool,
    pub(super) entry: &'a Entry,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place<'a> {
    Header(&'a str),
    Path,
    Query,
    Body,
    CompressedBody,
    GrpcMessage,
}

/// The forms in which a client may send a placeholder.
pub(super) struct Traces {
    plain: Vec<Finder<'static>>,
    base64: Vec<Finder<'static>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Plain,
    Base64,
}

impl<'a> Lookout<'a> {
    /// `None` if there is nothing to look for, or no audit to tell.
    pub(crate) fn new(secrets: &'a [Arc<Secret>], target: &'a Target, is_tls: bool, entry: &'a Entry) -> Option<Self> {
        if secrets.is_empty() || entry.traffic().is_none() {
            return None;
        }
        Some(Self {
            secrets,
            target,
            is_tls,
            entry,
        })
    }

    pub(crate) fn search_head<'h>(self, path_and_query: &str, fields: impl Iterator<Item = (&'h str, &'h [u8])>) {
        let (path, query) = path_and_query.split_once('?').unwrap_or((path_and_query, ""));
        self.search(path.as_bytes(), Place::Path);
        self.search(query.as_bytes(), Place::Query);
        for (name, value) in fields {
            let login = basic_credentials(value).map(|(_, decoded)| decoded).unwrap_or_default();
            for secret in self.secrets {
                // Basic is base64 by nature, so what counts is the form inside it.
                if let Some(form) = secret.traces.find_in(&login).or_else(|| secret.traces.find_in(value)) {
                    self.entry.unswapped(self.explain(secret, Place::Header(name), form));
                }
            }
        }
    }

    pub(super) fn search(self, text: &[u8], place: Place<'_>) {
        for secret in self.secrets {
            if let Some(form) = secret.traces.find_in(text) {
                self.entry.unswapped(self.explain(secret, place, form));
            }
        }
    }

    fn explain(self, secret: &Secret, place: Place<'_>, form: Form) -> Unswapped {
        let mut description = place.description();
        if secret.options.aws.is_some() {
            return Unswapped {
                secret: secret.name.to_string(),
                place: description,
                mend: None,
                note: Some(
                    "it is never swapped; requests are signed again at the hosts of --aws and --aws-endpoint".into(),
                ),
            };
        }
        let mut options = Vec::from_iter(place.missing_option(secret));
        let mut notes = Vec::from_iter(place.obstacle());
        let mut host = None;
        if form == Form::Base64 {
            description += ", in base64";
        }
        if !self.is_tls && !secret.options.plain_http {
            description += ", over plain HTTP";
            options.push("plain-http".into());
            notes.push("https:// would keep the key from being sent in the clear");
        }
        if !secret.is_for(self.target) {
            description += ", to a host that is not its own";
            host = Some(as_secret_host(self.target));
            notes.push("mend this only if that host should get the real key");
        }
        let mut mend = secret.kept_in.how_to_add(&secret.name, host.as_deref(), &options);
        if place == Place::GrpcMessage {
            mend = None;
        }
        if mend.is_none() && notes.is_empty() {
            notes.push("no option swaps it in that form, so make the encoded text itself the secret");
        }
        Unswapped {
            secret: secret.name.to_string(),
            place: description,
            mend,
            note: (!notes.is_empty()).then(|| notes.join("; ")),
        }
    }
}

impl Place<'_> {
    fn description(self) -> String {
        match self {
            Self::Header(name) => format!("the header {}", shown(name)),
            Self::Path => "the path".into(),
            Self::Query => "the query".into(),
            Self::Body => "the body".into(),
            Self::CompressedBody => "a compressed body".into(),
            Self::GrpcMessage => "a gRPC message".into(),
        }
    }

    /// The option that `secret` lacks to be swapped here.
    fn missing_option(self, secret: &Secret) -> Option<String> {
        let options = &secret.options;
        match self {
            Self::Header(name) => {
                let is_swapped = name.parse().is_ok_and(|name: HeaderName| options.swaps_header(&name));
                (!is_swapped).then(|| format!("header:{}", shown(name)))
            }
            Self::Path if !options.path => Some("path".into()),
            Self::Query if !options.query => Some("query".into()),
            Self::Body | Self::CompressedBody if !options.body => Some("body".into()),
            _ => None,
        }
    }

    /// What stands in the way here that no option removes.
    fn obstacle(self) -> Option<&'static str> {
        match self {
            Self::CompressedBody => Some("the client must send it uncompressed"),
            Self::GrpcMessage => Some("no option swaps there, so the client must send it as metadata"),
            _ => None,
        }
    }
}

impl Secret {
    /// Whether `request` has the placeholder in its head, or could have it in a body in which it is swapped.
    pub(crate) fn may_be_in(&self, request: &http::request::Parts) -> bool {
        if self.options.aws.is_some() {
            return aws::is_checked(request) && self.renewal.as_ref().is_some_and(Renewal::is_waited_for);
        }
        let is_in = |text: &[u8]| self.traces.find_in(text).is_some();
        let is_in_field =
            |value: &[u8]| is_in(value) || basic_credentials(value).is_some_and(|(_, login)| is_in(&login));
        self.options.body
            || request.headers.values().any(|value| is_in_field(value.as_bytes()))
            || request
                .uri
                .path_and_query()
                .is_some_and(|text| is_in(text.as_str().as_bytes()))
    }
}

impl Traces {
    pub(super) fn of(placeholder: &str) -> Self {
        let mut plain =
            Vec::from([Encoding::Plain, Encoding::Percent, Encoding::Json].map(|form| form.apply(placeholder)));
        plain.sort();
        plain.dedup();
        let mut base64 = Vec::new();
        if placeholder.len() >= MIN_FOR_BASE64 {
            // Whatever comes before it, a group of three bytes starts at one of its first three.
            for skipped in 0..3 {
                let rest = &placeholder.as_bytes()[skipped..];
                let whole_groups = &rest[..rest.len() / 3 * 3];
                base64.push(BASE64_STANDARD.encode(whole_groups).into_bytes());
            }
        }
        let finders = |forms: Vec<Vec<u8>>| forms.iter().map(|form| Finder::new(form).into_owned()).collect();
        Self {
            plain: finders(plain),
            base64: finders(base64),
        }
    }

    /// The length of the longest form.
    pub(super) fn longest(&self) -> usize {
        let lengths = self.plain.iter().chain(&self.base64).map(|form| form.needle().len());
        lengths.max().unwrap_or(0)
    }

    fn find_in(&self, text: &[u8]) -> Option<Form> {
        let is_in_text = |form: &Finder<'_>| text.len() >= form.needle().len() && form.find(text).is_some();
        if self.plain.iter().any(is_in_text) {
            Some(Form::Plain)
        } else if self.base64.iter().any(is_in_text) {
            Some(Form::Base64)
        } else {
            None
        }
    }
}

/// People paste the advice into a shell, so only a plain name is repeated.
fn shown(field_name: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if field_name.len() <= MAX_FIELD_NAME && field_name.bytes().all(is_plain) {
        field_name.to_ascii_lowercase()
    } else {
        "FIELD".into()
    }
}

/// A name alone covers the web's ports, so those are left out.
fn as_secret_host(target: &Target) -> String {
    match &target.host {
        Host::Name(name) if Ports::WEB.contains(&target.port) => name.to_string(),
        _ => target.to_string(),
    }
}
