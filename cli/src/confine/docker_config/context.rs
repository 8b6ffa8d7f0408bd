//! Chooses the engine as Docker's client does: by `DOCKER_HOST`, else `DOCKER_CONTEXT`, else the current context.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use crackbox_sandbox::docker::Endpoint;

use super::folder::{self, CONFIG_FILE};
use crate::terminal::say;

/// This context has no file, and stands for the standard socket.
const DEFAULT_CONTEXT: &str = "default";

pub(crate) fn endpoint() -> Result<Endpoint> {
    if let Some(address) = variable("DOCKER_HOST") {
        return Ok(Endpoint::at(&address));
    }
    let name = match variable("DOCKER_CONTEXT") {
        Some(name) => name,
        None => current_context()?,
    };
    if name == DEFAULT_CONTEXT {
        return Ok(Endpoint::default());
    }
    of_context(&name)
}

fn current_context() -> Result<String> {
    let path = folder::path_of(CONFIG_FILE)?;
    // Docker's client goes on too. A file that `sudo docker login` left is often closed to the user.
    let config = folder::read_json(&path).unwrap_or_else(|error| {
        say!("{error:#}; going on without Docker's settings");
        Default::default()
    });
    match config["currentContext"].as_str().map(str::trim) {
        None | Some("" | DEFAULT_CONTEXT) => Ok(DEFAULT_CONTEXT.into()),
        Some(name) => {
            refuse_if_in_reach(&path)?;
            Ok(name.into())
        }
    }
}

fn of_context(name: &str) -> Result<Endpoint> {
    let id = hex::encode(digest(&SHA256, name.as_bytes()));
    let path = folder::path_of(&format!("contexts/meta/{id}/meta.json"))?;
    let description = folder::read_json(&path)?;
    let address = description["Endpoints"]["docker"]["Host"].as_str().with_context(|| {
        format!("there is no Docker context {name:?}; choose one of `docker context ls`, or set DOCKER_HOST")
    })?;
    refuse_if_in_reach(&path)?;
    let tls_folder = folder::path_of(&format!("contexts/tls/{id}/docker"))?;
    Ok(Endpoint {
        address: address.trim().into(),
        context: Some(name.into()),
        tls_folder: Some(tls_folder).filter(|folder| folder.is_dir()),
    })
}

/// The engine is sent the real secrets, so no sandbox may have a say in which one it is.
fn refuse_if_in_reach(path: &Path) -> Result<()> {
    ensure!(
        !folder::planted()?.is_in_reach(path),
        "{} chooses the Docker engine, and a sandbox can write it or could have; set DOCKER_HOST instead",
        path.display()
    );
    Ok(())
}

fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}
