//! Attaches to a container that has a terminal. Its output has no frames, but bollard takes a piece that starts with
//! byte 0, 1 or 2 for one, and then waits for ever for the rest.

use anyhow::{Context, Result};
use bollard::container::{AttachContainerResults, LogOutput};

use http::{Request, header};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::io::AsyncReadExt;

use super::engine::send_on_socket;

const PIECE: usize = 32 * 1024;

pub(super) async fn attach(socket: &str, id: &str, stdin: bool, detach_keys: &str) -> Result<AttachContainerResults> {
    let keys = utf8_percent_encode(detach_keys, NON_ALPHANUMERIC);
    let request = Request::post(format!(
        "/containers/{id}/attach?stream=1&stdout=1&stderr=1&stdin={stdin}&detachKeys={keys}"
    ))
    .header(header::CONNECTION, "Upgrade")
    .header(header::UPGRADE, "tcp");
    let reply = send_on_socket(socket, request, String::new()).await?;
    let upgraded = hyper::upgrade::on(reply)
        .await
        .context("the Docker engine refused to attach")?;
    let (output, input) = tokio::io::split(TokioIo::new(upgraded));
    let pieces = futures_util::stream::unfold(output, async |mut output| {
        let mut piece = Vec::with_capacity(PIECE);
        if output.read_buf(&mut piece).await.ok()? == 0 {
            return None;
        }
        Some((Ok(LogOutput::Console { message: piece.into() }), output))
    });
    Ok(AttachContainerResults {
        output: Box::pin(pieces),
        input: Box::pin(input),
    })
}
