//! The back end of Linux namespaces, in three processes.
//!
//! The *supervisor* is the caller itself: it has the secrets and the proxy, outside every namespace.
//! The *gateway* is a fresh exec that never sees a secret; it makes the namespaces and hands listening sockets out.
//! Its child, *init*, is PID 1 inside: it builds the file view, gives up its privileges and starts the command.

mod attendant;
mod blueprint;
mod channel;
mod drafts;
mod gateway;
mod holding;
mod init;
mod janitor;
mod job;
mod layers;
mod layout;
mod limiting;
mod local_proxy;
mod mending;
mod mount_calls;
mod mounts;
mod moves;
mod netlink;
mod network;
mod network_plan;
mod own_names;
mod publisher;
mod remounter;
mod saving;
mod seccomp;
mod staging;
mod supervisor;

use anyhow::Result;

use self::blueprint::Blueprint;
use self::channel::Channel;
use self::drafts::Drafts;
pub use self::gateway::enter_if_helper;
use self::janitor::Janitor;
pub use self::job::{block_signals, die_of};
use self::layout::Layout;
use self::limiting::Cgroup;
pub use self::local_proxy::{Dialled, LocalProxy};
use self::mending::GatewayMender;
pub use self::network_plan::NetworkPlan;
use self::network_plan::PROXY_ADDRESS;
use self::publisher::Publisher;
use self::saving::Saving;
use self::supervisor::Supervisor;
use crate::backend::Backend;
use crate::ending::Ending;
use crate::environment::Environment;
use crate::notice::Notice;
use crate::oversight::{self, Means, Oversight};
use crate::spec::Spec;
use crate::survey::Ground;
use crate::view;
use crate::watch::Watcher;

pub struct Namespaces(Supervisor);

impl Namespaces {
    /// Starts the gateway, which makes its namespaces while the caller prepares the proxy.
    pub fn start() -> Result<Self> {
        Ok(Self(Supervisor::start()?))
    }
}

impl<Proxy: LocalProxy> Backend<&Proxy> for Namespaces {
    fn run(self, spec: &Spec, proxy: &Proxy) -> Result<Ending> {
        let network = proxy.network_plan();
        let publisher = Publisher::bind(spec, &network)?;
        let cgroup = Cgroup::make(&spec.limits, self.0.gateway_id());
        let mut environment = Environment::inherited(spec);
        for (name, value) in layout::VARIABLES {
            environment.set(name, value);
        }
        if let Some(socket) = &spec.ssh.agent_socket {
            environment.set("SSH_AUTH_SOCK", socket);
        }
        environment.own_names = network.own_names.names().collect();
        environment.complete(spec, PROXY_ADDRESS);
        let mut prepared = view::prepare(spec, Ground::Host)?;
        prepared.make_ready(spec)?;
        environment.add_git_settings(prepared.git_settings(|path| vec![path.into()]));
        if !environment.withheld.is_empty() {
            let names = environment.withheld.join(", ");
            (spec.tell)(Notice::Remark(format!("withheld {names} (--env NAME passes one)")));
        }
        prepared.notices().into_iter().for_each(spec.tell);
        let mut oversight = Oversight::begin(spec, &mut prepared, Means::LendsFiles)?;
        let _janitor = oversight
            .ledger
            .as_ref()
            .map(|_| Janitor::start(&spec.hold))
            .transpose()?;
        if !oversight.layers.is_empty() {
            // An overlay is another file system, at whose edge git would stop looking for the repository.
            environment.set("GIT_DISCOVERY_ACROSS_FILESYSTEM", "1");
        }
        let drafts = Drafts::of(&prepared.view, &prepared.repositories);
        let blueprint = Blueprint {
            command: spec.masked_command(),
            variables: environment.variables.into_iter().collect(),
            layout: Layout::new(
                &prepared,
                &oversight,
                &drafts,
                &spec.roots,
                proxy.authority_pem(),
                &network.own_names,
            )?,
            network,
            limits: spec.limits,
            cgroup: cgroup.as_ref().map(|cgroup| cgroup.folder().into()),
            publishes_ports: !spec.published.is_empty(),
        };

        let (to_gateway, to_watcher) = Channel::pair()?;
        let saving = Saving::of(&prepared.view);
        let watcher = Watcher::new(prepared.view, oversight.ledger.take(), spec.secrets.clone())?;
        let watching = watcher.start(GatewayMender::new(to_gateway, drafts.links(), spec.secrets.clone()))?;
        let mut supervisor = self.0;
        supervisor.publisher = publisher;
        supervisor.saving = saving;
        (spec.tell)(Notice::Starting);
        let ending = supervisor.run(&blueprint, to_watcher, proxy, spec.tell);
        let saving = std::mem::take(&mut supervisor.saving);
        let drafts_folder = supervisor.end();
        saving.finish(spec.tell);
        if let Some(folder) = drafts_folder {
            drafts.carry_over(&folder, spec);
        }
        let watched = watching.finish(spec.tell);
        oversight.finish(spec.tell);
        watched?;
        ending
    }
}

/// What the command of `spec` would see of the files, and why, as lines of text.
pub fn show_view(spec: &Spec) -> Result<String> {
    let prepared = view::prepare(spec, Ground::Host)?;
    Ok(view::describe(&prepared) + &oversight::describe(spec, &prepared)?)
}
