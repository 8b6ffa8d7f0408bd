//! Which user of a container is a user of the host.

use anyhow::Result;

use super::engine::{Engine, Plainly};
use super::podman;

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
