//! The lines of JSON between `crackbox run --image` and its sidecar.
//!
//! The sidecar reads a [`Briefing`] and a line of settings, and answers with its CA certificate as a string. It then
//! writes lines of [`FromSidecar`] and reads lines of [`ToSidecar`] until its input closes.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv4Addr;

use crackbox::{Lease, Overlay, Question, Record, SourceError};
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// A field that is not known shows a CLI of another version, for whose next line the sidecar might wait in vain.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Briefing {
    pub(super) name: String,
    pub(super) address: Ipv4Addr,
    pub(super) subnet: Ipv4Net,
    pub(super) values: HashMap<String, String>,
    /// The values that the sidecar must ask for again.
    pub(super) leases: BTreeMap<String, Lease>,
    pub(super) folder: Option<String>,
    pub(super) overlay: Overlay,
    pub(super) roots: String,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum FromSidecar {
    Record(Box<Record>),
    Question(u64, Question),
    /// Asks for the next lease of the value of this name.
    Renewal {
        renew: String,
        was_refused: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) enum ToSidecar {
    Overlay(Overlay),
    /// Whether the question of that number is allowed.
    Answer(u64, bool),
    Renewal(String, Result<Lease, SourceError>),
}

pub(super) fn line(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).unwrap_or_default();
    line.push(b'\n');
    line
}
