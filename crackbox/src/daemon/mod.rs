//! Assembles the egress guard from its parts, and attaches listeners to their doors.

mod accept;
mod config;

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crackbox_policy::{Host, Target};
use crackbox_relay::{Workers, tls};
use crackbox_store::Follower;
use ipnet::IpNet;
use tokio::net::TcpStream;

use self::accept::Entrance;
pub use self::config::Config;
use crate::admin::metrics::Metrics;
use crate::admin::status::ProxyStatus;
use crate::admin::{Admin, AdminOptions};
use crate::audit::{Audit, AuditWriter, SandboxLabel, Via};
use crate::dns;
use crate::dns::filter::Filter;
use crate::door::capture::Capture;
use crate::door::{self, Onward};
use crate::gate::Gate;
use crate::gate::client::Client;
use crate::gate::directory::Directory;
use crate::gate::sandbox::Sandbox;
use crate::intercept::Interceptor;
use crate::profile::Profile;
use crate::refusal::Refusal;
use crate::tenants::{Tenancy, Tenants};
use crate::upstream::Upstream;
use crate::upstream::proxies::Proxies;
use crate::upstream::resolver::Resolver;

/// All unregistered clients together get as much as this many sandboxes.
const STRANGERS_SHARES: usize = 8;

/// A running egress guard. Dropping it closes every connection and then flushes the audit.
pub struct Daemon {
    // Fields are dropped in this order, so the audit's writer must stay last.
    tenant_service: Option<TenantService>,
    workers: Workers,
    balancers: Vec<IpNet>,
    gate: Arc<Gate>,
    onward: Arc<Onward>,
    status: Arc<ProxyStatus>,
    _audit_writer: Option<AuditWriter>,
}

/// What runs only in a daemon that serves registered sandboxes.
struct TenantService {
    admin: Admin,
    /// The threads that follow the store's changes until they are dropped.
    _followers: Vec<Follower>,
}

impl Daemon {
    pub fn start(config: Config) -> io::Result<Self> {
        let workers = Workers::start(config.workers)?;
        let metrics = Arc::<Metrics>::default();
        let sink = match config.tenancy {
            Some(_) => Some(metrics.clone().sink(config.audit)),
            None => config.audit,
        };
        let (audit, audit_writer) = Audit::start(sink)?;

        let tenancy = config.tenancy.as_ref();
        let strangers_share = tenancy.map(|tenancy| tenancy.max_connections.saturating_mul(STRANGERS_SHARES));
        let label = SandboxLabel {
            name: config.sandbox_name,
            folder: config.folder,
            user: None,
        };
        let unregistered = Sandbox::new(label, config.profile, strangers_share);
        let directory = Arc::new(Directory::new(unregistered));
        let gate = Arc::new(Gate {
            served: config.clients,
            directory: directory.clone(),
            asker: config.asker,
            audit: audit.clone(),
            deny_style: config.deny_style,
        });

        let tls = tls::Client::new(config.roots.unwrap_or_else(tls::system_roots));
        let resolver = Resolver::new(config.dns_upstream);
        let dns = Arc::new(Filter::new(config.dns_answers, resolver.servers(), audit));
        let proxies = config.upstream_proxy.map_or(config.proxies, Proxies::for_everything);
        let upstream = Arc::new(Upstream::new(resolver, proxies, tls, workers.all()));
        let ca_pem = config.authority.certificate_pem().to_owned();
        let interceptor = Arc::new(Interceptor::new(config.authority, upstream.clone()));
        let onward = Arc::new(Onward {
            upstream,
            interceptor,
            dns,
        });

        let status = Arc::new(ProxyStatus::new(workers.all().clone()));
        let tenant_service = match config.tenancy {
            Some(tenancy) => Some(TenantService::start(
                tenancy,
                config.admin,
                directory,
                metrics,
                status.clone(),
                ca_pem,
            )?),
            None => None,
        };
        Ok(Self {
            tenant_service,
            workers,
            balancers: config.balancers,
            gate,
            onward,
            status,
            _audit_writer: audit_writer,
        })
    }

    /// Gives unregistered clients another profile, and cuts the connections that it does not allow.
    pub fn set_profile(&self, profile: Profile) {
        self.gate.directory.unregistered.set_profile(profile);
    }

    pub fn serve_admin(&self, listener: TcpListener) -> io::Result<()> {
        self.onward.upstream.protect(listener.local_addr()?);
        self.admin()?.serve_tcp(listener)
    }

    /// Only this user and root are served.
    pub fn serve_admin_socket(&self, listener: UnixListener) -> io::Result<()> {
        self.admin()?.serve_unix(listener)
    }

