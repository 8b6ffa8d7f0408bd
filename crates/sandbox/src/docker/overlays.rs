//! Holds a container's writes in layers, which the engine mounts as volumes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bollard::models::{
    ContainerCreateBody, HostConfig, Mount, MountType, MountVolumeOptions, MountVolumeOptionsDriverConfig,
};

use super::engine::{self, Engine, pairs, texts};
use super::image;
use super::leftovers::{self, RunLabels};
use super::options::SidecarOptions;
use super::volumes::Volumes;
use crate::changes::{Held, Layer, Listed};
use crate::notice::Tell;
use crate::spec::Holding;

/// The first argument that makes this executable give a folder's content to that folder's owner. The second is the folder.
pub(crate) const RECLAIMER_ARGUMENT: &str = "--as-sandbox-reclaimer";
const RECLAIMED: &str = "/held";
pub(super) const ADVICE: &str = "to hold changes back, the engine must run on this machine, with Linux 5.11 or later, \
    and the data folder must be on a local disk";

/// Refuses the shares through which a write would get round the layers.
pub(super) fn check(volumes: &Volumes, holding: Holding) -> Result<()> {
    let flag = match holding {
        Holding::Nothing => return Ok(()),
        Holding::WhatWouldRun => "--protect",
        Holding::Everything => "--review",
    };
    ensure!(cfg!(target_os = "linux"), "{flag} needs Linux: {ADVICE}");
    let writable = volumes.writable_shares();
    for (number, (source, _)) in writable.iter().enumerate() {
        let shown = source.display();
        ensure!(
            source.is_dir(),
            "{flag} cannot hold writes to -v {shown}, which is no folder of this machine; share its folder, or add :ro"
        );
        let mut others = writable.iter().enumerate().filter(|(other, _)| *other != number);
        ensure!(
            !others.any(|(_, (other, _))| source.starts_with(other)),
            "{flag} cannot hold writes to -v {shown}, since another -v shares it too; leave one out, or add :ro"
        );
    }
    Ok(())
}

/// Takes the writable shares out of `volumes`, and returns the mounts that stand in for them.
pub(super) fn mounts(volumes: &mut Volumes, layers: &BTreeMap<PathBuf, Layer>) -> Result<Vec<Mount>> {
    let mut mounts = Vec::new();
    for (source, target) in volumes.writable_shares().into_iter().filter(|_| !layers.is_empty()) {
        let layer = layers
            .get(&source)
            .with_context(|| format!("cannot hold writes to {}", source.display()))?;
        // The project's path may have the commas and colons that part the options.
        let lower = Path::new(&layer.upper).with_file_name("lower");
        std::os::unix::fs::symlink(&source, &lower)?;
        ensure!(
            lower.to_str().is_some_and(|path| !path.contains([',', ':', '\\'])),
            "the engine cannot use the data folder's path; give a --data-dir with no comma or colon in it"
        );
        let options = format!(
            "lowerdir={},upperdir={},workdir={},userxattr",
            lower.display(),
            layer.upper.display(),
            layer.work.display()
        );
        volumes.unbind(&source);
        mounts.push(Mount {
            typ: Some(MountType::VOLUME),
            target: Some(target.to_string_lossy().into_owned()),
            volume_options: Some(MountVolumeOptions {
                no_copy: Some(true),
                driver_config: Some(MountVolumeOptionsDriverConfig {
                    name: Some("local".into()),
                    options: pairs([("type", "overlay"), ("device", "overlay"), ("o", &options)]),
                }),
                ..Default::default()
            }),
            ..Default::default()
        });
    }
    Ok(mounts)
}

impl Listed {
    /// Gives its changes, unless it is still running. If it crashed, the container that it left is ended first.
    pub fn open(&self, options: &dyn Fn() -> SidecarOptions, tell: Tell<'_>) -> Result<Option<Held>> {
        self.open_with(|endpoint, run_id, run| {
            engine::with(endpoint, async |engine| {
                leftovers::remove_run(engine, run_id).await?;
                // The image of the crackbox that crashed may be gone.
                let own_image = image::for_sidecar(engine, &options(), tell).await?;
                reclaim(engine, &own_image, run).await
            })
        })
    }
}

/// The engine and the command leave files in the layers that are root's, or another user's. A short-lived container makes them ours.
pub(super) async fn reclaim(engine: &Engine, own_image: &str, run: &Path) -> Result<()> {
    if rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let labels = RunLabels::new();
    let body = ContainerCreateBody {
        image: Some(own_image.into()),
        cmd: texts([RECLAIMER_ARGUMENT, RECLAIMED]),
        user: Some("0:0".into()),
        labels: Some(labels.all()),
        host_config: Some(HostConfig {
            network_mode: Some("none".into()),
            readonly_rootfs: Some(true),
            cap_drop: texts(["ALL"]),
            cap_add: texts(["CHOWN", "DAC_OVERRIDE"]),
            security_opt: texts(["no-new-privileges", "label=disable"]),
            mounts: Some(vec![Mount {
                typ: Some(MountType::BIND),
                source: Some(run.to_string_lossy().into_owned()),
                target: Some(RECLAIMED.into()),
                ..Default::default()
            }]),
            ..Default::default()
        }),
        ..Default::default()
    };
    let done = engine.run_to_its_end(&labels.name("reclaimer"), body).await;
    done.with_context(|| format!("cannot take over the files in {}", run.display()))
}

/// The whole job of that container.
pub(crate) fn give_to_owner(folder: &Path) -> Result<()> {
    use std::os::unix::fs::MetadataExt;
    let owner = folder.metadata()?;
    let mut give = |path: &Path, _: &_| std::os::unix::fs::lchown(path, Some(owner.uid()), Some(owner.gid())).is_ok();
    ensure!(crate::tree::walk(folder, &mut give), "cannot change an owner");
    Ok(())
}
