//! Opens TCP connections, to the addresses in a permit and no others.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crackbox_policy::{Permit, Target};
use futures_util::stream::{FuturesUnordered, StreamExt};
use http::HeaderValue;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::error::{CONNECT_TIMEOUT, UpstreamError};
use crate::{secured_proxy, tls};

/// The head start of each address over the next (RFC 8305 §5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
const MAX_ATTEMPTS: usize = 16;
const MAX_PROXY_REPLY: usize = 16 * 1024;

/// The way to an origin.
#[derive(Debug)]
pub enum Route {
    Direct(Permit),
    /// Through an HTTP proxy, which is asked for `to`.
    Proxied {
        proxy: Permit,
        /// Set if the proxy itself is reached over TLS.
        tls: Option<Arc<tls::Client>>,
        credentials: Option<HeaderValue>,
        to: Target,
    },
}

impl Route {
    /// The origin's address behind a stream from [`open`](Self::open), unless a proxy is between.
    pub fn origin_of(&self, stream: &TcpStream) -> Option<IpAddr> {
        let Self::Direct(permit) = self else { return None };
        if let [only] = permit.addresses() {
            Some(*only)
        } else {
            stream.peer_addr().ok().map(|peer| peer.ip())
        }
    }

    /// Whether this goes through a proxy that is asked for `target` itself, and not for one of its addresses.
    pub(crate) fn asks_for(&self, target: &Target) -> bool {
        matches!(self, Self::Proxied { to, .. } if to == target)
    }

    /// A byte stream to the origin.
    pub async fn open(&self) -> Result<TcpStream, UpstreamError> {
        match self {
            Self::Direct(permit) => dial(permit).await,
            Self::Proxied {
                proxy,
                tls,
                credentials,
                to,
            } => {
                let mut stream = dial_proxy(proxy, tls.as_deref()).await?;
                let asked = timeout(CONNECT_TIMEOUT, ask_for_tunnel(&mut stream, to, credentials.as_ref())).await;
                let answered = asked.map_err(|_| UpstreamError::Timeout)?;
                match answered.map_err(UpstreamError::Connect)? {
                    200..300 => Ok(stream),
                    status => Err(UpstreamError::ProxyRefused(status)),
                }
            }
        }
    }
}

pub(crate) async fn dial_proxy(proxy: &Permit, tls: Option<&tls::Client>) -> Result<TcpStream, UpstreamError> {
    let stream = dial(proxy).await?;
    match tls {
        Some(tls) => Box::pin(secured_proxy::open(stream, &proxy.target().host, tls)).await,
        None => Ok(stream),
    }
}

async fn dial(permit: &Permit) -> Result<TcpStream, UpstreamError> {
    let raced = timeout(CONNECT_TIMEOUT, race(permit.addresses(), permit.target().port)).await;
    let stream = raced
        .map_err(|_| UpstreamError::Timeout)?
        .map_err(UpstreamError::Connect)?;
    stream.set_nodelay(true).map_err(UpstreamError::Connect)?;
    Ok(stream)
}

/// Starts on one address after another, without giving up the earlier ones, and keeps the first that connects.
async fn race(addresses: &[IpAddr], port: u16) -> io::Result<TcpStream> {
    if let [only] = addresses {
        return TcpStream::connect((*only, port)).await;
    }
    let mut waiting = alternate_families(addresses).into_iter().take(MAX_ATTEMPTS);
    let mut attempts = FuturesUnordered::new();
    let mut failure = io::Error::from(io::ErrorKind::AddrNotAvailable);
    loop {
        if let Some(ip) = waiting.next() {
            attempts.push(TcpStream::connect(SocketAddr::new(ip, port)));
        }
        tokio::select! {
            finished = attempts.next() => match finished {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = sleep(ATTEMPT_DELAY), if waiting.len() > 0 => {}
        }
    }
}

fn alternate_families(addresses: &[IpAddr]) -> Vec<IpAddr> {
    let (v6, v4): (Vec<IpAddr>, Vec<IpAddr>) = addresses.iter().partition(|ip| ip.is_ipv6());
    let mut ordered = Vec::with_capacity(addresses.len());
    for turn in 0..addresses.len() {
        for family in [&v6, &v4] {
            if let Some(ip) = family.get(turn) {
                ordered.push(*ip);
            }
        }
    }
    ordered
}

/// Sends CONNECT and returns the status, leaving every byte after the reply's head unread.
async fn ask_for_tunnel(stream: &mut TcpStream, to: &Target, credentials: Option<&HeaderValue>) -> io::Result<u16> {
    let mut request = format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n").into_bytes();
    if let Some(credentials) = credentials {
        request.extend([b"Proxy-Authorization: ", credentials.as_bytes(), b"\r\n"].concat());
    }
    request.extend(b"\r\n");
    stream.write_all(&request).await?;

    let mut head = vec![0; MAX_PROXY_REPLY];
    let mut taken = 0;
    loop {
        // Bytes are peeked at first, and read only once they are known to belong to the head.
        let seen = taken + stream.peek(&mut head[taken..]).await?;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut reply = httparse::Response::new(&mut headers);
        let (end, status) = match reply.parse(&head[..seen]) {
            Ok(httparse::Status::Complete(end)) => (end, reply.code),
            Ok(httparse::Status::Partial) if seen > taken => (seen, None),
            _ => return Err(io::Error::other("the upstream proxy did not answer in HTTP")),
        };
        stream.read_exact(&mut head[taken..end]).await?;
        if let Some(status) = status {
            return Ok(status);
        }
        taken = end;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_take_turns() {
        let parse = |texts: [&str; 4]| texts.map(|text| text.parse::<IpAddr>().unwrap());
        let ordered = alternate_families(&parse(["127.0.0.1", "127.0.0.2", "127.0.0.3", "::1"]));
        assert_eq!(ordered, parse(["::1", "127.0.0.1", "127.0.0.2", "127.0.0.3"]));
    }

    #[tokio::test]
    async fn an_address_that_never_answers_loses_the_race() {
        let live = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = live.local_addr().unwrap().port();
        // A full backlog drops further SYNs, as a dead route would.
        let silent = tokio::net::TcpSocket::new_v4().unwrap();
        silent.bind(([127, 0, 0, 2], port).into()).unwrap();
        let _silent = silent.listen(0).unwrap();
        let _filler = TcpStream::connect(("127.0.0.2", port)).await.unwrap();

        let stream = race(&[[127, 0, 0, 2].into(), [127, 0, 0, 1].into()], port)
            .await
            .unwrap();
        assert_eq!(stream.peer_addr().unwrap(), live.local_addr().unwrap());
    }
}
