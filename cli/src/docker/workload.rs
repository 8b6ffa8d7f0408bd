//! The container that runs the command.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bollard::models::{ContainerCreateBody, HostConfig, NetworkingConfig};
use bollard::query_parameters::UploadToContainerOptions;
use crackbox_relay::tls::SYSTEM_BUNDLES;

use super::engine::{Engine, Plainly, texts};
use super::flags::ContainerFlags;
use super::image;
use super::litter::RunLabels;
use super::network::{Network, endpoint_at};
use super::sidecar_process::PROXY_PORT;
use super::volumes::Volumes;
use crate::guest::{self, BUNDLE_PATH, Environment, Launch};
use crate::policy::Plan;

/// Where `update-ca-certificates` finds it, if the command rebuilds the system's bundle.
const LOCAL_ROOT: &str = "/usr/local/share/ca-certificates/crackbox.crt";

pub(super) struct Workload<'a> {
    pub(super) flags: &'a ContainerFlags,
    volumes: Volumes,
}

impl<'a> Workload<'a> {
    pub(super) fn new(launch: &Launch, flags: &'a ContainerFlags) -> Result<Self> {
        let has_keyboard = std::io::IsTerminal::is_terminal(&std::io::stdin());
        ensure!(has_keyboard || !(flags.tty && flags.interactive), "standard input is not a terminal; leave out -t");
        launch.plan.check_reachable_from_container()?;
        Ok(Self { flags, volumes: Volumes::new(&flags.volume, launch)? })
    }

    pub(super) async fn create(
        &self,
        engine: &Engine,
        labels: &RunLabels,
        network: &Network,
        address: Ipv4Addr,
        launch: &Launch,
    ) -> Result<String> {
        let (flags, plan, mut environment) = (self.flags, &launch.plan, Environment::default());
        environment.wire(&guest::proxy_url(SocketAddr::from((network.sidecar(), PROXY_PORT))));
        environment.finish(&plan.confinement.env, &plan.profile);
        let variables =
            environment.variables.iter().map(|(name, value)| format!("{}={}", name.display(), value.display()));
        let command: Vec<_> = launch.command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
        let endpoints = [(network.name.clone(), endpoint_at(address))];
        let body = ContainerCreateBody {
            image: Some(flags.image().into()),
            cmd: Some(command).filter(|command| !command.is_empty()),
            entrypoint: flags.entrypoint.clone().map(|program| vec![program]),
            env: Some(variables.collect()),
            user: flags.run_as.clone(),
            working_dir: flags.workdir.clone(),
            tty: Some(flags.tty),
            open_stdin: Some(flags.interactive),
            stdin_once: Some(flags.interactive),
            attach_stdin: Some(flags.interactive),
            labels: Some(labels.all()),
            volumes: Some(self.volumes.anonymous.clone()),
            networking_config: Some(NetworkingConfig { endpoints_config: Some(endpoints.into()) }),
            host_config: Some(HostConfig {
                network_mode: Some(network.name.clone()),
                dns: Some(vec![network.sidecar().to_string()]),
                dns_search: texts(["."]),
                cap_drop: texts(["NET_RAW", "NET_ADMIN"]),
                security_opt: texts(["no-new-privileges"]),
                // As PID 1, a command with no handler would ignore Ctrl-C.
                init: Some(true),
                binds: Some(self.volumes.binds.clone()),
                mounts: Some(self.volumes.covers.clone()),
                memory: flags.memory,
                nano_cpus: flags.cpus,
                runtime: flags.runtime.clone(),
                ..Default::default()
            }),
            ..Default::default()
        };
        engine.create(&labels.name("user"), body).await.context("cannot make the container")
    }

    /// Copied in and not mounted, since the engine may be on another machine.
    pub(super) async fn install_roots(
        &self,
        engine: &Engine,
        id: &str,
        authority_pem: &str,
        plan: &Plan,
    ) -> Result<()> {
        // A copy into a volume would land on the host.
        let is_free = |path: &&str| !self.volumes.targets.iter().any(|target| Path::new(path).starts_with(target));
        ensure!(is_free(&BUNDLE_PATH), "a volume covers {BUNDLE_PATH}; mount it further down");
        let (bundle, mut archive) = (plan.bundle(authority_pem), tar::Builder::new(Vec::new()));
        for path in SYSTEM_BUNDLES.into_iter().chain([BUNDLE_PATH, LOCAL_ROOT]).filter(is_free) {
            image::append(
                &mut archive,
                path,
                0o644,
                if path == LOCAL_ROOT { authority_pem } else { &bundle }.as_bytes(),
            )?;
        }
        let options = UploadToContainerOptions { path: "/".into(), ..Default::default() };
        let copied =
            engine.upload_to_container(id, Some(options), bollard::body_full(archive.into_inner()?.into())).await;
        copied.plainly().context("cannot copy the certificates into the container")
    }
}
