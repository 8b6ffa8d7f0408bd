//! What runs inside the sidecar. Its policy and secrets come on standard input, which the engine keeps nowhere.
//!
//! It answers with its CA certificate as a JSON string, then writes audit lines until its input closes. Each further
//! line of input is a new [`Overlay`] from the store.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use crackbox::{Authority, Daemon, DnsAnswers, Overlay, SecretValue};
use crackbox_policy::Ports;
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::audit_file::Destination;
use crate::guest::{DRAIN_DEADLINE, MAX_WORKERS};
use crate::listen::{bind, bind_dns};
use crate::policy::{Plan, Setting, Settings, laid_over};

pub(super) const PROXY_PORT: u16 = 3128;
const DNS_PORT: u16 = 53;

#[derive(Serialize, Deserialize)]
pub(super) struct Briefing {
    pub(super) name: String,
    pub(super) address: Ipv4Addr,
    pub(super) subnet: Ipv4Net,
    pub(super) settings: Vec<Setting>,
    pub(super) values: HashMap<String, String>,
    pub(super) folder: Option<String>,
    pub(super) overlay: Overlay,
    pub(super) roots: String,
}

pub(crate) fn serve_as_sidecar() -> Result<()> {
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    // The parser's message could quote a secret.
    let briefing: Briefing = serde_json::from_str(&line).ok().context("the sidecar's image is of another version")?;
    let settings = Settings { list: briefing.settings, ..Settings::default() };
    let mut plan =
        Plan::with_values(&settings, &|name, _| briefing.values.get(name).map(|value| SecretValue::new(value)))?;
    plan.roots = briefing.roots;

    crackbox_relay::raise_descriptor_limit();
    let (base, mut ports) = (plan.profile.clone(), BTreeSet::from([PROXY_PORT, DNS_PORT]));
    let authority = Authority::ephemeral()?;
    let greeting = serde_json::to_string(authority.certificate_pem())?;
    let mut config = plan.into_config(authority);
    (config.sandbox_name, config.workers) = (briefing.name, config.workers.min(MAX_WORKERS));
    (config.dns_answers, config.clients) = (DnsAnswers::Fixed(briefing.address.into()), Some(briefing.subnet.into()));
    config.folder = briefing.folder;
    config.audit = Destination::Standard.open(io::stdout())?;

    let (daemon, at) = (Daemon::start(config)?, |port| SocketAddr::from((briefing.address, port)));
    let (udp, tcp) = bind_dns(at(DNS_PORT))?;
    daemon.serve_dns(udp, tcp)?;
    daemon.serve_proxy(bind(at(PROXY_PORT), "--subnet")?)?;
    let mut apply = |overlay: &Overlay| {
        let profile = laid_over(overlay, &base);
        let named = profile.policy().allow_rules().filter_map(|rule| match rule.ports() {
            Ports::One(port) => Some(port),
            _ => None,
        });
        for port in named.chain(Ports::WEB).filter(|port| ports.insert(*port)) {
            daemon.serve_transparent(bind(at(port), "--subnet")?)?;
        }
        daemon.set_profile(profile);
        anyhow::Ok(())
    };
    apply(&briefing.overlay)?;
    writeln!(io::stdout(), "{greeting}")?;
    // Half a line means that the CLI has gone.
    for overlay in io::stdin().lines().map_while(|line| serde_json::from_str(&line.ok()?).ok()) {
        apply(&overlay)?;
    }
    daemon.drain(DRAIN_DEADLINE);
    Ok(())
}
