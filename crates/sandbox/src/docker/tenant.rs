//! A container behind the shared daemon, which knows it by its address.

use std::net::Ipv4Addr;

use anyhow::Result;
use bollard::query_parameters::ListContainersOptions;
use crackbox_policy::Folder;

use super::attach::Signals;
use super::engine::{Connection, Plainly, labelled};
use super::escort::Escort;
use super::gateway;
use super::leftovers::{self, RUN_LABEL, RunLabels};
use super::network::Network;
use super::options::ContainerOptions;
use super::pull;
use super::shared_daemon::{INSTANCE_LABEL, SharedDaemon};
use super::workload::Workload;
use crate::backend::Backend;
use crate::ending::Ending;
use crate::notice::Tell;
use crate::spec::Spec;

/// A run on its folder's network. The caller registers one of its free addresses with the daemon, and then runs it.
pub struct Tenant {
    options: ContainerOptions,
    network: Network,
    /// The name of the daemon's container.
    daemon: String,
    own_image: String,
    labels: RunLabels,
    signals: Signals,
    connection: Connection,
}

/// What the daemon knows the container by, and what the container must trust.
pub struct Registration {
    pub address: Ipv4Addr,
    pub authority_pem: String,
}

impl Tenant {
    /// Makes sure of the folder's network and of the image.
    pub fn prepare(daemon: &SharedDaemon, folder: &Folder, options: ContainerOptions, tell: Tell<'_>) -> Result<Self> {
        let connection = Connection::open(&daemon.endpoint)?;
        let (network, own_image, signals) = connection.block_on(async |engine| {
            let network = daemon.network_of(engine, folder.as_str()).await?;
            pull::ensure(engine, &options.image, options.find_login, tell).await?;
            let signals = Signals::watch()?;
            let _ = leftovers::sweep(engine).await;
            Ok((network, daemon.image(engine).await?, signals))
        })?;
        let mut labels = RunLabels::new();
        labels.extra.insert(INSTANCE_LABEL.into(), daemon.name().into());
        Ok(Self {
            options,
            network,
            daemon: daemon.name().into(),
            own_image,
            labels,
            signals,
            connection,
        })
    }

    pub fn run_id(&self) -> &str {
        &self.labels.id
    }

    /// The addresses that the container could have, unless another is registered there.
    pub fn free_addresses(&self) -> Vec<Ipv4Addr> {
        self.network.free_addresses()
    }

    /// Whether the run with that id, which may be another process's, still has a container.
    pub fn has_container_of(&self, run_id: &str) -> Result<bool> {
        let filters = labelled(&format!("{RUN_LABEL}={run_id}"));
        let options = ListContainersOptions {
            all: true,
            filters,
            ..Default::default()
        };
        let found = self
            .connection
            .block_on(async |engine| engine.list_containers(Some(options)).await.plainly())?;
        Ok(!found.is_empty())
    }

    /// Removes all that the run made.
    pub fn clean_up(&self) -> Result<()> {
        self.connection
            .block_on(async |engine| leftovers::remove_run(engine, &self.labels.id).await)
    }
}

impl Backend<&Registration> for &mut Tenant {
    fn run(self, spec: &Spec, registration: &Registration) -> Result<Ending> {
        let workload = Workload::new(spec, &self.options)?;
        let status = self.connection.block_on(async |engine| {
            workload.announce(engine, &self.labels)?;
            let container = workload
                .create(engine, &self.labels, &self.network, registration.address)
                .await?;
            let (proof, installed) = tokio::join!(
                gateway::prove_closed(engine, &self.daemon, &self.network),
                workload.install_roots(engine, &container, &registration.authority_pem),
            );
            proof.and(installed)?;
            let escort = Escort {
                engine,
                workload: &workload,
                labels: &self.labels,
                own_image: &self.own_image,
                container: &container,
                address: registration.address,
            };
            escort.run(&mut self.signals).await
        });
        self.connection
            .block_on(async |engine| workload.finish(engine, &self.labels, &self.own_image).await)?;
        Ok(Ending::Exited(status?))
    }
}
