//! Starts the proxy's container, carries lines to and from it, and stops it.

use std::pin::{Pin, pin};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bollard::container::{AttachContainerResults, LogOutput};
use bollard::models::{ContainerCreateBody, HealthConfig, HostConfig, HostConfigLogConfig, IpamConfig};
use bollard::query_parameters::AttachContainerOptions;
use futures_util::{Stream, StreamExt};
use ipnet::Ipv4Net;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::engine::{Engine, Plainly, pairs, texts};
use super::image::USER;
use super::leftovers::RunLabels;
use super::network::{Network, PROXY_PORT};
use super::sidecar_proxy::{Conversation, SidecarPlace, SidecarProxy};
use crate::notice::{Notice, Tell};

const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
const HEALTH_INTERVAL: Duration = Duration::from_secs(30);
const MAX_LINE: usize = 1 << 20;

pub(super) struct Sidecar<'a> {
    pub(super) authority_pem: String,
    engine: &'a Engine,
    pub(super) id: String,
    input: Pin<Box<dyn AsyncWrite + Send>>,
    output: Lines<'a>,
}

struct Lines<'a> {
    stream: Pin<Box<dyn Stream<Item = Result<LogOutput, bollard::errors::Error>> + Send>>,
    unfinished: Vec<u8>,
    tell: Tell<'a>,
}

impl<'a> Sidecar<'a> {
    pub(super) async fn start(
        engine: &'a Engine,
        labels: &RunLabels,
        image: &str,
        network: &Network,
        egress: &str,
        proxy: &impl SidecarProxy,
        tell: Tell<'a>,
    ) -> Result<Self> {
        let briefing = proxy.briefing(&SidecarPlace {
            run_id: labels.id.clone(),
            address: network.sidecar(),
            subnet: network.subnet,
            host_address: host_address(engine, egress).await?,
        })?;
        let id = engine
            .create(&labels.name("proxy"), container(labels, image, network, egress))
            .await?;
        network.connect_sidecar(engine, &id).await?;
        let streams = AttachContainerOptions {
            stream: true,
            stdin: true,
            stdout: true,
            stderr: true,
            ..Default::default()
        };
        let AttachContainerResults { output, mut input } =
            engine.attach_container(&id, Some(streams)).await.plainly()?;
        engine
            .start_container(&id, None)
            .await
            .plainly()
            .context("cannot start the sidecar")?;

        let mut output = Lines {
            stream: output,
            unfinished: Vec::new(),
            tell,
        };
        let greeting = async {
            input.write_all(&briefing).await.ok()?;
            serde_json::from_slice(&output.next().await?).ok()
        };
        let greeting = timeout(START_TIMEOUT, greeting).await.ok().flatten();
        let authority_pem =
            greeting.with_context(|| format!("the sidecar did not start; is {image} an image of this crackbox?"))?;
        Ok(Self {
            authority_pem,
            engine,
            id,
            input,
            output,
        })
    }

    /// Carries the conversation while `command` runs. Then stops the sidecar, and does `clean_up` meanwhile.
    pub(super) async fn attend<T>(
        mut self,
        conversation: Conversation,
        command: impl Future<Output = T>,
        clean_up: impl Future,
    ) -> T {
        let Conversation { mut hear, mut news } = conversation;
        let tell = self.output.tell;
        let mut listening = pin!(async {
            while let Some(lines) = self.output.next().await {
                hear(lines);
            }
        });
        let speaking = async {
            while let Some(line) = news.next().await {
                let _ = self.input.write_all(&line).await;
            }
            std::future::pending().await
        };
        let mut command = pin!(command);
        let outcome = tokio::select! {
            outcome = &mut command => Some(outcome),
            () = &mut listening => None,
            () = speaking => None,
        };
        let Some(outcome) = outcome else {
            let cause = cause_of_death(self.engine, &self.id).await;
            tell(Notice::Problem(format!(
                "the sidecar has died ({cause}), so the command has no network"
            )));
            return command.await;
        };
        let _ = self.input.shutdown().await;
        let stop = async {
            let _ = timeout(STOP_TIMEOUT, listening).await;
            self.engine.remove_container(&self.id).await
        };
        let _ = tokio::join!(stop, clean_up);
        outcome
    }
}

