//! Decides which messages of one connection reach the user's agent (OpenSSH's PROTOCOL.agent). It does no I/O.
//!
//! ssh first binds the connection: it shows the server's key, and the server's signature over the id of the session.
//! A signature that has this id in it then opens that session and no other.

use super::host_key::{self, HostKey};
use super::known_hosts::TrustedKeys;
use super::wire::Reader;

pub(super) const LIST_KEYS: u8 = 11;
pub(super) const SIGN: u8 = 13;
pub(super) const EXTENSION: u8 = 27;
pub(super) const SESSION_BIND: &[u8] = b"session-bind@openssh.com";
pub(super) const USERAUTH_REQUEST: u8 = 50;
/// The id of a session is a hash, from SHA-1 to SHA-512.
const SESSION_ID_LENGTHS: std::ops::RangeInclusive<usize> = 20..=64;

/// A server that may be logged in to.
#[derive(Clone)]
pub(crate) struct Destination {
    pub(crate) keys: TrustedKeys,
    /// If it is set, the only account there.
    pub(crate) user: Option<String>,
}

pub(super) struct Session<'a> {
    destinations: &'a [Destination],
    binding: Option<Binding<'a>>,
}

struct Binding<'a> {
    host_key: Vec<u8>,
    session_id: Vec<u8>,
    /// Those that the key belongs to.
    destinations: Vec<&'a Destination>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decision {
    /// The agent answers it.
    Pass,
    /// The connection is now bound. The agent is told too, for the sake of its own limits on a key.
    Bound,
    Refuse(Objection),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub(super) enum Objection {
    #[error("a login to a server whose key known_hosts does not have for any --ssh host")]
    OtherHost,
    #[error("a login as another user than --ssh names")]
    OtherUser,
    #[error("to be forwarded to another machine")]
    Forwarding,
    #[error("to sign for a client that has not proved which server it is talking to, as OpenSSH does from 8.9 on")]
    Unbound,
    #[error("to sign something other than a login")]
    NoLogin,
    #[error("a request other than to list keys or to log in")]
    OtherRequest,
}

/// What a client signs to log in (RFC 4252 §7).
struct Login<'a> {
    session_id: &'a [u8],
    user: &'a [u8],
    /// Only OpenSSH's own form of the request has it.
    host_key: Option<&'a [u8]>,
}

impl<'a> Session<'a> {
    pub(super) fn new(destinations: &'a [Destination]) -> Self {
        Self {
            destinations,
            binding: None,
        }
    }

    /// `message` is without its length, and `now` is in Unix seconds.
    pub(super) fn decide(&mut self, message: &[u8], now: u64) -> Decision {
        let mut reader = Reader(message);
        let decided = match reader.byte() {
            Some(LIST_KEYS) if reader.0.is_empty() => Ok(Decision::Pass),
            Some(SIGN) => self.check_signing(reader).map(|()| Decision::Pass),
            Some(EXTENSION) if reader.string() == Some(SESSION_BIND) && self.binding.is_none() => {
                self.bind(reader, now).map(|()| Decision::Bound)
            }
            _ => Err(Objection::OtherRequest),
        };
        decided.unwrap_or_else(Decision::Refuse)
    }

    fn bind(&mut self, mut reader: Reader<'_>, now: u64) -> Result<(), Objection> {
        let mut string = || reader.string().ok_or(Objection::OtherRequest);
        let blob = string()?;
        let session_id = string()?;
        let signature = string()?;
        let is_forwarding = reader.0 != [0];
        if is_forwarding {
            return Err(Objection::Forwarding);
        }
        let key = HostKey::parse(blob).ok_or(Objection::OtherHost)?;
        let owners = self.destinations.iter().filter(|own| own.keys.accept(&key, now));
        let destinations: Vec<_> = owners.collect();
        let is_proved = !destinations.is_empty()
            && SESSION_ID_LENGTHS.contains(&session_id.len())
            && host_key::has_signed(&key.plain, session_id, signature);
        if !is_proved {
            return Err(Objection::OtherHost);
        }
        self.binding = Some(Binding {
            host_key: blob.into(),
            session_id: session_id.into(),
            destinations,
        });
        Ok(())
    }

    fn check_signing(&self, request: Reader<'_>) -> Result<(), Objection> {
        let login = Login::parse(request).ok_or(Objection::NoLogin)?;
        let binding = self.binding.as_ref().ok_or(Objection::Unbound)?;
        if login.session_id != binding.session_id || login.host_key.is_some_and(|key| key != binding.host_key) {
            return Err(Objection::OtherHost);
        }
        let admits_user = |own: &&Destination| own.user.as_ref().is_none_or(|user| user.as_bytes() == login.user);
        if !binding.destinations.iter().any(admits_user) {
            return Err(Objection::OtherUser);
        }
        Ok(())
    }
}

impl<'a> Login<'a> {
    /// `None` unless the request to sign is for exactly a login, with the key that is to sign it.
    fn parse(mut request: Reader<'a>) -> Option<Self> {
        let signing_key = request.string()?;
        let mut data = Reader(request.string()?);
        let _flags = request.u32()?;
        request.end()?;

        let session_id = data.string()?;
        let kind = data.byte()?;
        let user = data.string()?;
        let service = data.string()?;
        let method = data.string()?;
        let has_signature = data.byte()?;
        let _algorithm = data.string()?;
        let key = data.string()?;
        let host_key = match method {
            b"publickey" => None,
            b"publickey-hostbound-v00@openssh.com" => Some(data.string()?),
            _ => return None,
        };
        data.end()?;
        let is_login = kind == USERAUTH_REQUEST && service == b"ssh-connection" && has_signature == 1;
        (is_login && key == signing_key).then_some(Self {
            session_id,
            user,
            host_key,
        })
    }
}
