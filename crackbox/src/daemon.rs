//! Starts the workers and attaches listeners to their doors.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use crackbox_policy::{Host, Target};
use crackbox_relay::{Accepted, Pool, Workers, tls};
use futures_util::future::{FutureExt, OptionFuture};
use ipnet::IpNet;
use tokio::net::TcpStream;

use crate::audit::{Audit, AuditSink, AuditWriter, Via};
use crate::ca::Authority;
use crate::client::Client;
use crate::dns::DnsAnswers;
use crate::dns::forward::Forwarder;
use crate::dns::synthetic::SyntheticAddresses;
use crate::door::capture::Capture;
use crate::gate::Gate;
use crate::refusal::{DenyStyle, Refusal};
use crate::resolver::Resolver;
use crate::sandbox::{Profile, Sandbox};
use crate::upstream_proxy::UpstreamProxy;
use crate::{dns, door};

#[non_exhaustive]
pub struct Config {
    /// What clients may do, and the name they have in the audit.
    pub profile: Profile,
    pub sandbox_name: String,
    pub authority: Authority,
    /// The PEM roots that origins are verified against; the system's if unset.
    pub roots: Option<String>,
    pub upstream_proxy: Option<UpstreamProxy>,
    /// The system's resolvers if unset.
    pub dns_upstream: Option<SocketAddr>,
    pub dns_answers: DnsAnswers,
    /// If set, the only addresses that are served.
    pub clients: Option<IpNet>,
    pub deny_style: DenyStyle,
    pub audit: Option<AuditSink>,
    pub workers: NonZeroUsize,
}

/// A running egress guard. Dropping it closes every connection and then flushes the audit.
pub struct Daemon {
    workers: Workers,
    shared: Arc<Shared>,
    _audit_writer: Option<AuditWriter>,
}

/// What every connection of a daemon uses.
pub(crate) struct Shared {
    pub(crate) sandbox: Arc<Sandbox>,
    pub(crate) gate: Gate,
    pub(crate) authority: Authority,
    pub(crate) audit: Audit,
    pub(crate) deny_style: DenyStyle,
    pub(crate) forwarder: Forwarder,
    pub(crate) synthetic: Option<SyntheticAddresses>,
    pub(crate) dns_answers: DnsAnswers,
    clients: Option<IpNet>,
    /// One for each worker.
    pub(crate) pools: Vec<Arc<Pool>>,
}

impl Config {
    pub fn new(profile: Profile, authority: Authority) -> Self {
        Self {
            profile,
            sandbox_name: "default".into(),
            authority,
            roots: None,
            upstream_proxy: None,
            dns_upstream: None,
            dns_answers: DnsAnswers::Forwarded,
            clients: None,
            deny_style: DenyStyle::default(),
            audit: None,
            workers: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
        }
    }
}

impl Daemon {
    pub fn start(config: Config) -> io::Result<Self> {
        let workers = Workers::start(config.workers)?;
        let (audit, audit_writer) = Audit::start(config.audit)?;
        let tls = Arc::new(tls::Client::new(config.roots.unwrap_or_else(tls::system_roots)));
        let resolver = Resolver::new(config.dns_upstream);
        let shared = Arc::new(Shared {
            sandbox: Arc::new(Sandbox::new(&config.sandbox_name, config.profile)),
            forwarder: Forwarder::new(resolver.servers()),
            gate: Gate::new(resolver, config.upstream_proxy),
            authority: config.authority,
            audit,
            deny_style: config.deny_style,
            synthetic: (config.dns_answers == DnsAnswers::Synthetic).then(SyntheticAddresses::default),
            dns_answers: config.dns_answers,
            clients: config.clients,
            pools: workers.all().iter().map(|worker| Pool::new(tls.clone(), worker)).collect(),
        });
        Ok(Self { workers, shared, _audit_writer: audit_writer })
    }

    /// Serves CONNECT, plain HTTP and SOCKS5.
    pub fn serve_proxy(&self, listener: TcpListener) -> io::Result<()> {
        self.shared.gate.protect(listener.local_addr()?);
        self.accept(listener, door::proxy::serve)
    }

    pub fn serve_dns(&self, udp: UdpSocket, tcp: TcpListener) -> io::Result<()> {
        self.shared.gate.protect(tcp.local_addr()?);
        self.serve_dns_udp(udp)?;
        self.accept(tcp, dns::listen::serve_tcp)
    }

    pub fn serve_dns_udp(&self, socket: UdpSocket) -> io::Result<()> {
        dns::listen::serve_udp(&self.shared, &self.workers, &socket)
    }

    /// Serves connections that a firewall redirected here, or that came because DNS gave this address for every name.
    pub fn serve_transparent(&self, listener: TcpListener) -> io::Result<()> {
        self.shared.gate.protect(listener.local_addr()?);
        self.accept(listener, door::transparent::serve)
    }

    /// Serves a listener in a sandbox's network. `classify` tells from the address dialled what the client wanted.
    pub fn serve_captured(
        &self,
        listener: TcpListener,
        classify: impl Fn(SocketAddr) -> Capture + Send + 'static,
    ) -> io::Result<()> {
        self.accept(listener, move |client, stream| {
            let capture = stream.local_addr().ok().map(&classify);
            door::capture::serve(client, stream, capture)
        })
    }

    /// Judges a connection that a sandbox tried where nothing listens, and records it if it is denied.
    /// Returns whether the policy allows it.
    pub fn judge_attempt(&self, dialled: SocketAddr) -> bool {
        let target = self.shared.named(Target { host: Host::from(dialled.ip()), port: dialled.port() });
        let Err(denial) = self.shared.sandbox.profile().policy.admit(&target) else { return true };
        self.shared.audit.begin(&self.shared.sandbox, Via::Capture, &target).refuse(&Refusal::Policy(denial), &target);
        false
    }

    /// Stops accepting, and waits up to `deadline` for open connections to finish.
    pub fn drain(&self, deadline: Duration) {
        self.workers.drain(deadline);
    }

    fn accept<F, Fut>(&self, listener: TcpListener, door: F) -> io::Result<()>
    where
        F: Fn(Arc<Client>, TcpStream) -> Fut + Send + 'static,
        Fut: Future<Output = ()> + Send + 'static,
    {
        let shared = self.shared.clone();
        self.workers.accept(listener, move |Accepted { stream, peer, worker, slot }| {
            let served =
                shared.serves(peer.ip()).then(|| door(Arc::new(Client::new(shared.clone(), worker, slot)), stream));
            OptionFuture::from(served).map(drop)
        })
    }
}

impl Shared {
    pub(crate) fn serves(&self, peer: IpAddr) -> bool {
        self.clients.is_none_or(|clients| clients.contains(&peer.to_canonical()))
    }

    /// Puts back the name behind a synthetic address.
    pub(crate) fn named(&self, target: Target) -> Target {
        let name = match (&self.synthetic, &target.host) {
            (Some(synthetic), Host::Ip(ip)) => synthetic.name_of(*ip),
            _ => None,
        };
        Target { host: name.map_or(target.host, Host::Name), port: target.port }
    }
}
