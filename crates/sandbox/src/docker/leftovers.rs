//! Labels all that a run makes, and removes it: at the run's end, or later if it was killed.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use bollard::models::{ContainerSummary, ContainerSummaryStateEnum as State};
use bollard::query_parameters::{ListContainersOptions, ListNetworksOptions, ListVolumesOptions, RemoveVolumeOptions};
use futures_util::future::try_join_all;

use super::engine::{Engine, Plainly, labelled, status};

pub(super) const RUN_LABEL: &str = "crackbox.run";
const OWNER_LABEL: &str = "crackbox.owner";
const STARTED_LABEL: &str = "crackbox.started";
/// A run whose process we cannot see counts as abandoned once it is this old and has no sidecar running.
pub const ABANDONED_AFTER: Duration = Duration::from_secs(600);
/// How often we look at a container that the engine, or another run, is already removing.
const REMOVAL_POLLS: u32 = 600;
const REMOVAL_POLL: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(super) struct RunLabels {
    pub(super) id: String,
    pub(super) extra: HashMap<String, String>,
}

impl RunLabels {
    pub(super) fn new() -> Self {
        Self {
            id: hex::encode(rand::random::<[u8; 6]>()),
            extra: HashMap::new(),
        }
    }

    pub(super) fn name(&self, role: &str) -> String {
        format!("crackbox-{role}-{}", self.id)
    }

    pub(super) fn all(&self) -> HashMap<String, String> {
        let mut labels = self.extra.clone();
        labels.insert(RUN_LABEL.into(), self.id.clone());
        labels.insert(OWNER_LABEL.into(), this_process().unwrap_or_default());
        labels.insert(STARTED_LABEL.into(), now().as_secs().to_string());
        labels
    }
}

pub(super) async fn remove_run(engine: &Engine, id: &str) -> Result<()> {
    let filters = labelled(&format!("{RUN_LABEL}={id}"));
    for _ in 0..REMOVAL_POLLS {
        let options = ListContainersOptions {
            all: true,
            filters: filters.clone(),
            ..Default::default()
        };
        let containers = engine.list_containers(Some(options)).await.plainly()?;
        if containers.is_empty() {
            break;
        }
        // Podman keeps the command's container for as long as another shares its network or its processes.
        let command = format!("/crackbox-user-{id}");
        let is_command = |container: &&ContainerSummary| container.names.iter().flatten().any(|name| *name == command);
        let (last, first): (Vec<_>, Vec<_>) = containers.iter().partition(is_command);
        for group in [first, last] {
            let ids = group.iter().filter_map(|container| container.id.as_ref());
            try_join_all(ids.map(|id| engine.remove_container(id))).await?;
        }
        if containers
            .iter()
            .any(|container| container.state == Some(State::REMOVING))
        {
            tokio::time::sleep(REMOVAL_POLL).await;
        }
    }
    if engine.is_podman {
        remove_volumes(engine, id).await?;
    }
    for network in engine
        .list_networks(Some(ListNetworksOptions { filters }))
        .await
        .plainly()?
    {
        match engine.remove_network(&network.id.unwrap_or_default()).await {
            Err(error) if status(&error) == Some(404) => {}
            removed => removed.plainly().context("cannot remove a network")?,
        }
    }
    Ok(())
}

/// Only on Podman does a run have volumes that outlast its containers.
async fn remove_volumes(engine: &Engine, id: &str) -> Result<()> {
    let filters = labelled(&format!("{RUN_LABEL}={id}"));
    let listing = engine
        .list_volumes(Some(ListVolumesOptions { filters }))
        .await
        .plainly()?;
    let volumes = listing.volumes.unwrap_or_default();
    // The user's own volumes must not depend on the engine's reading of a filter.
    for volume in volumes.iter().filter(|volume| volume.name.ends_with(id)) {
        match engine.remove_volume(&volume.name, None::<RemoveVolumeOptions>).await {
            Err(error) if status(&error) == Some(404) => {}
            removed => removed.plainly().context("cannot remove a volume")?,
        }
    }
    Ok(())
}

/// Removes abandoned runs, and counts them.
pub(super) async fn sweep(engine: &Engine) -> Result<usize> {
    let networks = engine
        .list_networks(Some(ListNetworksOptions {
            filters: labelled(RUN_LABEL),
        }))
        .await
        .plainly()?;
    let options = ListContainersOptions {
        all: true,
        filters: labelled(RUN_LABEL),
        ..Default::default()
    };
    let containers = engine.list_containers(Some(options)).await.plainly()?;
    let of_networks = networks.iter().flat_map(|network| &network.labels);
    let of_containers = containers.iter().flat_map(|container| &container.labels);
    let mut runs = BTreeMap::new();
    for labels in of_networks.chain(of_containers) {
        if let Some(id) = labels.get(RUN_LABEL) {
            runs.insert(id, labels);
        }
    }
    runs.retain(|id, labels| is_abandoned(id, labels, &containers));
    try_join_all(runs.keys().map(|id| remove_run(engine, id))).await?;
    Ok(runs.len())
}

fn is_abandoned(id: &str, labels: &HashMap<String, String>, containers: &[ContainerSummary]) -> bool {
    if let Some(is_alive) = labels.get(OWNER_LABEL).and_then(|owner| is_alive(owner)) {
        return !is_alive;
    }
    let Some(started) = labels.get(STARTED_LABEL).and_then(|seconds| seconds.parse().ok()) else {
        return false;
    };
    let age = now().saturating_sub(Duration::from_secs(started));
    let sidecar = format!("/crackbox-proxy-{id}");
    let running = containers
        .iter()
        .filter(|container| container.state == Some(State::RUNNING));
    let has_sidecar = running
        .flat_map(|container| &container.names)
        .any(|names| names.contains(&sidecar));
    age > ABANDONED_AFTER && !has_sidecar
}

/// Names this process so that no other, on any machine and at any time, has the same name.
fn this_process() -> Option<String> {
    let pid = std::process::id().to_string();
    Some(format!("{} {pid} {}", pid_space()?, start_time(&pid)?))
}

/// `None` for a process on another machine or in another PID namespace.
fn is_alive(owner: &str) -> Option<bool> {
    let (pid, start) = owner.strip_prefix(&pid_space()?)?.trim().split_once(' ')?;
    if let Some(actual) = start_time(pid) {
        return Some(actual == start);
    }
    // `/proc` may hide other users' processes.
    let number = pid.parse().ok().filter(|number| *number > 0)?;
    let pid = rustix::process::Pid::from_raw(number)?;
    Some(rustix::process::test_kill_process(pid) == Err(rustix::io::Errno::PERM))
}

/// The boot and the namespace within which a process's number means something.
fn pid_space() -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let namespace = fs::read_link("/proc/self/ns/pid").ok()?;
    Some(format!("{}/{}", boot.trim(), namespace.display()))
}

/// Tells a process from a later one with its number. A zombie has none.
fn start_time(pid: &str) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", pid.parse::<u32>().ok()?)).ok()?;
    let (_, after_name) = stat.rsplit_once(')')?;
    let mut fields = after_name.split_whitespace();
    if fields.next()? == "Z" {
        return None;
    }
    fields.nth(18).map(Into::into)
}

fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
