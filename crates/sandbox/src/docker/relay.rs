//! Published ports in Docker.
//!
//! The engine publishes nothing from an internal network, and never a container's loopback. So a container of crackbox's
//! own image shares the command's network, and carries the connections on its standard streams. It has no secret and no
//! capability, and listens on nothing.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use bollard::container::{AttachContainerResults, LogOutput};
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::AttachContainerOptions;
use futures_util::StreamExt;
use tokio::io::{AsyncWriteExt, DuplexStream};

use super::engine::{Engine, Plainly, texts};
use super::leftovers::RunLabels;
use super::options::ContainerOptions;
use super::runtime::is_plain;
use super::sidecar::hardened;
use crate::publish::HostPorts;
use crate::publish::multiplex::RELAY_ARGUMENT;
use crate::spec::Spec;

/// Takes the host's ports, unless nothing could reach the container from them.
pub(super) fn bind(spec: &Spec, options: &ContainerOptions) -> Result<HostPorts> {
    if let Some(runtime) = &options.runtime {
        ensure!(
            spec.published.is_empty() || is_plain(runtime),
            "--publish cannot reach a container of --runtime {runtime}, which may have a kernel and a loopback of its \
             own; leave out one of the two"
        );
    }
    HostPorts::bind(&spec.published, spec.tell)
}

/// Makes the relay for the container `workload`, which has `address`, and returns its id.
pub(super) async fn create(
    engine: &Engine,
    labels: &RunLabels,
    own_image: &str,
    workload: &str,
    address: Ipv4Addr,
) -> Result<String> {
    let mut body = ContainerCreateBody {
        cmd: texts([RELAY_ARGUMENT, &address.to_string()]),
        labels: Some(labels.all()),
        // Its input closes when we go, even by SIGKILL, and it then exits.
        open_stdin: Some(true),
        stdin_once: Some(true),
        attach_stdin: Some(true),
        healthcheck: None,
        ..hardened(own_image, &format!("container:{workload}"), "")
    };
    // The settings of this network are the command's.
    body.host_config.get_or_insert_default().sysctls = None;
    let created = engine.create(&labels.name("relay"), body).await;
    created.context("cannot make the container for --publish")
}

/// Starts the relay, which needs the command's container to be running, and joins its streams to `stream`.
/// Returns only when it has failed.
pub(super) async fn run(engine: &Engine, id: &str, stream: DuplexStream) -> Result<()> {
    let streams = AttachContainerOptions {
        stream: true,
        stdin: true,
        stdout: true,
        ..Default::default()
    };
    let AttachContainerResults { mut output, mut input } =
        engine.attach_container(id, Some(streams)).await.plainly()?;
    engine.start_container(id, None).await.plainly()?;
    let (mut to_relay, mut from_relay) = tokio::io::split(stream);
    let listening = async {
        while let Some(Ok(LogOutput::StdOut { message })) = output.next().await {
            from_relay.write_all(&message).await?;
        }
        std::io::Result::Ok(())
    };
    tokio::select! {
        _ = listening => {}
        _ = tokio::io::copy(&mut to_relay, &mut input) => {}
    }
    bail!("its container has ended; if the proxy's image is of an older crackbox, make it again")
}
