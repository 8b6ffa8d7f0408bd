//! The container that runs the command.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use bollard::models::{ContainerCreateBody, HostConfig, Mount, NetworkingConfig};
use bollard::query_parameters::UploadToContainerOptions;

use super::attach::{self, Signals};
use super::covers::Covers;
use super::engine::{Engine, Plainly, texts};
use super::image;
use super::leftovers::{self, RunLabels};
#[cfg(target_os = "linux")]
use super::mender::ContainerMender;
use super::network::{Network, PROXY_PORT, endpoint_at};
use super::options::ContainerOptions;
use super::overlays;
use super::podman;
use super::relay;
use super::users;
use super::volumes::Volumes;
use crate::environment::Environment;
use crate::oversight::{Means, Oversight};
use crate::publish::HostPorts;
use crate::spec::Spec;
use crate::trust::{self, BUNDLE_PATH, JAVA_STORE_PATH, OWN_FOLDER};
use crate::view::Prepared;
#[cfg(target_os = "linux")]
use crate::watch::Watcher;

/// Where `update-ca-certificates` finds it, if the command rebuilds the system's bundle.
const LOCAL_ROOT: &str = "/usr/local/share/ca-certificates/crackbox.crt";

/// ssh reads it for any user. The image may have a list of its own in the file without the 2.
const KNOWN_HOSTS: &str = "/etc/ssh/ssh_known_hosts2";
const AGENT_SOCKET: &str = "/run/crackbox/ssh-agent";

/// Chromium and Chrome read these for any user, whose home folder we do not know.
const BROWSER_POLICIES: [&str; 2] = [
    "/etc/chromium/policies/managed/crackbox.json",
    "/etc/opt/chrome/policies/managed/crackbox.json",
];

pub(super) struct Workload<'a> {
    pub(super) spec: &'a Spec,
    pub(super) ports: HostPorts,
    pub(super) options: &'a ContainerOptions,
    volumes: Volumes,
    prepared: Prepared,
    covers: Covers,
    oversight: Oversight,
    /// The mounts of the shares whose writes are held.
    overlays: Vec<Mount>,
}

impl<'a> Workload<'a> {
    pub(super) fn new(spec: &'a Spec, options: &'a ContainerOptions) -> Result<Self> {
        let has_keyboard = std::io::IsTerminal::is_terminal(&std::io::stdin());
        ensure!(
            has_keyboard || !(options.tty && options.interactive),
            "standard input is not a terminal; leave out -t"
        );

        let (mut volumes, mut prepared) = Volumes::new(&options.volumes, spec)?;
        overlays::check(&volumes, spec.holding)?;
        prepared.make_ready(spec)?;
        prepared.notices().into_iter().for_each(spec.tell);
        let oversight = Oversight::begin(spec, &mut prepared, Means::OnlyLayers)?;
        let overlays = overlays::mounts(&mut volumes, &oversight.layers)?;
        Ok(Self {
            spec,
            ports: relay::bind(spec, options)?,
            options,
            covers: Covers::new(&prepared.view, &volumes)?,
            volumes,
            prepared,
            oversight,
            overlays,
        })
    }

    /// To be called before the container is made, so that it can be found and ended after a crash.
    pub(super) fn announce(&self, engine: &Engine, labels: &RunLabels) -> Result<()> {
        if self.overlays.is_empty() {
            return Ok(());
        }
        self.spec.hold.set_container(&engine.endpoint, Some(&labels.id))
    }

    /// To be called when the command has ended.
    pub(super) async fn finish(&self, engine: &Engine, labels: &RunLabels, own_image: &str) -> Result<()> {
        self.oversight.finish(self.spec.tell);
        if self.overlays.is_empty() {
            return Ok(());
        }
        leftovers::remove_run(engine, &labels.id).await?;
        overlays::reclaim(engine, own_image, &self.spec.hold.folder()?).await?;
        self.spec.hold.set_container(&engine.endpoint, None)
    }

    /// Starts the container that `create` made, and keeps its view true until it ends. `own_image` is one of this crackbox.
    #[cfg(target_os = "linux")]
    pub(super) async fn run(
        &self,
        engine: &Engine,
        container: &str,
        labels: &RunLabels,
        own_image: &str,
        signals: &mut Signals,
    ) -> Result<u8> {
        let watcher = Watcher::new(self.prepared.view.clone(), None, self.spec.secrets.clone())?;
        let mender = ContainerMender {
            endpoint: engine.endpoint.clone(),
            container: container.into(),
            image: own_image.into(),
            labels: labels.clone(),
            volumes: self.volumes.clone(),
        };
        let mut watching = None;
        let start_watching = || {
            watching = Some(watcher.start(mender)?);
            Ok(())
        };
        let status = attach::run(engine, container, self.options, signals, start_watching).await;
        if let Some(watching) = watching {
            watching.finish(self.spec.tell)?;
        }
        status
    }

    /// The watch on files needs Linux.
    #[cfg(not(target_os = "linux"))]
    pub(super) async fn run(
        &self,
        engine: &Engine,
        container: &str,
        _: &RunLabels,
        _: &str,
        signals: &mut Signals,
    ) -> Result<u8> {
        attach::run(engine, container, self.options, signals, || Ok(())).await
    }

