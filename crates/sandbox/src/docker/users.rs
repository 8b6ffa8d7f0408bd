//! Which user of a container is a user of the host.

use anyhow::Result;
use rustix::process::{getegid, geteuid};

use super::engine::{Engine, Plainly};
use super::options::ContainerOptions;
use super::podman;

/// The command's user, unless that is left to its image.
pub(super) async fn of_command(engine: &Engine, options: &ContainerOptions) -> Result<Option<String>> {
    if options.user.is_some() || !options.runs_as_caller {
        return Ok(options.user.clone());
    }
    Ok(Some(inside(engine, geteuid().as_raw(), getegid().as_raw()).await?))
}

/// The `USER:GROUP` under which a container works on the files of this user of the host.
///
/// An engine that an ordinary user runs shows that user's files as root's.
pub(super) async fn inside(engine: &Engine, user: u32, group: u32) -> Result<String> {
    if is_rootless(engine).await? {
        return Ok("0:0".into());
    }
    Ok(format!("{user}:{group}"))
}

async fn is_rootless(engine: &Engine) -> Result<bool> {
    if let Some(socket) = podman::socket(engine) {
        return podman::is_rootless(socket).await;
    }
    let options = engine.info().await.plainly()?.security_options.unwrap_or_default();
    Ok(options.iter().any(|option| option == "name=rootless"))
}
