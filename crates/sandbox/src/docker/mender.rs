//! Puts covers back in a container that is running.
//!
//! The engine cannot add a mount to one. So it is paused, and a short-lived container of crackbox's own image enters its
//! mount namespace. That one has no network and no secret, and runs nothing of the command's.

use std::path::Path;

use anyhow::{Result, ensure};
use bollard::models::{ContainerCreateBody, HostConfig, Mount, MountType};

use super::covers::private_folder;
use super::engine::{self, Engine, Plainly, texts};
use super::leftovers::RunLabels;
use super::volumes::Volumes;
use super::{podman, runtime};
use crate::endpoint::Endpoint;
use crate::watch::{Cover, MENDER_ARGUMENT, Mender};

const COVERS_PATH: &str = "/covers.json";

pub(super) struct ContainerMender {
    pub(super) endpoint: Endpoint,
    pub(super) container: String,
    /// An image of this crackbox.
    pub(super) image: String,
    pub(super) labels: RunLabels,
    pub(super) volumes: Volumes,
}

impl ContainerMender {
    /// A mount that is made beside gVisor's kernel succeeds, and the command does not see it.
    async fn check_runtime(&self, engine: &Engine) -> Result<()> {
        let name = match podman::socket(engine) {
            Some(socket) => podman::runtime(socket).await?,
            None => {
                let found = engine.inspect_container(&self.container, None).await.plainly()?;
                found.host_config.and_then(|config| config.runtime)
            }
        };
        let name = name.unwrap_or_default();
        ensure!(
            runtime::is_plain(&name),
            "the runtime {name} may have a kernel of its own"
        );
        Ok(())
    }

    async fn mend(&self, engine: &Engine, covers: &Path) -> Result<()> {
        let body = ContainerCreateBody {
            image: Some(self.image.clone()),
            cmd: texts([MENDER_ARGUMENT, COVERS_PATH]),
            user: Some("0:0".into()),
            labels: Some(self.labels.all()),
            host_config: Some(HostConfig {
                pid_mode: Some(format!("container:{}", self.container)),
                network_mode: Some("none".into()),
                readonly_rootfs: Some(true),
                cap_drop: texts(["ALL"]),
                cap_add: texts(["DAC_OVERRIDE", "SYS_ADMIN", "SYS_CHROOT", "SYS_PTRACE"]),
                security_opt: texts([
                    "no-new-privileges",
                    "seccomp=unconfined",
                    "apparmor=unconfined",
                    "label=disable",
                ]),
                mounts: Some(vec![Mount {
                    typ: Some(MountType::BIND),
                    source: Some(covers.to_string_lossy().into_owned()),
                    target: Some(COVERS_PATH.into()),
                    read_only: Some(true),
                    ..Default::default()
                }]),
                ..Default::default()
            }),
            ..Default::default()
        };
        engine.run_to_its_end(&self.labels.name("mender"), body).await
    }
}

impl Mender for ContainerMender {
    fn put_back(&mut self, covers: &[Cover]) -> Result<()> {
        let mut inside = Vec::new();
        for cover in covers {
            for sighting in self.volumes.sightings(cover.path.as_ref()) {
                inside.push(Cover {
                    path: sighting.target.into(),
                    mount: cover.mount.clone(),
                });
            }
        }
        engine::with(&self.endpoint, async |engine| {
            let mend_while_paused = async {
                // The command must not meet a process with these rights, nor read on meanwhile.
                engine.pause_container(&self.container).await.plainly()?;
                self.check_runtime(engine).await?;
                let folder = private_folder()?;
                let file = folder.path().join("covers.json");
                std::fs::write(&file, serde_json::to_vec(&inside)?)?;
                self.mend(engine, &file).await?;
                engine.unpause_container(&self.container).await.plainly()
            };
            match mend_while_paused.await {
                Err(error) if engine.is_running(&self.container).await => {
                    Err(error.context("a covered file was replaced on the host, and this engine cannot cover it again"))
                }
                _ => Ok(()),
            }
        })
    }

    /// The engine's own filter refuses new namespaces to a container without `SYS_ADMIN`.
    fn may_have_shed_mounts(&mut self) -> bool {
        false
    }

    fn end_run(&mut self) {
        let _ = engine::with(&self.endpoint, async |engine| {
            engine.remove_container(&self.container).await
        });
    }
}
