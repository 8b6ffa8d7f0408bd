//! One proxy in a container for a whole instance, with a leg on an internal network for each of its folders.
//!
//! The instance's folder is mounted in it, so it shares the store with the CLI, and its admin API is a socket there.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bollard::models::{
    ContainerCreateBody, ContainerInspectResponse, HostConfigLogConfig, Mount, MountType, RestartPolicy,
    RestartPolicyNameEnum,
};
use bollard::query_parameters::{ListContainersOptions, ListNetworksOptions, LogsOptions};
use futures_util::TryStreamExt;
use ipnet::Ipv4Net;

use super::engine::{self, Engine, Plainly, labelled, pairs, status};
use super::network::Network;
use super::options::SidecarOptions;
use super::{image, sidecar, users};
use crate::digest::short_hash;
use crate::endpoint::Endpoint;
use crate::notice::Tell;

pub(super) const INSTANCE_LABEL: &str = "crackbox.instance";
const POOL_LABEL: &str = "crackbox.pool";
/// A hash of all that the container was made from, which tells when it must be made again.
const RECIPE_LABEL: &str = "crackbox.recipe";
const DEFAULT_POOL: &str = "198.18.0.0/17";
/// Room for 124 sandboxes of one folder at once.
const PREFIX_LEN: u8 = 25;
const ARGUMENTS: &str = "serve --data-dir /data --policy /data/daemon.toml --admin /data/admin.sock --listen :3128 \
                         --dns-listen :53 --dns-answer auto --transparent :80 --transparent :443";
const START_TIMEOUT: Duration = Duration::from_secs(120);
const START_POLL: Duration = Duration::from_millis(20);

pub struct SharedDaemon {
    pub(super) endpoint: Endpoint,
    data_folder: PathBuf,
    /// The container's name. Its hash tells apart instances of one name in different places.
    name: String,
}

impl SharedDaemon {
    /// The file in the instance's folder that the daemon reads its policy from.
    pub const POLICY_FILE: &str = "daemon.toml";

