//! `crackbox serve`: the proxy as a daemon.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use crackbox::{Authority, Daemon, DnsAnswers};
use crackbox_policy::parse_range;
use ipnet::IpNet;

use crate::audit_file::Destination;
use crate::data_dir;
use crate::failure::{BAD_USAGE, FAILED, Failure, OrExit};
use crate::listen::{StopSignal, bind, bind_dns, listen_address};
use crate::policy::{Plan, PolicyFlags};
use crate::terminal::say;

/// How long open connections get after SIGTERM or SIGINT.
const DRAIN_DEADLINE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct Serve {
    /// Where the proxy listens; :PORT means every interface
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3128", value_parser = listen_address)]
    listen: SocketAddr,
    /// Serve only clients in this range
    #[arg(long, value_name = "CIDR", value_parser = |text: &str| parse_range(text).map_err(|error| error.to_string()))]
    clients: Option<IpNet>,
    /// Also filter DNS here, over UDP and TCP
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    dns_listen: Option<SocketAddr>,
    /// Answer allowed names with this address, where --transparent listens, and forward no query
    #[arg(long, value_name = "IP", requires = "dns_listen")]
    dns_answer: Option<IpAddr>,
    /// Serve redirected connections here, by the name that they ask for; repeatable
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    transparent: Vec<SocketAddr>,
    /// Write the roots that clients need, ours among them, to this file
    #[arg(long, value_name = "FILE")]
    bundle: Option<PathBuf>,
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
        if let Some(path) = &self.bundle {
            std::fs::write(path, plan.bundle(authority.certificate_pem()))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let mut config = plan.into_config(authority);
        config.dns_answers = self.dns_answer.map_or(DnsAnswers::Forwarded, DnsAnswers::Fixed);
        (config.audit, config.clients) = (audit, self.clients);
        let daemon = Daemon::start(config)?;
        if let Some((udp, tcp)) = dns {
            say!("dns listening on {}", tcp.local_addr()?);
            daemon.serve_dns(udp, tcp)?;
        }
        for address in self.transparent {
            let listener = bind(address, "--transparent")?;
            say!("transparent listening on {}", listener.local_addr()?);
            daemon.serve_transparent(listener)?;
        }
        let address = proxy.local_addr()?;
        daemon.serve_proxy(proxy)?;
        say!("proxy listening on {address}");

        stop.wait();
        daemon.drain(DRAIN_DEADLINE);
        Ok(())
    }
}