    pub(super) async fn create(
        &self,
        engine: &Engine,
        labels: &RunLabels,
        network: &Network,
        address: Ipv4Addr,
    ) -> Result<String> {
        let options = self.options;
        let mut environment = Environment::default();
        let mut binds = self.volumes.binds.clone();
        if let Some(socket) = &self.spec.ssh.agent_socket {
            binds.push(format!("{}:{AGENT_SOCKET}:ro", socket.display()));
            environment.set("SSH_AUTH_SOCK", AGENT_SOCKET);
        }
        environment.complete(self.spec, SocketAddr::from((network.sidecar(), PROXY_PORT)));
        let seen_at = |path: &Path| {
            self.volumes
                .sightings(path)
                .into_iter()
                .map(|sighting| sighting.target)
                .collect()
        };
        environment.add_git_settings(self.prepared.git_settings(seen_at));
        let variables = environment
            .variables
            .iter()
            .map(|(name, value)| format!("{}={}", name.display(), value.display()));
        let command: Vec<_> = self
            .spec
            .masked_command()
            .iter()
            .map(|word| word.to_string_lossy().into_owned())
            .collect();
        let endpoints = [(network.name.clone(), endpoint_at(address))];
        let mut body = ContainerCreateBody {
            image: Some(options.image.clone()),
            cmd: Some(command).filter(|command| !command.is_empty()),
            entrypoint: options.entrypoint.clone().map(|program| vec![program]),
            env: Some(variables.collect()),
            user: users::of_command(engine, options).await?,
            working_dir: options.workdir.clone(),
            tty: Some(options.tty),
            open_stdin: Some(options.interactive),
            stdin_once: Some(options.interactive),
            attach_stdin: Some(options.interactive),
            labels: Some(labels.all()),
            volumes: Some(self.volumes.anonymous.clone()),
            networking_config: Some(NetworkingConfig {
                endpoints_config: Some(endpoints.into()),
            }),
            host_config: Some(HostConfig {
                network_mode: Some(network.name.clone()),
                dns: Some(vec![network.sidecar().to_string()]),
                dns_search: texts(["."]),
                cap_drop: texts(["NET_RAW", "NET_ADMIN"]),
                security_opt: texts(["no-new-privileges"]),
                // As PID 1, a command with no handler would ignore Ctrl-C.
                init: Some(true),
                binds: Some(binds),
                mounts: Some([&self.overlays[..], &self.covers.mounts].concat()),
                memory: self.spec.limits.memory.map(u64::cast_signed),
                pids_limit: super::limiting::pids_limit(&self.spec.limits),
                nano_cpus: options.nano_cpus,
                runtime: options.runtime.clone(),
                ..Default::default()
            }),
            ..Default::default()
        };
        if engine.is_podman {
            podman::adapt(engine, labels, body.host_config.get_or_insert_default()).await?;
        }
        engine
            .create(&labels.name("user"), body)
            .await
            .context("cannot make the container")
    }

    /// The roots are copied in and not mounted, since the engine may be on another machine.
    pub(super) async fn install_roots(&self, engine: &Engine, id: &str, authority_pem: &str) -> Result<()> {
        // A copy into a volume would land on the host.
        let is_free = |path: &&str| {
            !self
                .volumes
                .targets
                .iter()
                .any(|target| Path::new(path).starts_with(target))
        };
        ensure!(
            is_free(&BUNDLE_PATH),
            "a volume covers {BUNDLE_PATH}; mount it further down"
        );
        let bundle = self.spec.roots.bundle(authority_pem);
        let own_roots = self.spec.roots.beyond_the_systems(authority_pem);
        let encoded = Vec::from_iter(
            trust::certificates(&own_roots)
                .iter()
                .map(|der| BASE64_STANDARD.encode(der)),
        );
        let browser_policy = serde_json::json!({"CACertificates": encoded}).to_string();
        let java = trust::java_store(&bundle);
        let nss = trust::nss_database(&own_roots)?;
        let nss_path = format!("/root/{}/{}", trust::NSS_FOLDER, trust::NSS_FILE);
        let mut files = Vec::new();
        files.extend(
            self.spec
                .roots
                .system_paths
                .iter()
                .map(|path| (*path, bundle.as_bytes())),
        );
        files.extend(BROWSER_POLICIES.map(|path| (path, browser_policy.as_bytes())));
        files.push((BUNDLE_PATH, bundle.as_bytes()));
        files.push((LOCAL_ROOT, authority_pem.as_bytes()));
        files.push((JAVA_STORE_PATH, &java));
        files.push((&nss_path, &nss));
        if !self.spec.ssh.known_hosts.is_empty() {
            files.push((KNOWN_HOSTS, self.spec.ssh.known_hosts.as_bytes()));
        }
        let mut archive = tar::Builder::new(Vec::new());
        for (path, content) in files.into_iter().filter(|(path, _)| is_free(path)) {
            image::append(&mut archive, path, 0o644, content)?;
        }
        for (name, content) in &self.prepared.git_files() {
            image::append(&mut archive, &format!("{OWN_FOLDER}/{name}"), 0o644, content)?;
        }
        let options = UploadToContainerOptions {
            path: "/".into(),
            ..Default::default()
        };
        let copied = engine
            .upload_to_container(id, Some(options), bollard::body_full(archive.into_inner()?.into()))
            .await;
        // This is the first time that the engine mounts the volumes.
        let advice = if self.overlays.is_empty() {
            String::new()
        } else {
            format!("; {}", overlays::ADVICE)
        };
        copied
            .plainly()
            .with_context(|| format!("cannot copy the certificates into the container{advice}"))
    }
}