    /// The daemon of the instance in `data_folder`, a path without links.
    pub fn of(data_folder: &Path, endpoint: Endpoint) -> Self {
        let folder_name = data_folder.file_name().unwrap_or_default().to_string_lossy();
        let instance = slug(folder_name.trim_start_matches("arizuko_"));
        let name = format!("crackbox-{instance}-{}", short_hash(&data_folder.to_string_lossy()));
        Self {
            endpoint,
            data_folder: data_folder.into(),
            name,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Starts the daemon, or makes it again if its image, its network or its policy has changed.
    ///
    /// `write_policy` is given the range of the folders' networks, and returns a text that changes with the policy.
    pub fn up(
        &self,
        options: &SidecarOptions,
        write_policy: impl FnOnce(Ipv4Net) -> Result<String>,
        is_ready: impl AsyncFn() -> bool,
        tell: Tell<'_>,
    ) -> Result<()> {
        let pool = options.subnet.unwrap_or(DEFAULT_POOL.parse()?);
        let egress = &options.egress_network;
        let _lock = self.lock()?;
        let policy = write_policy(pool)?;
        engine::with(&self.endpoint, async |engine| {
            let image = image::for_sidecar(engine, options, tell).await?;
            sidecar::host_address(engine, egress).await?;
            let image_id = engine.inspect_image(&image).await.plainly()?.id.unwrap_or_default();
            let recipe = short_hash(&format!("{image_id} {egress} {policy}"));
            let running = self.running(engine).await?;
            let is_current = running.is_some_and(|found| label(&found, RECIPE_LABEL) == Some(&recipe));
            if !is_current {
                self.remove_daemon(engine).await?;
                let mut container = self.container(&image, egress, pool, &recipe);
                let owner = self.data_folder.metadata()?;
                container.user = Some(users::inside(engine, owner.uid(), owner.gid()).await?);
                engine.create(&self.name, container).await?;
            }
            for network in self.networks(engine).await? {
                self.join(engine, &network).await?;
            }
            engine.start_container(&self.name, None).await.plainly()?;
            self.wait_until_ready(engine, is_ready).await
        })
    }

    /// Removes the daemon, its sandboxes and their networks. `forget` is given those networks before they are free.
    pub fn down(&self, forget: impl FnOnce(&[Ipv4Net]) -> Result<()>) -> Result<()> {
        let _lock = self.lock()?;
        engine::with(&self.endpoint, async |engine| {
            self.remove_daemon(engine).await?;
            let options = ListContainersOptions {
                all: true,
                filters: self.filter(),
                ..Default::default()
            };
            for container in engine.list_containers(Some(options)).await.plainly()? {
                engine.remove_container(&container.id.unwrap_or_default()).await?;
            }
            let networks = self.networks(engine).await?;
            let subnets: Vec<_> = networks.iter().map(|network| network.subnet).collect();
            forget(&subnets)?;
            for network in networks {
                engine.remove_network(&network.name).await.plainly()?;
            }
            Ok(())
        })
    }

    /// The network of a folder's sandboxes, which is made at first use.
    pub(super) async fn network_of(&self, engine: &Engine, folder: &str) -> Result<Network> {
        let _lock = self.lock()?;
        let daemon = self.running(engine).await?;
        let daemon = daemon.context("the instance's daemon is not running; run `arizuko sandbox INSTANCE up`")?;
        let name = format!("{}-{}-{}", self.name, slug(folder), short_hash(folder));
        let network = match self
            .networks(engine)
            .await?
            .into_iter()
            .find(|network| network.name == name)
        {
            Some(network) => network,
            None => {
                let pool = label(&daemon, POOL_LABEL).context("the daemon's container has lost its labels")?;
                let labels = HashMap::from([(INSTANCE_LABEL.into(), self.name.clone())]);
                Network::create(engine, &name, pool.parse()?, PREFIX_LEN, labels).await?
            }
        };
        self.join(engine, &network).await?;
        Ok(network)
    }

    /// The image that the daemon runs from, which is one of crackbox.
    pub(super) async fn image(&self, engine: &Engine) -> Result<String> {
        Ok(engine
            .inspect_container(&self.name, None)
            .await
            .plainly()?
            .image
            .unwrap_or_default())
    }

    /// Engines allow two networks of one name, so those that make them take turns.
    fn lock(&self) -> Result<File> {
        let folder = File::open(&self.data_folder)?;
        folder.lock()?;
        Ok(folder)
    }

    fn container(&self, image: &str, egress: &str, pool: Ipv4Net, recipe: &str) -> ContainerCreateBody {
        let mut body = sidecar::hardened(image, egress, "127.0.0.1:3128");
        body.cmd = Some(ARGUMENTS.split_whitespace().map(Into::into).collect());
        body.labels = pairs([
            (INSTANCE_LABEL, &self.name),
            (POOL_LABEL, &pool.to_string()),
            (RECIPE_LABEL, recipe),
        ]);
        let host = body.host_config.get_or_insert_default();
        host.mounts = Some(vec![Mount {
            typ: Some(MountType::BIND),
            source: Some(self.data_folder.to_string_lossy().into_owned()),
            target: Some("/data".into()),
            ..Default::default()
        }]);
        host.restart_policy = Some(RestartPolicy {
            name: Some(RestartPolicyNameEnum::UNLESS_STOPPED),
            ..Default::default()
        });
        host.log_config = Some(HostConfigLogConfig {
            typ: Some("json-file".into()),
            config: pairs([("max-size", "32m"), ("max-file", "4")]),
        });
        body
    }

    async fn running(&self, engine: &Engine) -> Result<Option<ContainerInspectResponse>> {
        let found = match engine.inspect_container(&self.name, None).await {
            Err(error) if status(&error) == Some(404) => return Ok(None),
            found => found.plainly()?,
        };
        let state = found.state.as_ref();
        let is_running = state.is_some_and(|state| state.running == Some(true) && state.restarting != Some(true));
        Ok(is_running.then_some(found))
    }

    /// It is stopped first, so that it drains and writes its audit.
    async fn remove_daemon(&self, engine: &Engine) -> Result<()> {
        let _ = engine.stop_container(&self.name, None).await;
        engine.remove_container(&self.name).await
    }

    async fn wait_until_ready(&self, engine: &Engine, is_ready: impl AsyncFn() -> bool) -> Result<()> {
        let start = Instant::now();
        while !is_ready().await {
            if start.elapsed() > START_TIMEOUT || self.running(engine).await?.is_none() {
                let options = LogsOptions {
                    stderr: true,
                    tail: "1".into(),
                    ..Default::default()
                };
                let pieces: Vec<_> = engine
                    .logs(&self.name, Some(options))
                    .try_collect()
                    .await
                    .unwrap_or_default();
                let last_words: String = pieces.iter().map(ToString::to_string).collect();
                self.remove_daemon(engine).await?;
                bail!("the daemon did not start: {}", last_words.trim());
            }
            tokio::time::sleep(START_POLL).await;
        }
        Ok(())
    }

    async fn networks(&self, engine: &Engine) -> Result<Vec<Network>> {
        let found = engine
            .list_networks(Some(ListNetworksOptions { filters: self.filter() }))
            .await
            .plainly()?;
        let understood = found.into_iter().filter_map(|network| {
            let range = network.ipam?.config?.pop()?;
            Some(Network {
                name: network.name?,
                subnet: range.subnet?.parse().ok()?,
                warning: String::new(),
            })
        });
        Ok(understood.collect())
    }

    /// It always takes the same address, which running sandboxes have in their variables.
    async fn join(&self, engine: &Engine, network: &Network) -> Result<()> {
        let daemon = engine.inspect_container(&self.name, None).await.plainly()?;
        let joined = daemon
            .network_settings
            .and_then(|settings| settings.networks)
            .unwrap_or_default();
        if joined.contains_key(&network.name) {
            return Ok(());
        }
        network
            .connect_sidecar(engine, &self.name)
            .await
            .with_context(|| format!("cannot join {}", network.name))
    }

    fn filter(&self) -> Option<HashMap<String, Vec<String>>> {
        labelled(&format!("{INSTANCE_LABEL}={}", self.name))
    }
}

fn label<'a>(container: &'a ContainerInspectResponse, name: &str) -> Option<&'a String> {
    container.config.as_ref()?.labels.as_ref()?.get(name)
}

/// The start of a text, in the characters that a container's name may have.
fn slug(text: &str) -> String {
    text.chars()
        .take(32)
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
        .collect()
}
