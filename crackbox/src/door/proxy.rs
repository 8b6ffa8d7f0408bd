//! The proxy port: CONNECT and plain HTTP, or SOCKS5 if the first byte says so.

use std::sync::Arc;

use crackbox_policy::Target;
use crackbox_relay::body::{self, Body, BoxError};
use crackbox_relay::server::{self, HEAD_TIMEOUT, Protocol};
use crackbox_relay::{Socket, Transport, headers};
use http::{Method, Request, Response, header, request};
use hyper::body::Incoming;
use hyper::ext::ReasonPhrase;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::{Onward, socks};
use crate::audit::Via;
use crate::gate::client::Client;
use crate::gate::directory::Login;
use crate::gate::passage::Passage;
use crate::intercept::Interceptor;
use crate::opening::read_more;
use crate::refusal::Refusal;
use crate::secret::credentials::basic_credentials;
use crate::{exchange, tunnel};

pub(crate) async fn serve(client: Arc<Client>, onward: Arc<Onward>, stream: TcpStream) {
    let mut first = Vec::new();
    let Ok(Ok(true)) = tokio::time::timeout(HEAD_TIMEOUT, read_more(&stream, &mut first)).await else {
        return;
    };
    let is_socks = first.starts_with(&[socks::VERSION]);
    let stream = Socket::after(first.into(), stream);
    if is_socks {
        return Box::pin(socks::serve(client, &onward, stream)).await;
    }
    let worker = client.worker.clone();
    // Each request brings its own credential, and so may pass the connection to another sandbox.
    let current = Mutex::new(client);
    let handle = move |request: Request<Incoming>| {
        let mut current = current.lock();
        let logged_in = log_in(&mut current, &request);
        handle(current.clone(), onward.clone(), logged_in, request)
    };
    server::serve(stream.watching_for_reset(), Protocol::Http1HalfClose, &worker, handle).await;
}

fn log_in(client: &mut Arc<Client>, request: &Request<Incoming>) -> Result<(), Refusal> {
    let field = request.headers().get(header::PROXY_AUTHORIZATION);
    let Some((_, decoded)) = field.and_then(|field| basic_credentials(field.as_bytes())) else {
        return client.log_in(None);
    };
    let mut halves = decoded.splitn(2, |byte| *byte == b':');
    let user = halves.next().unwrap_or_default();
    let password = halves.next().unwrap_or_default();
    client.log_in(Some(Login { user, password }))
}

async fn handle(
    client: Arc<Client>,
    onward: Arc<Onward>,
    logged_in: Result<(), Refusal>,
    request: Request<Incoming>,
) -> Result<Response<Body>, BoxError> {
    let (parts, body) = request.into_parts();
    let is_connect = parts.method == Method::CONNECT;
    let via = if is_connect { Via::Connect } else { Via::Http };
    let (target, transport) = match destination(&parts) {
        Ok((target, transport)) => (onward.dns.restore_name(target), transport),
        Err(refusal) => {
            // What comes before an `@` is a login, which must stay out of the audit.
            let asked = headers::authority(&parts).and_then(|authority| authority.rsplit('@').next());
            client.record_early_denial(via, asked.unwrap_or_default(), 0, &refusal);
            return refusal.respond(None, client.deny_style());
        }
    };
    if let Err(refusal) = logged_in.and_then(|()| ask_for_credential(&client, &target)) {
        return exchange::refuse(&client, &client.begin_entry(via, &target), &refusal, &target);
    }
    if is_connect {
        return Box::pin(connect(client, &onward, Request::from_parts(parts, body), target)).await;
    }
    let body = body::from_client(body, &parts);
    exchange::relay(&client, &onward.upstream, via, &target, transport, parts, body).await
}

/// A stranger who would be denied may be a tenant whose client sends its credential only after a 407.
fn ask_for_credential(client: &Client, target: &Target) -> Result<(), Refusal> {
    let may_have_one = !client.is_registered() && client.could_log_in();
    if may_have_one && client.sandbox.profile().policy.admit(target).is_err() {
        Err(Refusal::Unidentified)
    } else {
        Ok(())
    }
}

fn destination(request: &request::Parts) -> Result<(Target, Transport), Refusal> {
    let (transport, default_port) = match request.uri.scheme_str() {
        _ if request.method == Method::CONNECT => (Transport::Plain, None),
        None | Some("http" | "ws") => (Transport::Plain, Some(80)),
        // Some clients leave TLS to the proxy instead of using CONNECT.
        Some("https" | "wss") => (Transport::Tls, Some(443)),
        Some(_) => return Err(Refusal::Malformed("only http and https URLs are proxied")),
    };
    let authority = headers::authority(request).ok_or(Refusal::Malformed("the request must name one host"))?;
    let target =
        Target::parse(authority, default_port).map_err(|_| Refusal::Malformed("that is not a host and port"))?;
    Ok((target, transport))
}

async fn connect(
    client: Arc<Client>,
    onward: &Onward,
    request: Request<Incoming>,
    target: Target,
) -> Result<Response<Body>, BoxError> {
    let passage = match Passage::open(&client, &onward.upstream, Via::Connect, &target).await {
        Ok(passage) => passage,
        Err(refusal) if refusal.is_told_in_tunnel(&target, request.headers(), client.deny_style()) => {
            let line = client.line.clone();
            let interceptor = onward.interceptor.clone();
            tokio::spawn(line.until_cut(async move {
                if let Ok(tunnel) = hyper::upgrade::on(request).await {
                    interceptor
                        .turn_away(&client, TokioIo::new(tunnel), target, refusal)
                        .await;
                }
            }));
            return Ok(established());
        }
        Err(refusal) => return refusal.respond(Some(&target), client.deny_style()),
    };
    let line = client.line.clone();
    let upgrade = hyper::upgrade::on(request);
    tokio::spawn(line.until_cut(hand_over(client, onward.interceptor.clone(), passage, upgrade)));
    Ok(established())
}

fn established() -> Response<Body> {
    let mut response = Response::new(body::empty());
    response
        .extensions_mut()
        .insert(ReasonPhrase::from_static(b"Connection Established"));
    response
}

/// The tunnel gets a task of its own, so that a long-lived one keeps none of the HTTP server's buffers.
async fn hand_over(client: Arc<Client>, interceptor: Arc<Interceptor>, passage: Passage, upgrade: OnUpgrade) {
    let Some((read_ahead, stream)) = upgrade.await.ok().and_then(server::reclaim::<Socket>) else {
        return;
    };
    let (unread, stream) = stream.into_parts();
    let early = [read_ahead, unread].concat();
    let line = client.line.clone();
    tokio::spawn(line.until_cut(tunnel::relay(client, interceptor, passage, stream, early)));
}
