//! What Podman needs beyond Docker's API, which it serves with other defaults.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bollard::models::{HostConfig, Mount, MountType, VolumeCreateRequest};
use http::{Request, header, request};
use http_body_util::{BodyExt, Limited};
use ipnet::Ipv4Net;
use serde_json::{Value, json};

use super::engine::{Engine, Plainly, pairs, send_on_socket};
use super::leftovers::RunLabels;

const TIMEOUT: Duration = Duration::from_secs(300);
const MAX_REPLY: usize = 1 << 20;

/// The socket at which `engine` serves Podman's own API, if it does.
pub(super) fn socket(engine: &Engine) -> Option<&str> {
    engine.endpoint.socket().filter(|_| engine.is_podman)
}

/// Through Docker's API, Podman always serves DNS at the gateway. Without DNS, an internal network has no gateway.
pub(super) async fn create_network(
    socket: &str,
    name: &str,
    subnet: Ipv4Net,
    labels: &HashMap<String, String>,
) -> Result<()> {
    let network = json!({
        "name": name,
        "driver": "bridge",
        "internal": true,
        "dns_enabled": false,
        "subnets": [{"subnet": subnet}],
        "labels": labels,
    });
    let request = Request::post("/v4.0.0/libpod/networks/create").header(header::CONTENT_TYPE, "application/json");
    ask(socket, request, network.to_string()).await.map(drop)
}

pub(super) async fn is_rootless(socket: &str) -> Result<bool> {
    Ok(about_host(socket).await?["security"]["rootless"] == true)
}

/// The one runtime of all its containers, which Docker's API only calls `oci`.
pub(super) async fn runtime(socket: &str) -> Result<Option<String>> {
    Ok(about_host(socket).await?["ociRuntime"]["name"].as_str().map(Into::into))
}

async fn about_host(socket: &str) -> Result<Value> {
    let mut about = ask(socket, Request::get("/v4.0.0/libpod/info"), String::new()).await?;
    Ok(about.get_mut("host").map(Value::take).unwrap_or_default())
}

async fn ask(socket: &str, request: request::Builder, body: String) -> Result<Value> {
    let exchange = async {
        let (head, body) = send_on_socket(socket, request, body).await?.into_parts();
        let body = Limited::new(body, MAX_REPLY).collect().await;
        anyhow::Ok((head.status, body.map_err(|error| anyhow!(error))?.to_bytes()))
    };
    let outcome = tokio::time::timeout(TIMEOUT, exchange).await;
    let (status, body) = outcome.context("Podman does not answer")??;
    let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
    match reply["message"].as_str() {
        _ if status.is_success() => Ok(reply),
        Some(message) => bail!("{message}"),
        None => bail!("Podman answered {status}; version 4 or later is needed"),
    }
}

/// Changes the settings of the command's container, so that they mean to Podman what they do to Docker.
pub(super) async fn adapt(engine: &Engine, labels: &RunLabels, config: &mut HostConfig) -> Result<()> {
    // Podman gives every interface a link-local address, from which the host's end of the bridge could be reached.
    config.sysctls = pairs([("net.ipv6.conf.eth0.disable_ipv6", "1")]);

    // Podman fills a tmpfs with a copy of what it covers, which would show all that is in a hidden folder.
    let mounts = config.mounts.get_or_insert_default();
    for mount in mounts.extract_if(.., |mount| mount.typ == Some(MountType::TMPFS)) {
        let empty_folders = config.tmpfs.get_or_insert_default();
        empty_folders.insert(mount.target.unwrap_or_default(), "notmpcopyup".into());
    }

    // Podman ignores the options of a volume that it makes with a container, and would mount an empty one.
    let layers = mounts.extract_if(.., |mount| mount.typ == Some(MountType::VOLUME));
    for (number, mount) in layers.enumerate() {
        let bind = make_volume(engine, labels, number, mount).await?;
        config.binds.get_or_insert_default().push(bind);
    }
    Ok(())
}

/// Makes the volume that `mount` describes, and gives the `-v` that mounts it.
async fn make_volume(engine: &Engine, labels: &RunLabels, number: usize, mount: Mount) -> Result<String> {
    let name = labels.name(&format!("layer{number}"));
    let driver = mount.volume_options.and_then(|options| options.driver_config);
    let request = VolumeCreateRequest {
        name: Some(name.clone()),
        driver_opts: driver.and_then(|driver| driver.options),
        labels: Some(labels.all()),
        ..Default::default()
    };
    engine
        .create_volume(request)
        .await
        .plainly()
        .context("cannot make a volume")?;
    Ok(format!("{name}:{}:nocopy", mount.target.unwrap_or_default()))
}
