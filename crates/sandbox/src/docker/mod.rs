//! The Docker back end: a container whose only neighbour, on a network that leads nowhere, is the proxy.
//!
//! [`Docker`] gives each run a proxy of its own, in a sidecar. A [`Tenant`] runs behind a [`SharedDaemon`] instead.

mod attach;
mod covers;
mod engine;
mod escort;
mod gateway;
mod image;
mod leftovers;
mod limiting;
#[cfg(target_os = "linux")]
mod mender;
mod network;
mod options;
mod overlays;
mod podman;
mod pull;
mod relay;
mod runtime;
mod settings_kept;
mod shared_daemon;
mod sidecar;
mod sidecar_proxy;
mod tenant;
mod terminal_stream;
mod users;
mod volumes;
mod workload;

use anyhow::Result;

use self::attach::Signals;
use self::engine::Engine;
use self::escort::Escort;
pub(crate) use self::gateway::{PROBE_ARGUMENT, report_on};
pub use self::leftovers::ABANDONED_AFTER;
use self::leftovers::RunLabels;
use self::network::Network;
pub use self::network::PROXY_PORT;
pub use self::options::{ContainerOptions, FindLogin, RegistryLogin, SidecarOptions};
pub(crate) use self::overlays::{RECLAIMER_ARGUMENT, give_to_owner};
pub use self::shared_daemon::SharedDaemon;
use self::sidecar::Sidecar;
pub use self::sidecar_proxy::{Conversation, SidecarPlace, SidecarProxy};
pub use self::tenant::{Registration, Tenant};
use self::workload::Workload;
use crate::backend::Backend;
use crate::ending::Ending;
pub use crate::endpoint::Endpoint;
use crate::notice::{Notice, Tell};
use crate::spec::Spec;

const DEFAULT_POOL: &str = "198.19.0.0/16";
/// Room for the gateway that is not there, the sidecar and the command.
const PREFIX_LEN: u8 = 29;

pub struct Docker {
    pub endpoint: Endpoint,
    pub container: ContainerOptions,
    pub sidecar: SidecarOptions,
}

/// What [`collect_garbage`] removed.
pub struct Collected {
    pub runs: usize,
    pub images: usize,
}

impl<Proxy: SidecarProxy> Backend<Proxy> for Docker {
    fn run(self, spec: &Spec, proxy: Proxy) -> Result<Ending> {
        let workload = Workload::new(spec, &self.container)?;
        let status = engine::with(&self.endpoint, async |engine| {
            let mut signals = Signals::watch()?;
            let images = async {
                pull::ensure(engine, &self.container.image, self.container.find_login, spec.tell).await?;
                image::for_sidecar(engine, &self.sidecar, spec.tell).await
            };
            let proxy_image = tokio::select! {
                image = images => image?,
                status = signals.interruption() => return Ok(status),
            };
            let labels = RunLabels::new();
            workload.announce(engine, &labels)?;
            let confined = self.confine(engine, &labels, &proxy_image, &workload, proxy, &mut signals);
            let (status, _) = tokio::join!(confined, leftovers::sweep(engine));
            if let Err(error) = leftovers::remove_run(engine, &labels.id).await {
                (spec.tell)(Notice::Problem(format!(
                    "cannot clean up; run `crackbox gc`: {error:#}"
                )));
            }
            let finished = workload.finish(engine, &labels, &proxy_image).await;
            status.and_then(|status| finished.map(|()| status))
        })?;
        Ok(Ending::Exited(status))
    }
}

impl Docker {
    /// A signal never cancels a request here, since what it made could appear after the clean-up.
    async fn confine(
        &self,
        engine: &Engine,
        labels: &RunLabels,
        proxy_image: &str,
        workload: &Workload<'_>,
        proxy: impl SidecarProxy,
        signals: &mut Signals,
    ) -> Result<u8> {
        let pool = self.sidecar.subnet.unwrap_or(DEFAULT_POOL.parse()?);
        let network = Network::create(engine, &labels.name("net"), pool, PREFIX_LEN, labels.all()).await?;
        let egress = &self.sidecar.egress_network;
        let address = network.free_addresses()[0];
        let (sidecar, container) = tokio::join!(
            Sidecar::start(
                engine,
                labels,
                proxy_image,
                &network,
                egress,
                &proxy,
                workload.spec.tell
            ),
            workload.create(engine, labels, &network, address),
        );
        let sidecar = sidecar?;
        let container = container?;
        let (proof, installed) = tokio::join!(
            gateway::prove_closed(engine, &sidecar.id, &network),
            workload.install_roots(engine, &container, &sidecar.authority_pem),
        );
        proof.and(installed)?;
        let escort = Escort {
            engine,
            workload,
            labels,
            own_image: proxy_image,
            container: &container,
            address,
        };
        (workload.spec.tell)(Notice::Starting);
        let command = escort.run(signals);
        let clean_up = engine.remove_container(&container);
        sidecar.attend(proxy.converse()?, command, clean_up).await
    }
}

/// What the command of `spec` would see of the folders that `options` share, and why, as lines of text.
pub fn show_view(spec: &Spec, options: &ContainerOptions) -> Result<String> {
    let (_, prepared) = volumes::Volumes::new(&options.volumes, spec)?;
    Ok(crate::view::describe(&prepared) + &crate::oversight::describe(spec, &prepared)?)
}

/// Builds the image of this executable unless the engine has it, and returns its name: `tag`, if one is given.
pub fn build_image(endpoint: &Endpoint, options: &SidecarOptions, tag: Option<&str>, tell: Tell<'_>) -> Result<String> {
    engine::with(endpoint, async |engine| {
        let name = image::for_sidecar(engine, options, tell).await?;
        let Some(tag) = tag else { return Ok(name) };
        image::add_tag(engine, &name, tag).await?;
        Ok(tag.into())
    })
}

/// Removes what killed runs left, and the sidecar images of other builds.
pub fn collect_garbage(endpoint: &Endpoint) -> Result<Collected> {
    engine::with(endpoint, async |engine| {
        Ok(Collected {
            runs: leftovers::sweep(engine).await?,
            images: image::remove_old(engine).await?,
        })
    })
}
