//! Pulls an image that the engine lacks, and tells of the progress.

use std::collections::HashMap;

use anyhow::{Context, Result};
use bollard::auth::DockerCredentials;
use bollard::models::CreateImageInfo;
use bollard::query_parameters::CreateImageOptions;
use futures_util::TryStreamExt;

use super::engine::{Engine, Plainly, status};
use super::options::FindLogin;
use crate::notice::{Notice, Tell};

#[derive(Default)]
struct Progress {
    layers: HashMap<String, Layer>,
}

struct Layer {
    fetched: i64,
    total: i64,
}

pub(super) async fn ensure(engine: &Engine, image: &str, find_login: FindLogin, tell: Tell<'_>) -> Result<()> {
    let present = match engine.inspect_image(image).await {
        Ok(_) => Ok(()),
        Err(error) if status(&error) == Some(404) => pull(engine, image, find_login, tell).await,
        Err(error) => Err(error).plainly(),
    };
    present.with_context(|| format!("the image {image} is not here and cannot be pulled"))
}

async fn pull(engine: &Engine, image: &str, find_login: FindLogin, tell: Tell<'_>) -> Result<()> {
    let (repository, tag) = split_tag(image);
    let options = CreateImageOptions {
        from_image: Some(repository.into()),
        tag: Some(tag.into()),
        ..Default::default()
    };
    let registry = registry_of(repository).to_owned();
    // A credential helper may wait for the user, and signals must be heard meanwhile.
    let login = tokio::task::spawn_blocking(move || find_login(&registry)).await?;
    let credentials = login.map(|login| DockerCredentials {
        username: Some(login.user),
        password: Some(login.password),
        serveraddress: Some(login.server),
        identitytoken: login.identity_token,
        ..Default::default()
    });
    let mut events = engine.create_image(Some(options), None, credentials);
    let mut progress = Progress::default();
    while let Some(event) = events.try_next().await.plainly()? {
        tell(progress.after(event));
    }
    Ok(())
}

/// The repository, and its tag or digest. The tag is never left empty, since the engine would then pull every one.
pub(super) fn split_tag(image: &str) -> (&str, &str) {
    if let Some(with_digest) = image.split_once('@') {
        return with_digest;
    }
    match image.rsplit_once(':') {
        // A colon ahead of a slash belongs to the registry's port.
        Some((repository, tag)) if !tag.contains('/') => (repository, tag),
        _ => (image, "latest"),
    }
}

fn registry_of(repository: &str) -> &str {
    match repository.split_once('/') {
        Some((first, _)) if first.contains(['.', ':']) || first == "localhost" => first,
        _ => "docker.io",
    }
}

impl Progress {
    fn after(&mut self, event: CreateImageInfo) -> Notice {
        let id = event.id.unwrap_or_default();
        let status = event.status.unwrap_or_default();
        let detail = event.progress_detail.unwrap_or_default();
        let Some(fetched) = detail.current else {
            return Notice::PullStep(if id.is_empty() {
                status
            } else {
                format!("{id}: {status}")
            });
        };
        if status == "Downloading" {
            self.layers.insert(
                id,
                Layer {
                    fetched,
                    total: detail.total.unwrap_or(0),
                },
            );
        }
        Notice::PullProgress {
            fetched: self.layers.values().map(|layer| layer.fetched).sum(),
            total: self.layers.values().map(|layer| layer.total).sum(),
        }
    }
}
