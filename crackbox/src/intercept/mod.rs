//! Serves a tunnel as the origin would, so that each request in it can be judged and have its secrets swapped.

mod name_with_port;
mod transcript;
mod turn_away;

use std::sync::Arc;

use crackbox_relay::body::{self, Body, BoxError};
use crackbox_relay::server::{self, HEAD_TIMEOUT, Protocol};
use crackbox_relay::{Socket, Transport, headers, tls};
use http::{Method, Request, Response, header, request};
use hyper::body::Incoming;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::ca::Authority;
use crate::exchange;
use crate::gate::client::Client;
use crate::gate::passage::Passage;
use crate::opening::{self, Opening};
use crate::refusal::Refusal;
use crate::upstream::Upstream;

/// What it takes to stand in for an origin: certificates in its name, and a way to the real one.
pub(crate) struct Interceptor {
    authority: Authority,
    upstream: Arc<Upstream>,
}

/// One intercepted tunnel, which all the requests in it share.
struct Session {
    passage: Passage,
    client: Arc<Client>,
    interceptor: Arc<Interceptor>,
}

impl Interceptor {
    pub(crate) fn new(authority: Authority, upstream: Arc<Upstream>) -> Self {
        Self { authority, upstream }
    }

    /// `early` is what the client has sent so far.
    pub(crate) async fn serve(
        self: Arc<Self>,
        client: Arc<Client>,
        passage: Passage,
        stream: TcpStream,
        mut early: Vec<u8>,
    ) {
        let Ok(Some(first)) = timeout(HEAD_TIMEOUT, opening::read(&stream, &mut early)).await else {
            return;
        };
        let checked = match &first {
            Opening::Http1 { .. } | Opening::Http2 => Ok(()),
            Opening::Tls { name, .. } => passage.check_server_name(name.as_ref()),
            Opening::BrokenTls => Err(Refusal::NoHost),
            Opening::Other => Err(Refusal::NotHttp),
        };
        if let Err(refusal) = checked {
            passage.entry.refuse(&refusal, passage.target());
            // It does not speak plain HTTP, so it cannot be told why.
            return crackbox_relay::tunnel::reset(&stream);
        }
        let session = Arc::new(Session {
            interceptor: self,
            client,
            passage,
        });
        match first {
            Opening::Http2 => {
                let stream = Socket::after(early.into(), stream);
                session.serve_requests(stream, Protocol::Http2, Transport::H2c).await
            }
            Opening::Http1 { .. } => {
                let stream = Socket::after(early.into(), stream).watching_for_reset();
                session
                    .serve_requests(stream, Protocol::Http1HalfClose, Transport::Plain)
                    .await
            }
            _ => session.serve_tls(first, stream, early).await,
        }
    }
}

impl Session {
    async fn handshake(
        &self,
        hello: Opening,
        stream: TcpStream,
        early: Vec<u8>,
    ) -> Result<TlsStream<Socket>, BoxError> {
        let config = self.interceptor.authority.server_config(&self.passage.target().host)?;
        if let Opening::Tls {
            name: Some(host),
            has_port: true,
        } = hello
        {
            // It is rare, and boxed so that other connections stay small.
            let accept = Box::pin(name_with_port::accept(&config, &host, stream, early));
            return timeout(HEAD_TIMEOUT, accept).await?;
        }
        let accept = TlsAcceptor::from(config).accept(Socket::after(early.into(), stream));
        Ok(timeout(HEAD_TIMEOUT, accept).await??)
    }

    async fn serve_tls(self: Arc<Self>, hello: Opening, stream: TcpStream, early: Vec<u8>) {
        match self.handshake(hello, stream, early).await {
            Ok(stream) => {
                let is_h2 = stream.get_ref().1.alpn_protocol() == Some(tls::ALPN_H2);
                let protocol = if is_h2 { Protocol::Http2 } else { Protocol::Http1 };
                self.serve_requests(stream, protocol, Transport::Tls).await;
            }
            Err(error) => self.passage.entry.fail(&format_args!(
                "the client broke off TLS; does it trust crackbox's CA? ({error})"
            )),
        }
    }

    /// The client speaks `protocol` on `stream`, and its requests go on to the origin over `transport`.
    async fn serve_requests<S>(self: Arc<Self>, stream: S, protocol: Protocol, transport: Transport)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        self.passage.entry.discard();
        let worker = self.client.worker.clone();
        let handle = move |request| self.clone().handle(transport, request);
        server::serve(stream, protocol, &worker, handle).await;
    }

    async fn handle(
        self: Arc<Self>,
        transport: Transport,
        request: Request<Incoming>,
    ) -> Result<Response<Body>, BoxError> {
        let (parts, body) = request.into_parts();
        let body = body::from_client(body, &parts);
        let via = self.passage.via;
        let target = self.passage.target();
        if let Err(refusal) = self.check_destination(&parts) {
            let entry = self.client.begin_entry(via, target);
            entry.request(parts.method.as_str(), parts.uri.path());
            return exchange::refuse(&self.client, &entry, &refusal, target);
        }
        exchange::relay(
            &self.client,
            &self.interceptor.upstream,
            via,
            target,
            transport,
            parts,
            body,
        )
        .await
    }

    /// A request may ask only for the host that the tunnel was opened to.
    fn check_destination(&self, request: &request::Parts) -> Result<(), Refusal> {
        if request.method == Method::CONNECT {
            return Err(Refusal::Malformed("a tunnel cannot be opened inside a tunnel"));
        }
        let authority = headers::authority(request).ok_or(Refusal::NoHost)?;
        self.passage.check_authority(authority)?;
        // An absolute URL outranks `Host`, but a `Host` that differs is still an attempt to reach another site.
        if request.uri.authority().is_some()
            && let Some(host) = request.headers.get(header::HOST)
        {
            self.passage.check_authority(host.to_str().unwrap_or_default())?;
        }
        Ok(())
    }
}