impl Lines<'_> {
    /// One or more whole lines of standard output. The sidecar's warnings are passed on.
    async fn next(&mut self) -> Option<Vec<u8>> {
        while self.unfinished.len() < MAX_LINE {
            match self.stream.next().await?.ok()? {
                LogOutput::StdOut { message } => self.unfinished.extend(&message),
                warnings => {
                    for line in warnings.to_string().lines() {
                        (self.tell)(Notice::Problem(format!(
                            "sidecar: {}",
                            line.trim_start_matches("crackbox: ")
                        )));
                    }
                }
            }
            if let Some(end) = memchr::memrchr(b'\n', &self.unfinished) {
                return Some(self.unfinished.drain(..=end).collect());
            }
        }
        None
    }
}

/// The host's address on the egress network, if it has one.
pub(super) async fn host_address(engine: &Engine, egress: &str) -> Result<Option<String>> {
    let network = engine
        .inspect_network(egress, None)
        .await
        .plainly()
        .context("--egress-network")?;
    if matches!(network.driver.as_deref(), Some("host" | "null")) {
        bail!("--egress-network {egress} cannot be joined beside another; name a bridge network");
    }
    let ranges = network.ipam.and_then(|ipam| ipam.config).unwrap_or_default();
    Ok(ranges.into_iter().find_map(gateway_of))
}

fn gateway_of(range: IpamConfig) -> Option<String> {
    if let Some(gateway) = range.gateway.filter(|address| !address.is_empty()) {
        return Some(gateway);
    }
    // Where the engine chose the gateway, it may not say so; it takes the first address.
    let subnet: Ipv4Net = range.subnet?.parse().ok()?;
    Some(subnet.hosts().next()?.to_string())
}

fn container(labels: &RunLabels, image: &str, network: &Network, egress: &str) -> ContainerCreateBody {
    ContainerCreateBody {
        cmd: texts(["sidecar"]),
        labels: Some(labels.all()),
        // Its input closes when we go, even by SIGKILL, and it then exits.
        open_stdin: Some(true),
        stdin_once: Some(true),
        attach_stdin: Some(true),
        ..hardened(image, egress, &format!("{}:{PROXY_PORT}", network.sidecar()))
    }
}

/// What every container of crackbox's own has. `proxy` is where its health is checked.
pub(super) fn hardened(image: &str, egress: &str, proxy: &str) -> ContainerCreateBody {
    ContainerCreateBody {
        image: Some(image.into()),
        user: Some(format!("{USER}:{USER}")),
        healthcheck: Some(HealthConfig {
            test: texts(["CMD", "crackbox", "health", proxy]),
            interval: Some(HEALTH_INTERVAL.as_nanos() as i64),
            ..Default::default()
        }),
        host_config: Some(HostConfig {
            network_mode: Some(egress.into()),
            readonly_rootfs: Some(true),
            cap_drop: texts(["ALL"]),
            security_opt: texts(["no-new-privileges"]),
            sysctls: pairs([
                ("net.ipv4.ip_unprivileged_port_start", "0"),
                ("net.ipv4.ip_forward", "0"),
            ]),
            log_config: Some(HostConfigLogConfig {
                typ: Some("none".into()),
                config: None,
            }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

async fn cause_of_death(engine: &Engine, id: &str) -> String {
    let _ = timeout(STOP_TIMEOUT, engine.wait_container(id, None).next()).await;
    match engine
        .inspect_container(id, None)
        .await
        .ok()
        .and_then(|found| found.state)
    {
        Some(state) if state.oom_killed == Some(true) => "out of memory".into(),
        Some(state) => format!("exit status {}", state.exit_code.unwrap_or_default()),
        None => "it was removed, or the engine has gone".into(),
    }
}
