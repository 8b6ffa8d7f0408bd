//! The connection to the engine, and its errors in plain words.

use std::collections::HashMap;
use std::error::Error as _;
use std::io;
use std::ops::Deref;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bollard::Docker;
use bollard::errors::Error;
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::{CreateContainerOptions, RemoveContainerOptions};
use futures_util::StreamExt;
use http::{Response, header, request};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::UnixStream;
use tokio::runtime::{Builder, Runtime};

use crate::endpoint::Endpoint;

/// How long the engine has to begin its reply; a busy one queues requests.
const TIMEOUT: Duration = Duration::from_secs(300);

pub(super) struct Engine {
    docker: Docker,
    /// 20 for Engine 20.10.
    pub(super) major_version: u32,
    pub(super) architecture: String,
    pub(super) endpoint: Endpoint,
    pub(super) is_podman: bool,
}

/// An engine, for callers that are not async.
pub(super) struct Connection {
    engine: Engine,
    /// It is there until the connection is dropped.
    runtime: Option<Runtime>,
}

/// Runs `work` on a connection of its own.
pub(super) fn with<T>(endpoint: &Endpoint, work: impl AsyncFnOnce(&Engine) -> Result<T>) -> Result<T> {
    Connection::open(endpoint)?.block_on(work)
}

impl Connection {
    pub(super) fn open(endpoint: &Endpoint) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let engine = runtime.block_on(Engine::connect(endpoint))?;
        Ok(Self {
            engine,
            runtime: Some(runtime),
        })
    }

    pub(super) fn block_on<T>(&self, work: impl AsyncFnOnce(&Engine) -> Result<T>) -> Result<T> {
        let runtime = self
            .runtime
            .as_ref()
            .context("the connection to the engine is closed")?;
        runtime.block_on(work(&self.engine))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // A write to a stalled pipe must not keep us.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl Engine {
    async fn connect(endpoint: &Endpoint) -> Result<Self> {
        let reach = async {
            let docker = client(endpoint)?.with_timeout(TIMEOUT).negotiate_version().await?;
            Ok((docker.version().await?, docker))
        };
        let (about, docker) = reach.await.map_err(|error| explain(endpoint, &error))?;
        let major_version = about.version.and_then(|text| text.split('.').next()?.parse().ok());
        let components = about.components.unwrap_or_default();
        Ok(Self {
            docker,
            endpoint: endpoint.clone(),
            major_version: major_version.unwrap_or(0),
            architecture: about.arch.unwrap_or_default(),
            is_podman: components.iter().any(|part| part.name.starts_with("Podman")),
        })
    }

    pub(super) async fn create(&self, name: &str, body: ContainerCreateBody) -> Result<String> {
        let options = CreateContainerOptions {
            name: Some(name.into()),
            ..Default::default()
        };
        Ok(self.docker.create_container(Some(options), body).await.plainly()?.id)
    }

    /// In doubt, it is.
    pub(super) async fn is_running(&self, id: &str) -> bool {
        match self.docker.inspect_container(id, None).await {
            Ok(found) => found.state.is_none_or(|state| state.running != Some(false)),
            Err(error) => status(&error) != Some(404),
        }
    }

    /// Makes a container, waits for it and removes it. It is an error if it fails.
    pub(super) async fn run_to_its_end(&self, name: &str, body: ContainerCreateBody) -> Result<()> {
        let id = self.create(name, body).await?;
        self.start_container(&id, None).await.plainly()?;
        let outcome = self.wait_container(&id, None).next().await;
        self.remove_container(&id).await?;
        outcome.context("the Docker engine has gone")?.plainly()?;
        Ok(())
    }

    /// Removes its anonymous volumes too. A container that is gone already is no error.
    pub(super) async fn remove_container(&self, id: &str) -> Result<()> {
        let options = RemoveContainerOptions {
            v: true,
            force: true,
            link: false,
        };
        match self.docker.remove_container(id, Some(options)).await {
            Err(error) if matches!(status(&error), Some(404 | 409)) => Ok(()),
            removed => removed.plainly().context("cannot remove a container"),
        }
    }
}

fn client(endpoint: &Endpoint) -> Result<Docker, Error> {
    match &endpoint.tls_folder {
        Some(folder) if endpoint.address.starts_with("tcp://") => Docker::connect_with_ssl(
            &endpoint.address,
            &folder.join("key.pem"),
            &folder.join("cert.pem"),
            &folder.join("ca.pem"),
            TIMEOUT.as_secs(),
            bollard::API_DEFAULT_VERSION,
        ),
        _ => Docker::connect_with_host(&endpoint.address),
    }
}

fn explain(endpoint: &Endpoint, error: &Error) -> anyhow::Error {
    match error {
        Error::UnsupportedURISchemeError { .. } => anyhow!(
            "cannot reach an engine at {endpoint}; DOCKER_HOST must start with unix:// or tcp://, \
             and `ssh -L` can bring a distant engine's socket here"
        ),
        Error::CertPathError { path } | Error::CertParseError { path } => {
            anyhow!("cannot read {} for the Docker engine at {endpoint}", path.display())
        }
        _ if is_forbidden(error) => {
            anyhow!("you may not use the Docker engine at {endpoint}; join the docker group, or leave out --image")
        }
        _ => anyhow!("no Docker engine answers at {endpoint}; start one, set DOCKER_HOST, or leave out --image"),
    }
}

/// For what the client library cannot ask. The connection serves this one request, and may be upgraded.
pub(super) async fn send_on_socket(
    socket: &str,
    request: request::Builder,
    body: String,
) -> Result<Response<Incoming>> {
    let stream = TokioIo::new(UnixStream::connect(socket).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection.with_upgrades());
    let request = request.header(header::HOST, "docker").body(body)?;
    Ok(sender.send_request(request).await?)
}

impl Deref for Engine {
    type Target = Docker;

    fn deref(&self) -> &Docker {
        &self.docker
    }
}

pub(super) trait Plainly<T> {
    /// Keeps the engine's own words and drops the client's around them.
    fn plainly(self) -> Result<T>;
}

impl<T> Plainly<T> for Result<T, Error> {
    fn plainly(self) -> Result<T> {
        self.map_err(|error| match error {
            Error::DockerResponseServerError { message, .. } | Error::DockerStreamError { error: message } => {
                anyhow!("{}", message.trim().replace('\n', " "))
            }
            other => anyhow!("the Docker engine failed: {other}"),
        })
    }
}

pub(super) fn status(error: &Error) -> Option<u16> {
    if let Error::DockerResponseServerError { status_code, .. } = error {
        Some(*status_code)
    } else {
        None
    }
}

pub(super) fn labelled(label: &str) -> Option<HashMap<String, Vec<String>>> {
    Some(HashMap::from([("label".into(), vec![label.into()])]))
}

pub(super) fn texts<const N: usize>(items: [&str; N]) -> Option<Vec<String>> {
    Some(items.map(String::from).into())
}

pub(super) fn pairs<const N: usize>(items: [(&str, &str); N]) -> Option<HashMap<String, String>> {
    Some(items.map(|(key, value)| (key.into(), value.into())).into())
}

fn is_forbidden(error: &Error) -> bool {
    let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
    causes.any(|cause| {
        cause
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    })
}
