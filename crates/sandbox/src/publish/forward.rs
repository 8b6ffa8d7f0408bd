//! Accepts on the host's ports, and copies bytes both ways without reading them.

use std::io;
use std::pin::pin;
use std::time::Duration;

use futures_util::stream::{self, FuturesUnordered};
use futures_util::{Stream, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional_with_sizes};
use tokio::net::{TcpListener, TcpStream};

use super::bind::HostPorts;

/// Further connections wait in the kernel's queue. With two buffers each, these take 16 MiB and 512 descriptors.
pub(super) const MAX_CONNECTIONS: usize = 256;
const BUFFER: usize = 32 * 1024;
/// How long what a server sent just before the run ended has to reach its client.
const DRAIN_DEADLINE: Duration = Duration::from_millis(500);
/// The pause after a failure to accept, which most often is a lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Serves `ports` until `run` ends, and gives its outcome. `dial` reaches a port inside.
pub(crate) async fn forward<Inside: AsyncRead + AsyncWrite + Unpin, T>(
    ports: &HostPorts,
    dial: impl AsyncFn(u16) -> io::Result<Inside>,
    run: impl Future<Output = T>,
) -> io::Result<T> {
    let mut sources = Vec::new();
    for (listener, port) in &ports.0 {
        let listener = TcpListener::from_std(listener.try_clone()?)?;
        sources.push(Box::pin(clients_of(listener, *port)));
    }
    let mut clients = stream::select_all(sources);
    let mut open = FuturesUnordered::new();
    let mut run = pin!(run);
    let outcome = loop {
        tokio::select! {
            outcome = &mut run => break outcome,
            Some(_) = open.next() => {}
            Some((client, port)) = clients.next(), if open.len() < MAX_CONNECTIONS => {
                open.push(carry(client, dial(port)));
            }
        }
    };
    let _ = tokio::time::timeout(DRAIN_DEADLINE, open.count()).await;
    Ok(outcome)
}

/// Each direction ends on its own, so a client that has closed its half still gets the reply.
pub(super) async fn join(
    mut outside: impl AsyncRead + AsyncWrite + Unpin,
    mut inside: impl AsyncRead + AsyncWrite + Unpin,
) -> io::Result<()> {
    copy_bidirectional_with_sizes(&mut outside, &mut inside, BUFFER, BUFFER).await?;
    Ok(())
}

fn clients_of(listener: TcpListener, port: u16) -> impl Stream<Item = (TcpStream, u16)> {
    stream::unfold(listener, move |listener| async move {
        loop {
            match listener.accept().await {
                Ok((client, _)) => return Some(((client, port), listener)),
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        }
    })
}

/// If nothing listens inside, the client's connection is closed.
async fn carry(
    client: TcpStream,
    dialling: impl Future<Output = io::Result<impl AsyncRead + AsyncWrite + Unpin>>,
) -> io::Result<()> {
    client.set_nodelay(true)?;
    join(client, dialling.await?).await
}
