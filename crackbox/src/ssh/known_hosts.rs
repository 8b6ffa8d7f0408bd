//! Reads `known_hosts` as sshd(8) describes it, and finds the keys that it has for a host.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crackbox_policy::{Target, ssh_pattern_matches};

use super::host_key::HostKey;
use super::wire::Reader;

const DEFAULT_PORT: u16 = 22;
const AUTHORITY: &str = "@cert-authority";
const REVOKED: &str = "@revoked";

#[derive(Default)]
pub(crate) struct KnownHosts(Vec<Line>);

struct Line {
    marker: Option<&'static str>,
    hosts: String,
    key: Vec<u8>,
    /// The line without its comment.
    text: String,
}

/// What `known_hosts` says of one host.
#[derive(Clone, Default)]
pub(crate) struct TrustedKeys {
    host: String,
    keys: Vec<Vec<u8>>,
    authorities: Vec<Vec<u8>>,
    revoked: Vec<Vec<u8>>,
}

impl KnownHosts {
    /// A line that cannot be read is skipped, as ssh skips it.
    pub(crate) fn add(&mut self, text: &str) {
        self.0.extend(text.lines().filter_map(Line::parse));
    }

    /// The hosts and their public keys, and nothing else that the files held.
    pub(crate) fn text(&self) -> String {
        self.0.iter().map(|line| format!("{}\n", line.text)).collect()
    }

    /// Like ssh, this falls back on the host's name alone where it knows nothing for the port.
    pub(crate) fn keys_of(&self, target: &Target) -> TrustedKeys {
        let host = target.host.to_string();
        let with_port = self.keys_under(&format!("[{host}]:{}", target.port));
        let mut found = self.keys_under(&host);
        if target.port != DEFAULT_PORT && !with_port.is_empty() {
            found = with_port;
        }
        // A key that is revoked for any host is trusted for none.
        let revoked = self.0.iter().filter(|line| line.marker == Some(REVOKED));
        TrustedKeys {
            host,
            revoked: revoked.map(|line| line.key.clone()).collect(),
            ..found
        }
    }

    fn keys_under(&self, name: &str) -> TrustedKeys {
        let mut found = TrustedKeys::default();
        for line in self.0.iter().filter(|line| line.names(name)) {
            match line.marker {
                None => found.keys.push(line.key.clone()),
                Some(AUTHORITY) => found.authorities.push(line.key.clone()),
                Some(_) => {}
            }
        }
        found
    }
}

impl Line {
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split_ascii_whitespace().peekable();
        let marker = match words.next_if(|word| word.starts_with(['@', '#'])) {
            Some(word) => Some([AUTHORITY, REVOKED].into_iter().find(|known| *known == word)?),
            None => None,
        };
        let hosts = words.next()?;
        let algorithm = words.next()?;
        let encoded = words.next()?;
        let key = BASE64_STANDARD.decode(encoded).ok()?;
        if Reader(&key).string()? != algorithm.as_bytes() {
            return None;
        }
        let kept: Vec<&str> = marker.into_iter().chain([hosts, algorithm, encoded]).collect();
        Some(Self {
            marker,
            hosts: hosts.into(),
            key,
            text: kept.join(" "),
        })
    }

    fn names(&self, name: &str) -> bool {
        if let Some(hashed) = self.hosts.strip_prefix("|1|") {
            return is_hash_of(name, hashed).is_some();
        }
        let matches = |pattern: &str| ssh_pattern_matches(pattern.as_bytes(), name.as_bytes());
        let patterns = || self.hosts.split(',');
        let is_excepted = patterns().filter_map(|pattern| pattern.strip_prefix('!')).any(matches);
        !is_excepted && patterns().any(matches)
    }
}

/// `hashed` is `SALT|HASH`, as `HashKnownHosts` writes it.
fn is_hash_of(name: &str, hashed: &str) -> Option<()> {
    let (salt, hash) = hashed.split_once('|')?;
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &BASE64_STANDARD.decode(salt).ok()?);
    hmac::verify(&key, name.as_bytes(), &BASE64_STANDARD.decode(hash).ok()?).ok()
}

impl TrustedKeys {
    pub(crate) fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.authorities.is_empty()
    }

    /// Whether the two are one server, under two names.
    pub(crate) fn shares_a_key_with(&self, other: &Self) -> bool {
        self.keys.iter().any(|key| other.keys.contains(key))
    }

    /// `now` is in Unix seconds.
    pub(super) fn accept(&self, key: &HostKey<'_>, now: u64) -> bool {
        let has = |list: &[Vec<u8>], wanted: &[u8]| list.iter().any(|own| own == wanted);
        let certificate = key.certificate.as_ref();
        if has(&self.revoked, &key.plain) || certificate.is_some_and(|own| has(&self.revoked, own.authority)) {
            return false;
        }
        has(&self.keys, &key.plain)
            || certificate.is_some_and(|own| has(&self.authorities, own.authority) && own.vouches_for(&self.host, now))
    }
}
