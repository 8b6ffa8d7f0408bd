//! An HTTPS origin on loopback, and runs that have a key for it: what `demo` and `doctor` try things against.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::sync::Arc;

use anyhow::Result;
use crackbox::Authority;
use crackbox_relay::server::{self, Protocol};
use crackbox_relay::{Accepted, Workers, body, tls};
use http::{Response, header};
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;

pub(super) const HOST: &str = "api.demo.test";
pub(super) const REAL_KEY: &str = "sk-ant-the-real-key-0123456789abcdefghijk";

/// Answers each request with the key that it carried.
pub(super) struct LocalOrigin {
    pub(super) address: SocketAddr,
    /// The certificate that a client must trust to reach it.
    root_pem: String,
    requests: Arc<Requests>,
    /// It serves for as long as these are held.
    _workers: Workers,
}

/// The path and the key of each request.
type Requests = Mutex<Vec<(String, String)>>;

impl LocalOrigin {
    pub(super) fn start() -> Result<Self> {
        let authority = Authority::ephemeral()?;
        let tls_config = authority
            .server_config(&HOST.parse()?)
            .map_err(anyhow::Error::from_boxed)?;
        let acceptor = TlsAcceptor::from(tls_config);
        let workers = Workers::start(NonZeroUsize::MIN)?;
        let listener = crackbox_relay::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let address = listener.local_addr()?;

        let requests = Arc::<Requests>::default();
        let seen = requests.clone();
        let echo_key = move |request: http::Request<_>| {
            let key = request.headers().get("x-api-key");
            let key = key.and_then(|key| key.to_str().ok()).unwrap_or_default();
            seen.lock().push((request.uri().path().into(), key.into()));
            let response = Response::builder()
                .header(header::CONTENT_TYPE, "text/plain")
                .body(body::full(format!("you sent {key}\n")));
            std::future::ready(response.map_err(Into::into))
        };
        workers.accept(listener, move |Accepted { stream, worker, .. }| {
            let handshake = acceptor.accept(stream);
            let echo_key = echo_key.clone();
            async move {
                let Ok(stream) = handshake.await else { return };
                let (_, session) = stream.get_ref();
                let is_h2 = session.alpn_protocol() == Some(tls::ALPN_H2);
                let protocol = if is_h2 { Protocol::Http2 } else { Protocol::Http1 };
                server::serve(stream, protocol, &worker, echo_key).await;
            }
        })?;
        Ok(Self {
            address,
            root_pem: authority.certificate_pem().into(),
            requests,
            _workers: workers,
        })
    }

    pub(super) fn url(&self) -> String {
        format!("https://{HOST}:{}", self.address.port())
    }

    /// The path and the key of each request so far.
    pub(super) fn requests(&self) -> Vec<(String, String)> {
        self.requests.lock().clone()
    }

    /// A command that runs a shell script in `folder` under `crackbox run`, with `API_KEY` as a secret for this origin.
    pub(super) fn sandboxed(&self, folder: &Path, script: &str) -> Result<Command> {
        std::fs::write(folder.join("origin-ca.pem"), &self.root_pem)?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["run", "--secret", &format!("API_KEY@{HOST}:{}", self.address.port())])
            .args(["--upstream-ca", "origin-ca.pem"])
            .args(["--add-host", &format!("{HOST}:127.0.0.1")])
            .args(["--", "sh", "-c", script])
            .current_dir(folder)
            .env("API_KEY", REAL_KEY)
            .env("CRACKBOX_UPSTREAM_PROXY", "none")
            .stdin(Stdio::null());
        Ok(command)
    }
}

/// All that a command printed: its standard output, and then its standard error.
pub(super) fn text(output: &Output) -> String {
    let both = [&output.stdout[..], &output.stderr[..]].concat();
    String::from_utf8_lossy(&both).into_owned()
}
