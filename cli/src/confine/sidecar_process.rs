//! What runs inside the sidecar. Its policy and secrets come on standard input, which the engine keeps nowhere.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use crackbox::load::json_lines;
use crackbox::{Asker, Authority, Daemon, DnsAnswers, Overlay, Profile, SecretValue};
use crackbox_policy::Ports;
use crackbox_sandbox::docker::PROXY_PORT;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::limits::{DRAIN_DEADLINE, MAX_WORKERS};
use super::sidecar_protocol::{Briefing, FromSidecar, ToSidecar, line};
use super::sidecar_source::Host;
use crate::listen::{bind, bind_dns};
use crate::policy::{Plan, Settings, laid_over};

const DNS_PORT: u16 = 53;

/// The connections that wait for an answer, by the number of their question.
type Waiting = Arc<Mutex<HashMap<u64, oneshot::Sender<bool>>>>;

pub(crate) fn serve_as_sidecar() -> Result<()> {
    let (briefing, settings) = read_briefing().context("the sidecar's image is of another version")?;
    let host = Host::default();
    for (name, lease) in briefing.leases {
        settings.renewables.insert(&name, host.source(&name), lease);
    }
    let mut plan = Plan::with_values(&settings, &|name, _| {
        Ok(briefing.values.get(name).map(|value| SecretValue::new(value)))
    })?;
    plan.roots = briefing.roots;
    // They hold the text of every list.
    drop(settings);

    crackbox_relay::raise_descriptor_limit();
    let base = plan.profile.clone();
    let authority = Authority::ephemeral()?;
    let greeting = line(&authority.certificate_pem());
    let waiting = Waiting::default();
    let mut config = plan.into_config(authority);
    config.sandbox_name = briefing.name;
    config.workers = config.workers.min(MAX_WORKERS);
    config.dns_answers = DnsAnswers::Fixed(briefing.address.into());
    config.clients = Some(briefing.subnet.into());
    config.folder = briefing.folder;
    config.asker = Some(asker(waiting.clone()));
    config.audit = Some(json_lines(io::stdout()));

    let daemon = Daemon::start(config)?;
    let at = |port| SocketAddr::from((briefing.address, port));
    let (udp, tcp) = bind_dns(at(DNS_PORT))?;
    daemon.serve_dns(udp, tcp)?;
    daemon.serve_proxy(bind(at(PROXY_PORT), "--subnet")?)?;
    let mut open_ports = BTreeSet::from([PROXY_PORT, DNS_PORT]);
    let mut apply = |overlay: &Overlay| {
        let profile = laid_over(overlay, &base);
        for port in named_ports(&profile).chain(Ports::WEB) {
            if open_ports.insert(port) {
                daemon.serve_transparent(bind(at(port), "--subnet")?)?;
            }
        }
        daemon.set_profile(profile);
        anyhow::Ok(())
    };
    apply(&briefing.overlay)?;
    io::stdout().write_all(&greeting)?;
    // Half a line means that the CLI has gone.
    for news in io::stdin()
        .lines()
        .map_while(|line| serde_json::from_str(&line.ok()?).ok())
    {
        match news {
            ToSidecar::Overlay(overlay) => apply(&overlay)?,
            ToSidecar::Renewal(name, answer) => host.deliver(&name, answer),
            ToSidecar::Answer(number, allows) => {
                if let Some(held) = waiting.lock().remove(&number) {
                    let _ = held.send(allows);
                }
            }
        }
    }
    daemon.drain(DRAIN_DEADLINE);
    Ok(())
}

/// No error is passed on, since the parser's message could quote a secret.
fn read_briefing() -> Option<(Briefing, Settings)> {
    let mut lines = io::stdin().lines();
    let briefing = serde_json::from_str(&lines.next()?.ok()?).ok()?;
    let settings = Settings::from_json(&lines.next()?.ok()?).ok()?;
    Some((briefing, settings))
}

fn named_ports(profile: &Profile) -> impl Iterator<Item = u16> {
    let rules = profile.policy().network_rules();
    rules.into_iter().filter_map(|rule| match rule.ports() {
        Ports::One(port) => Some(port),
        _ => None,
    })
}

/// Passes each question out to the desk on the host.
fn asker(waiting: Waiting) -> Asker {
    let count = AtomicU64::new(0);
    Arc::new(move |question| {
        let number = count.fetch_add(1, Ordering::Relaxed);
        let (held, answer) = oneshot::channel();
        waiting.lock().insert(number, held);
        let is_sent = io::stdout()
            .write_all(&line(&FromSidecar::Question(number, question)))
            .is_ok();
        Box::pin(async move { is_sent && answer.await == Ok(true) })
    })
}
