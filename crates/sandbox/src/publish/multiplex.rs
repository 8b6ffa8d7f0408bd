//! Many connections over one stream of bytes, for a sandbox whose network this process cannot enter.
//!
//! A relay in that network serves HTTP/2 on its standard streams, and each connection is a `CONNECT` to it. That gives
//! each one flow control and a half-close of its own.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use anyhow::Result;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::client::conn::http2::SendRequest;
use hyper::upgrade::{self, Upgraded};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;
use tokio::net::unix::pipe;

use super::dial::dial_server;
use super::forward::{MAX_CONNECTIONS, join};

/// The first argument that makes this executable the relay; the second is the sandbox's address.
pub(crate) const RELAY_ARGUMENT: &str = "--as-sandbox-relay";
/// What one connection may have unread, each way.
const STREAM_WINDOW: u32 = 256 * 1024;
/// Room for all of them, so that one which stalls holds up no other: 64 MiB.
const WHOLE_WINDOW: u32 = STREAM_WINDOW * MAX_CONNECTIONS as u32;

/// The host's end.
pub(crate) struct Relay(SendRequest<String>);

impl Relay {
    pub(crate) async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Self> {
        let (sender, connection) = hyper::client::conn::http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(WHOLE_WINDOW)
            .handshake(TokioIo::new(stream))
            .await?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    pub(crate) async fn dial(&self, port: u16) -> io::Result<TokioIo<Upgraded>> {
        let request = Request::connect(format!("localhost:{port}")).body(String::new());
        let sending = self.0.clone().send_request(request.map_err(io::Error::other)?);
        let reply = sending.await.map_err(io::Error::other)?;
        Ok(TokioIo::new(upgrade::on(reply).await.map_err(io::Error::other)?))
    }
}

/// The relay's whole job. It ends when its input closes.
pub(crate) fn serve_standard_streams(own: IpAddr) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let input = pipe::Receiver::from_owned_fd_unchecked(without_blocking(io::stdin())?)?;
        let output = pipe::Sender::from_owned_fd_unchecked(without_blocking(io::stdout())?)?;
        let service = hyper::service::service_fn(|request| answer(request, own));
        hyper::server::conn::http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(WHOLE_WINDOW)
            // The host's end bounds their number.
            .max_concurrent_streams(None)
            .max_local_error_reset_streams(None)
            .serve_connection(TokioIo::new(tokio::io::join(input, output)), service)
            .await?;
        Ok(())
    })
}

fn without_blocking(stream: impl AsFd) -> io::Result<std::os::fd::OwnedFd> {
    rustix::io::ioctl_fionbio(&stream, true)?;
    stream.as_fd().try_clone_to_owned()
}

async fn answer(request: Request<Incoming>, own: IpAddr) -> Result<Response<String>, Infallible> {
    let port = request.uri().port_u16().unwrap_or_default();
    let mut reply = Response::new(String::new());
    match dial_server(port, own, new_socket).await {
        Ok(server) => {
            tokio::spawn(async move {
                let client = upgrade::on(request).await.map_err(io::Error::other)?;
                join(TokioIo::new(client), server).await
            });
        }
        Err(_) => *reply.status_mut() = StatusCode::BAD_GATEWAY,
    }
    Ok(reply)
}

async fn new_socket(address: IpAddr) -> io::Result<TcpSocket> {
    match address {
        IpAddr::V4(_) => TcpSocket::new_v4(),
        IpAddr::V6(_) => TcpSocket::new_v6(),
    }
}
