//! `crackbox serve`: the proxy as a daemon.

use std::net::{SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use crackbox::{Authority, Daemon};
use tokio::signal::unix::{SignalKind, signal};

use crate::audit_file::Destination;
use crate::data_dir;
use crate::failure::{BAD_USAGE, FAILED, Failure, OrExit};
use crate::policy::{Plan, PolicyFlags};
use crate::terminal::say;

/// How long open connections get after SIGTERM or SIGINT.
const DRAIN_DEADLINE: Duration = Duration::from_secs(5);
/// Tries at finding a port that is free for both UDP and TCP.
const FREE_PORT_TRIES: usize = 16;

#[derive(clap::Args)]
pub(super) struct Serve {
    /// Where the proxy listens; :PORT means every interface
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3128", value_parser = listen_address)]
    listen: SocketAddr,
    /// Also filter DNS here, over UDP and TCP
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    dns_listen: Option<SocketAddr>,
    /// Where the certificate authority is kept [default: crackbox in the XDG state folder]
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    policy: PolicyFlags,
}

impl Serve {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        super::guard_memory();
        let plan = self.policy.settings().and_then(|settings| Plan::new(&settings)).or_exit(BAD_USAGE)?;
        self.serve(plan).or_exit(FAILED)?;
        Ok(ExitCode::SUCCESS)
    }

    fn serve(self, plan: Plan) -> Result<()> {
        crackbox_relay::raise_descriptor_limit();
        let stop = StopSignal::watch()?;
        let folder = self.data_dir.or_else(data_dir::default).context("there is no home folder; give --data-dir")?;
        let authority = Authority::open(&folder)?;
        let audit = plan.audit.as_ref().unwrap_or(&Destination::Standard).open(std::io::stdout())?;
        let proxy = bind(self.listen, "--listen")?;
        let dns = self.dns_listen.map(bind_dns).transpose()?;

        if plan.profile.policy().allow_rules().next().is_none() {
            say!("no rule allows anything; add --allow, --secret or --policy");
        }
        for secret in plan.profile.secrets() {
            say!("give clients {}={}", secret.name(), secret.placeholder());
        }
        say!("clients must trust {}", folder.join("ca.pem").display());
        let mut config = plan.into_config(authority);
        config.audit = audit;
        let daemon = Daemon::start(config)?;
        if let Some((udp, tcp)) = dns {
            say!("dns listening on {}", tcp.local_addr()?);
            daemon.serve_dns(udp, tcp)?;
        }
        let address = proxy.local_addr()?;
        daemon.serve_proxy(proxy)?;
        say!("proxy listening on {address}");

        stop.wait();
        daemon.drain(DRAIN_DEADLINE);
        Ok(())
    }
}

/// SIGTERM or SIGINT.
pub(crate) struct StopSignal {
    runtime: tokio::runtime::Runtime,
    signals: [tokio::signal::unix::Signal; 2],
}

impl StopSignal {
    pub(crate) fn watch() -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let signals = {
            let _inside = runtime.enter();
            [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]
        };
        Ok(Self { runtime, signals })
    }

    pub(crate) fn wait(self) {
        let [mut terminate, mut interrupt] = self.signals;
        self.runtime.block_on(async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        });
    }
}

pub(crate) fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let whole = match text.strip_prefix(':') {
        Some(port) => format!("0.0.0.0:{port}"),
        None if text.parse::<u16>().is_ok() => format!("127.0.0.1:{text}"),
        None => text.into(),
    };
    let found = whole.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| "write HOST:PORT, :PORT for every interface, or PORT for loopback".into())
}

pub(crate) fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    crackbox_relay::bind(address)
        .map_err(|error| anyhow::anyhow!("cannot listen on {address}: {error}; choose another {flag}"))
}

pub(crate) fn bind_dns(address: SocketAddr) -> Result<(UdpSocket, TcpListener)> {
    let attempt = || {
        let tcp = bind(address, "--dns-listen")?;
        let udp = UdpSocket::bind(tcp.local_addr()?);
        Ok((udp.with_context(|| format!("cannot listen on UDP {address}; choose another --dns-listen"))?, tcp))
    };
    let retries = if address.port() == 0 { FREE_PORT_TRIES } else { 0 };
    (0..retries).find_map(|_| attempt().ok()).map_or_else(attempt, Ok)
}
