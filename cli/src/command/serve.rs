//! `crackbox serve`: the proxy as a daemon.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use crackbox::load::{Destination, secret_from_environment};
use crackbox::{AgentLoan, Authority, Daemon, Desk, DnsAnswers, SecretValue, Tenancy};
use crackbox_policy::{Target, parse_range};
use crackbox_sandbox::Access;
use crackbox_store::Store;
use ipnet::IpNet;

use crate::admin_client::SECRET_VARIABLE;
use crate::approvals;
use crate::failure::{BAD_USAGE, FAILED, Failure, OrExit};
use crate::instance::Instance;
use crate::links;
use crate::listen::{StopSignal, bind, bind_dns, bind_socket, listen_address, socket_path};
use crate::memory_guard::guard_memory;
use crate::policy::{CheckedFiles, Plan, PolicyFlags};
use crate::terminal::say;

/// How long open connections get after SIGTERM or SIGINT.
const DRAIN_DEADLINE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  crackbox serve --allow example.com --secret API_KEY@api.example.com
  crackbox serve --instance main --listen :3128 --dns-listen :53")]
pub(super) struct Serve {
    /// Where the proxy listens; :PORT means every interface
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3128", value_parser = listen_address)]
    listen: SocketAddr,
    /// Serve only clients in this range
    #[arg(long, value_name = "CIDR", value_parser = |text: &str| parse_range(text).map_err(|error| error.to_string()))]
    clients: Option<IpNet>,
    /// Load balancers in this range begin each TCP connection with a PROXY header; repeatable
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = |text: &str| parse_range(text.trim()).map_err(|error| error.to_string()))]
    proxy_protocol: Vec<IpNet>,
    /// Also filter DNS here, over UDP and TCP
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    dns_listen: Option<SocketAddr>,
    /// Answer allowed names with this address, where --transparent listens, and not with their own
    #[arg(long, value_name = "IP|auto", requires = "dns_listen", value_parser = parse_dns_answer)]
    dns_answer: Option<DnsAnswers>,
    /// Serve redirected connections here, by the name that they ask for; repeatable
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    transparent: Vec<SocketAddr>,
    /// Write the roots that clients need, ours among them, to this file
    #[arg(long, value_name = "FILE")]
    bundle: Option<PathBuf>,
    /// Serve the admin API here, or on a socket's path; CRACKBOX_ADMIN_SECRET is its bearer token
    #[arg(long, value_name = "ADDRESS")]
    admin: Option<String>,
    /// The proxy's address in the environments that the admin API hands out
    #[arg(long, value_name = "HOST:PORT", value_parser = |text: &str| Target::parse(text.trim().trim_start_matches("http://"), None))]
    advertise: Option<Target>,
    /// The most connections, and requests in flight, of one registered sandbox
    #[arg(long, value_name = "COUNT", default_value_t = Tenancy::DEFAULT_MAX_CONNECTIONS, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..))]
    max_connections: usize,
    /// Let a registered allowlist's entries that name no port open all ports, as in the Go original
    #[arg(long, env = "CRACKBOX_ANY_PORT", value_parser = clap::builder::FalseyValueParser::new())]
    any_port: bool,
    /// Keep registrations and the certificate authority in memory alone
    #[arg(long, conflicts_with_all = ["instance", "data_dir"])]
    in_memory: bool,
    /// The admin secret to use if no variable gives one; `crackbox proxy serve` takes it from its file.
    #[arg(skip)]
    pub(super) fallback_secret: Option<SecretValue>,
    #[command(flatten)]
    policy: PolicyFlags,
}

