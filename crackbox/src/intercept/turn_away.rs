//! Ends TLS for a tunnel that was refused, only to give the request in it the refusal. Nothing is resolved or dialled.

use std::future::ready;
use std::time::Duration;

use crackbox_policy::Target;
use crackbox_relay::server::{self, Protocol};
use crackbox_relay::tls;
use http::{HeaderValue, header};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;

use super::Interceptor;
use crate::gate::client::Client;
use crate::refusal::Refusal;

/// The host may be allowed later, so a client must not keep this connection for long.
const LIFETIME: Duration = Duration::from_secs(10);

impl Interceptor {
    pub(crate) async fn turn_away<S>(&self, client: &Client, tunnel: S, target: Target, refusal: Refusal)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let Ok(config) = self.authority.server_config(&target.host) else {
            return;
        };
        let style = client.deny_style();
        let reply = move |_| {
            let mut reply = refusal.respond(Some(&target), style);
            if let Ok(reply) = &mut reply {
                let close = HeaderValue::from_static("close");
                reply.headers_mut().insert(header::CONNECTION, close);
            }
            ready(reply)
        };
        let serve = async {
            let Ok(stream) = TlsAcceptor::from(config).accept(tunnel).await else {
                return;
            };
            let is_h2 = stream.get_ref().1.alpn_protocol() == Some(tls::ALPN_H2);
            let protocol = if is_h2 { Protocol::Http2 } else { Protocol::Http1 };
            server::serve(stream, protocol, &client.worker, reply).await;
        };
        let _ = tokio::time::timeout(LIFETIME, serve).await;
    }
}
