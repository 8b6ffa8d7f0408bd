//! Gives a TLS connection to an upstream proxy the shape of a plain socket.
//!
//! Tunnels are relayed between two sockets by the kernel. So a task decrypts the proxy's connection into one end of a
//! connection on loopback, and the other end takes the proxy's place.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;

use crackbox_policy::Host;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::client::TlsStream;

use crate::error::UpstreamError;
use crate::socket::{Socket, keep_alive};
use crate::{tls, tunnel};

/// The most that one TLS record holds. Each direction of a connection has a buffer of this size.
const BUFFER_SIZE: usize = 16 * 1024;

/// Starts TLS on `stream`, which leads to the proxy `host`.
pub(crate) async fn open(stream: TcpStream, host: &Host, tls: &tls::Client) -> Result<TcpStream, UpstreamError> {
    keep_alive(&stream);
    let secured = match tls.connect(host, Socket::new(stream), false).await {
        Err(UpstreamError::Certificate(why)) => {
            Err(UpstreamError::Certificate(format!("at the upstream proxy, {why}")))
        }
        Err(UpstreamError::Tls(why)) => Err(UpstreamError::Tls(format!("at the upstream proxy, {why}"))),
        connected => connected,
    }?;
    let (near, far) = socket_pair().await.map_err(UpstreamError::Connect)?;
    tokio::spawn(bridge(far, secured));
    Ok(near)
}

async fn socket_pair() -> io::Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let near = TcpStream::connect(listener.local_addr()?).await?;
    near.set_nodelay(true)?;
    loop {
        // Any program on this machine can connect in the moment that the port is open, and must get nothing.
        let (far, peer) = listener.accept().await?;
        if peer == near.local_addr()? {
            far.set_nodelay(true)?;
            return Ok((near, far));
        }
    }
}

/// Ends when both directions have, or when either side fails.
async fn bridge(mut plain: TcpStream, secured: TlsStream<Socket>) -> io::Result<()> {
    // After its last byte, the plain side is no longer read. This is how a reset of it, or its closing, is noticed then.
    keep_alive(&plain);
    let watched = TcpStream::from_std(plain.as_fd().try_clone_to_owned()?.into())?;
    let (from_plain, to_plain) = plain.split();
    let (from_proxy, to_proxy) = tokio::io::split(secured);
    let both_ways = async { tokio::try_join!(carry(from_plain, to_proxy), carry(from_proxy, to_plain)) };
    let is_whole = tokio::select! {
        carried = both_ways => carried.is_ok(),
        _ = watched.ready(Interest::ERROR) => false,
    };
    if !is_whole {
        tunnel::reset(&watched);
    }
    Ok(())
}

async fn carry(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_SIZE];
    loop {
        let length = match from.read(&mut buffer).await {
            // Many proxies close with no TLS alert. That counts as it would from a plain proxy.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            read => read?,
        };
        if length == 0 {
            // A side that has closed already needs no telling, and what it sent must still be delivered.
            let _ = to.shutdown().await;
            return Ok(());
        }
        to.write_all(&buffer[..length]).await?;
        to.flush().await?;
    }
}