impl Serve {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        guard_memory();
        let settings = self.policy.settings().or_exit(BAD_USAGE)?;
        let plan = Plan::new(&settings).or_exit(BAD_USAGE)?;
        let renewables = settings.renewables.clone();
        // They hold the text of every list.
        drop(settings);
        self.serve(plan).or_exit(FAILED)?;
        renewables.finish();
        Ok(ExitCode::SUCCESS)
    }

    /// Starts the daemon, and returns once a signal has stopped it.
    fn serve(self, mut plan: Plan) -> Result<()> {
        crackbox_relay::raise_descriptor_limit();
        let stop = StopSignal::watch()?;
        let instance = if self.in_memory {
            None
        } else {
            Some(plan.place.instance()?)
        };
        let authority = match &instance {
            Some(instance) => instance.authority()?,
            None => Authority::ephemeral()?,
        };
        let destination = plan.audit.as_ref().unwrap_or(&Destination::Standard);
        let planted = links::remembered();
        let mut audit = destination.open(std::io::stdout(), |path| {
            planted.open("--audit", path, Access::AppendPrivately)
        })?;
        let tenancy = self.tenancy(&plan, instance.as_ref())?;
        let has_tenants = tenancy.is_some();
        if has_tenants && instance.is_some() {
            audit = plan.place.with_history(audit)?;
        }

        let proxy = bind(self.listen, "--listen")?;
        say_what_clients_need(&plan, instance.as_ref(), has_tenants);
        let ssh_socket = plan
            .ssh_agent
            .take()
            .map(AgentLoan::open)
            .transpose()
            .context("--ssh")?;
        if let Some(socket) = &ssh_socket {
            say!("give clients SSH_AUTH_SOCK={}", socket.path().display());
        }
        if let Some(path) = &self.bundle {
            let cannot_write = || format!("cannot write {}", path.display());
            let bundle = plan.bundle(authority.certificate_pem());
            let mut file = planted
                .open("--bundle", path, Access::Replace)
                .with_context(cannot_write)?;
            file.write_all(bundle.as_bytes()).with_context(cannot_write)?;
        }

        let desk = approvals::desk(&plan, &planted)?;
        // A daemon with tenants takes answers through its admin API instead.
        let _answer_socket = match &desk {
            Some(desk) if !has_tenants => Some(approvals::Socket::open(desk, &plan.place.instance()?)?),
            _ => None,
        };
        let admin_secret = self.admin_secret(instance.as_ref())?;
        let has_secret = admin_secret.is_some();

        let stored = plan.stored.take();
        let mut config = plan.into_config(authority);
        config.audit = audit;
        config.tenancy = tenancy;
        config.clients = self.clients;
        config.balancers = self.proxy_protocol.clone();
        config.dns_answers = self.dns_answer.unwrap_or(DnsAnswers::Forwarded);
        config.asker = desk.as_ref().map(Desk::asker);
        config.admin.desk = desk;
        config.admin.secret = admin_secret;
        config.admin.advertise = self.advertise.as_ref().map(Target::to_string);
        let daemon = Arc::new(Daemon::start(config)?);
        let _follower = match stored {
            Some(stored) => Some(stored.feed(&daemon)?),
            None => None,
        };

        // The proxy is served last, so that no other listener is ever reachable through it.
        self.serve_admin(&daemon, has_secret)?;
        self.serve_dns_and_transparent(&daemon)?;
        let address = proxy.local_addr()?;
        if has_tenants && let Some(instance) = &instance {
            self.serve_instance_socket(&daemon, instance)?;
        }
        daemon.serve_proxy(proxy)?;
        say!("proxy listening on {address}");

        stop.wait();
        daemon.drain(DRAIN_DEADLINE);
        Ok(())
    }

    /// What it takes to serve registered sandboxes, if this daemon is to have any.
    fn tenancy(&self, plan: &Plan, instance: Option<&Instance>) -> Result<Option<Tenancy>> {
        // Registrations outlive a restart, so a store that is there is always served.
        let has_tenants = self.admin.is_some() || plan.place.is_named || instance.is_some_and(Instance::has_store);
        if !has_tenants {
            return Ok(None);
        }
        let store = match instance {
            Some(instance) => instance.open_store()?,
            None => Arc::new(Store::in_memory()?),
        };
        let from_flags = plan.stored.as_ref().map_or(&plan.profile, |stored| &stored.base);
        let mut tenancy = Tenancy::new(store, from_flags.policy().guards());
        tenancy.max_connections = self.max_connections;
        tenancy.any_port = self.any_port;
        Ok(Some(tenancy))
    }

    /// The first that is set of the variable, the instance's `.env`, a file that a variable names, and the fallback.
    fn admin_secret(&self, instance: Option<&Instance>) -> Result<Option<SecretValue>> {
        if let Some(instance) = instance
            && let Some(secret) = instance.variable(SECRET_VARIABLE)?
        {
            return Ok(Some(SecretValue::new(&secret)));
        }
        let secret = secret_from_environment(SECRET_VARIABLE, &CheckedFiles(links::remembered()))?;
        Ok(secret.or_else(|| self.fallback_secret.clone()))
    }

    /// Serves the admin API where `--admin` says.
    fn serve_admin(&self, daemon: &Daemon, has_secret: bool) -> Result<()> {
        let Some(address) = &self.admin else { return Ok(()) };
        if let Some(path) = socket_path(address) {
            links::remembered().refuse("--admin", path)?;
            daemon.serve_admin_socket(bind_socket(path)?)?;
            return Ok(());
        }
        let address = listen_address(address).map_err(anyhow::Error::msg).context("--admin")?;
        let listener = bind(address, "--admin")?;
        say!("admin listening on {}", listener.local_addr()?);
        if !has_secret {
            say!("{SECRET_VARIABLE} is not set, so every user of this machine, and nobody else, is an admin");
        }
        daemon.serve_admin(listener)?;
        Ok(())
    }

    /// Serves the admin API in the data folder too, where other commands look for it. The daemon can do without.
    fn serve_instance_socket(&self, daemon: &Daemon, instance: &Instance) -> Result<()> {
        let path = instance.admin_socket();
        let is_served_already = self.admin.as_deref().and_then(socket_path) == Some(&path);
        if is_served_already {
            return Ok(());
        }
        match bind_socket(&path) {
            Ok(listener) => daemon.serve_admin_socket(listener)?,
            Err(error) => say!("{error:#}; `crackbox env` will need --admin"),
        }
        Ok(())
    }

    fn serve_dns_and_transparent(&self, daemon: &Daemon) -> Result<()> {
        if let Some(address) = self.dns_listen {
            let (udp, tcp) = bind_dns(address)?;
            say!("dns listening on {}", tcp.local_addr()?);
            daemon.serve_dns(udp, tcp)?;
        }
        for address in &self.transparent {
            let listener = bind(*address, "--transparent")?;
            say!("transparent listening on {}", listener.local_addr()?);
            daemon.serve_transparent(listener)?;
        }
        Ok(())
    }
}

fn say_what_clients_need(plan: &Plan, instance: Option<&Instance>, has_tenants: bool) {
    if !has_tenants && plan.profile.policy().allow_rules().next().is_none() {
        say!("no rule allows anything; add --allow, --secret or --policy");
    }
    for secret in plan.profile.secrets() {
        say!("give clients {}={}", secret.name(), secret.placeholder());
    }
    if let Some(instance) = instance {
        say!("clients must trust {}", instance.folder.join("ca.pem").display());
    }
}

fn parse_dns_answer(text: &str) -> Result<DnsAnswers, &'static str> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("auto") {
        return Ok(DnsAnswers::Facing);
    }
    match text.parse() {
        Ok(address) => Ok(DnsAnswers::Fixed(address)),
        Err(_) => Err("write an address, or auto for the one that faces each client"),
    }
}
