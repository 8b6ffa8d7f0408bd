//! Decides what becomes of one DNS query: it is refused, answered here, or forwarded.

use std::fmt::Display;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use crackbox_policy::{Denial, Host, Mode, Policy, Target};
use crackbox_relay::Slot;
use hickory_proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, RecordType};

use super::forward::{Extent, Forwarder, any_address_like};
use super::message::{answer, answer_in_both_families, host_of, reply};
use super::services::spelled_subject;
use super::synthetic::SyntheticAddresses;
use crate::audit::{Audit, Entry, Via};
use crate::gate::sandbox::Sandbox;
use crate::refusal::Refusal;

const PORT: u16 = 53;
/// The query type of an incremental zone transfer (RFC 1995).
const IXFR: u16 = 251;

/// What an allowed name is answered with.
///
/// Unless it is `Forwarded`, the only queries that leave are for the SRV and TXT records of names that rules spell out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DnsAnswers {
    /// The upstream resolver's reply.
    Forwarded,
    /// An address of its own in [`SYNTHETIC_RANGE`](crate::SYNTHETIC_RANGE).
    Synthetic,
    /// This address, where transparent listeners wait.
    Fixed(IpAddr),
    /// The same, with whichever of our addresses faces the client.
    Facing,
}

pub(crate) struct Filter {
    answers: DnsAnswers,
    /// Present when the answers are synthetic.
    synthetic: Option<SyntheticAddresses>,
    pub(super) forwarder: Forwarder,
    audit: Audit,
}

pub(super) enum Action {
    Reply(Message),
    /// The slot is the query's place in its sandbox's quota, to be held until the answer has come.
    Forward(Message, Entry, Slot),
}

impl Filter {
    /// Queries are forwarded to `servers`, in that order.
    pub(crate) fn new(answers: DnsAnswers, servers: Vec<SocketAddr>, audit: Audit) -> Self {
        let extent = match answers {
            DnsAnswers::Forwarded => Extent::Whole,
            _ => Extent::WithoutAddresses,
        };
        Self {
            answers,
            synthetic: (answers == DnsAnswers::Synthetic).then(SyntheticAddresses::default),
            forwarder: Forwarder::new(servers, extent),
            audit,
        }
    }

    /// Puts back the name behind a synthetic address. Any other target stays as it is.
    pub(crate) fn restore_name(&self, mut target: Target) -> Target {
        if let Some(synthetic) = &self.synthetic
            && let Host::Ip(ip) = target.host
            && let Some(name) = synthetic.name_of(ip)
        {
            target.host = Host::Name(name);
        }
        target
    }

    /// `None` for a packet that is not one well-formed question, which gets no reply at all.
    pub(super) fn decide(&self, sandbox: &Sandbox, peer: IpAddr, packet: &[u8]) -> Option<Action> {
        let request = Message::from_vec(packet).ok()?;
        if request.metadata.message_type != MessageType::Query {
            return None;
        }
        let [question] = &request.queries[..] else { return None };
        let refuse = |code| Some(Action::Reply(reply(&request, code)));
        if request.metadata.op_code != OpCode::Query {
            return refuse(ResponseCode::NotImp);
        }
        let host = host_of(question);
        let shown: &dyn Display = match &host {
            Some(host) => host,
            None => &question.name,
        };
        let entry = self.audit.begin_unparsed(&sandbox.label, Via::Dns, shown, PORT);
        if is_bulk(question) || question.query_class != DNSClass::IN {
            entry.deny(&"ANY queries, zone transfers and other classes are refused");
            return refuse(ResponseCode::Refused);
        }
        let Some(host) = host else {
            entry.deny(&"that is not a host name");
            return refuse(ResponseCode::NXDomain);
        };

        // The port only shapes the advice, which for a name alone is the plain rule.
        let target = Target { host, port: 443 };
        let policy = &sandbox.profile().policy;
        let verdict = policy.admit_lookup(&target.host);
        // In a sandbox these are its own, as they are for the resolvers of most machines (RFC 6761 §6.3).
        let is_own = self.synthetic.is_some() && is_below_localhost(&target.host);
        if is_own && !policy.names(&target.host) {
            entry.discard();
            let loopback = std::net::Ipv4Addr::LOCALHOST.into();
            return Some(Action::Reply(answer_in_both_families(&request, loopback)));
        }
        // A service's name needs no rule of its own, but a deny rule for it holds.
        if !matches!(verdict, Err(Denial::Rule(_)))
            && let Some(subject) = spelled_subject(policy, &target.host, question.query_type)
            && let Ok(grant) = policy.admit_lookup(&subject)
        {
            entry.allow(&grant, &target);
            return Some(forward(sandbox, request, entry));
        }
        match verdict {
            Ok(grant) => entry.allow(&grant, &target),
            // The question is asked of its connection. Until then the name must stay here, so it is never forwarded.
            Err(Denial::Unlisted) if policy.mode() == Mode::Ask && self.answers != DnsAnswers::Forwarded => {
                entry.discard()
            }
            Err(denial) => {
                entry.refuse(&Refusal::Policy(denial), &target);
                return refuse(ResponseCode::NXDomain);
            }
        }
        self.answer_allowed(sandbox, policy, peer, &target.host, request, entry)
    }

    fn answer_allowed(
        &self,
        sandbox: &Sandbox,
        policy: &Policy,
        peer: IpAddr,
        host: &Host,
        request: Message,
        entry: Entry,
    ) -> Option<Action> {
        let own_address = match self.answers {
            DnsAnswers::Fixed(address) => Some(address),
            DnsAnswers::Facing => Some(address_facing(peer).ok()?),
            DnsAnswers::Forwarded | DnsAnswers::Synthetic => None,
        };
        if let Some(address) = own_address {
            sandbox.note_lookup(host);
            return Some(Action::Reply(answer_in_both_families(&request, address)));
        }
        if let Some(synthetic) = &self.synthetic
            && let Host::Name(name) = host
        {
            return Some(match synthetic.address_of(name) {
                Some(address) => Action::Reply(answer_in_both_families(&request, address.into())),
                None => fail(&request, &entry, "the sandbox has looked up too many names"),
            });
        }
        if let Some(pinned) = policy.fixed_addresses(host) {
            return Some(Action::Reply(answer(&request, pinned)));
        }
        Some(forward(sandbox, request, entry))
    }
}

fn forward(sandbox: &Sandbox, request: Message, entry: Entry) -> Action {
    match sandbox.queries.take() {
        Some(slot) => Action::Forward(request, entry, slot),
        None => fail(&request, &entry, "the sandbox has too many queries in flight"),
    }
}

fn fail(request: &Message, entry: &Entry, why: &str) -> Action {
    entry.fail(&why);
    Action::Reply(reply(request, ResponseCode::ServFail))
}

/// Whether it asks for every record of a name, or for a whole zone.
fn is_bulk(question: &Query) -> bool {
    matches!(question.query_type, RecordType::ANY | RecordType::AXFR) || u16::from(question.query_type) == IXFR
}

/// Our address on the way to `peer`. Connecting a UDP socket picks the route, and sends nothing.
fn address_facing(peer: IpAddr) -> io::Result<IpAddr> {
    let socket = UdpSocket::bind((any_address_like(peer), 0))?;
    socket.connect((peer, PORT))?;
    Ok(socket.local_addr()?.ip())
}

fn is_below_localhost(host: &Host) -> bool {
    matches!(host, Host::Name(name) if name.as_str().ends_with(".localhost"))
}