    /// Serves CONNECT, plain HTTP and SOCKS5.
    pub fn serve_proxy(&self, listener: TcpListener) -> io::Result<()> {
        let address = listener.local_addr()?;
        self.onward.upstream.protect(address);
        self.status.note_listener(address);
        let onward = self.onward.clone();
        self.accept(listener, move |client, stream| {
            door::proxy::serve(client, onward.clone(), stream)
        })
    }

    pub fn serve_dns(&self, udp: UdpSocket, tcp: TcpListener) -> io::Result<()> {
        self.onward.upstream.protect(tcp.local_addr()?);
        self.serve_dns_udp(udp)?;
        let filter = self.onward.dns.clone();
        self.accept(tcp, move |client, stream| {
            dns::listen::serve_tcp(client, filter.clone(), stream)
        })
    }

    pub fn serve_dns_udp(&self, socket: UdpSocket) -> io::Result<()> {
        dns::listen::serve_udp(&self.gate, &self.onward.dns, &self.workers, &socket)
    }

    /// Serves connections that a firewall redirected here, or that came because DNS gave this address for every name.
    pub fn serve_transparent(&self, listener: TcpListener) -> io::Result<()> {
        self.onward.upstream.protect(listener.local_addr()?);
        let onward = self.onward.clone();
        self.accept(listener, move |client, stream| {
            door::transparent::serve(client, onward.clone(), stream)
        })
    }

    /// Serves a listener in a sandbox's network. `classify` tells from the address dialled what the client wanted.
    pub fn serve_captured(
        &self,
        listener: TcpListener,
        classify: impl Fn(SocketAddr) -> Capture + Send + Sync + 'static,
    ) -> io::Result<()> {
        self.serve_classified(listener, Box::new(classify))
    }

    /// It is not generic, so that the whole proxy is not compiled a second time in the caller's crate.
    fn serve_classified(
        &self,
        listener: TcpListener,
        classify: Box<dyn Fn(SocketAddr) -> Capture + Send + Sync>,
    ) -> io::Result<()> {
        let onward = self.onward.clone();
        self.accept(listener, move |client, stream| {
            let capture = stream.local_addr().ok().map(&classify);
            door::capture::serve(client, onward.clone(), stream, capture)
        })
    }

    /// Judges a connection that a sandbox tried where nothing listens, and records it if it is denied.
    /// Returns whether the policy allows it.
    pub fn judge_attempt(&self, dialled: SocketAddr) -> bool {
        let target = self.onward.dns.restore_name(Target {
            host: Host::from(dialled.ip()),
            port: dialled.port(),
        });
        let sandbox = &self.gate.directory.unregistered;
        let Err(denial) = sandbox.profile().policy.admit(&target) else {
            return true;
        };
        let entry = self.gate.audit.begin(&sandbox.label, Via::Capture, &target);
        entry.refuse(&Refusal::Policy(denial), &target);
        false
    }

    /// Stops accepting, and waits up to `deadline` for open connections to finish.
    pub fn drain(&self, deadline: Duration) {
        let start = Instant::now();
        self.workers.drain(deadline);
        if let Some(service) = &self.tenant_service {
            service.admin.drain(deadline.saturating_sub(start.elapsed()));
        }
    }

    fn admin(&self) -> io::Result<&Admin> {
        match &self.tenant_service {
            Some(service) => Ok(&service.admin),
            None => Err(io::Error::other("the admin API needs a store")),
        }
    }

    fn accept<Door, Served>(&self, listener: TcpListener, door: Door) -> io::Result<()>
    where
        Door: Fn(Arc<Client>, TcpStream) -> Served + Send + Sync + 'static,
        Served: Future<Output = ()> + Send + 'static,
    {
        let entrance = Entrance {
            balancers: self.balancers.clone(),
            gate: self.gate.clone(),
            door,
        };
        entrance.listen(&self.workers, listener)
    }
}

impl TenantService {
    fn start(
        tenancy: Tenancy,
        options: AdminOptions,
        directory: Arc<Directory>,
        metrics: Arc<Metrics>,
        status: Arc<ProxyStatus>,
        ca_pem: String,
    ) -> io::Result<Self> {
        let store = tenancy.store.clone();
        let mut followers = Vec::new();
        if let Some(desk) = &options.desk
            && store.is_shared()
        {
            followers.push(desk.share(&store)?);
        }
        let tenants = Tenants::load(tenancy, directory.clone()).map_err(io::Error::other)?;
        let admin = Admin::start(options, directory, tenants.clone(), metrics, status, ca_pem)?;
        followers.push(Follower::of(&store, move || tenants.catch_up())?);
        Ok(Self {
            admin,
            _followers: followers,
        })
    }
}
