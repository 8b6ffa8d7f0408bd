//! `crackbox demo`: curl in the real sandbox, against an HTTPS origin on loopback. Every claim is checked.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::{Command, ExitCode, Output, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use crackbox::Authority;
use crackbox_relay::server::{self, Protocol};
use crackbox_relay::{Accepted, Workers, body};
use http::{Response, header};
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;

use crate::failure::{FAILED, Failure, NO_SANDBOX, OrExit};

const HOST: &str = "api.demo.test";
const REAL_KEY: &str = "sk-ant-the-real-key-0123456789abcdefghijk";
const CURL_COULD_NOT_RESOLVE: i32 = 6;
const CURL_COULD_NOT_CONNECT: i32 = 7;

/// Answers each request with the key that it carried, and remembers those keys.
struct Origin {
    address: SocketAddr,
    root: String,
    keys: Arc<Mutex<Vec<String>>>,
    _workers: Workers,
}

struct Demo<'a> {
    folder: &'a Path,
    port: u16,
    failures: usize,
}

pub(super) fn run() -> Result<ExitCode, Failure> {
    show().or_exit(FAILED)?;
    Ok(ExitCode::SUCCESS)
}

fn show() -> Result<()> {
    Command::new("curl").arg("--version").output().context("the demo's client is curl; install it")?;
    let (origin, folder) = (Origin::start()?, tempfile::tempdir()?);
    std::fs::write(folder.path().join("origin-ca.pem"), &origin.root)?;
    let port = origin.address.port();
    let mut demo = Demo { folder: folder.path(), port, failures: 0 };
    println!("An HTTPS origin runs on {}, pinned as {HOST}. Each command below runs under:\n", origin.address);
    println!("  export API_KEY={REAL_KEY}\n  crackbox run --secret API_KEY@{HOST}:{port} -- …");

    let inside = demo.step("echo $API_KEY")?;
    demo.claim("the sandbox holds a placeholder", text(&inside).starts_with("sk-ant-PLACEHOLDER-"));

    let reply = demo.step(&format!("curl -sS -H \"x-api-key: $API_KEY\" https://{HOST}:{port}/"))?;
    let received = origin.keys.lock().join(", ");
    demo.claim(&format!("the origin received the real key: {received}"), received == REAL_KEY);
    demo.claim(
        "its echo of the key came back as the placeholder",
        text(&reply).starts_with("you sent sk-ant-PLACEHOLDER-"),
    );

    let refused = demo.step("curl -sS http://elsewhere.test/")?;
    demo.claim("another host is refused", text(&refused).starts_with("denied elsewhere.test"));

    let lookup = demo.step("curl -sS --noproxy '*' https://elsewhere.test/")?;
    let is_nxdomain =
        lookup.status.code() == Some(CURL_COULD_NOT_RESOLVE) && text(&lookup).contains("elsewhere.test (DNS)");
    demo.claim("without the proxy, its name gets NXDOMAIN", is_nxdomain);

    let direct = demo.step(&format!("curl -sSk https://{}/", origin.address))?;
    let is_lost = direct.status.code() == Some(CURL_COULD_NOT_CONNECT) && origin.keys.lock().len() == 1;
    demo.claim("a direct connection, even to the origin's own address, goes nowhere", is_lost);

    ensure!(demo.failures == 0, "{} of the demo's claims did not hold", demo.failures);
    Ok(())
}

impl Demo<'_> {
    fn step(&self, script: &str) -> Result<Output> {
        println!("\n$ {script}");
        let output = Command::new(std::env::current_exe()?)
            .args(["run", "--secret", &format!("API_KEY@{HOST}:{}", self.port), "--upstream-ca", "origin-ca.pem"])
            .args(["--add-host", &format!("{HOST}:127.0.0.1"), "--", "sh", "-c", script])
            .current_dir(self.folder)
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .envs([("API_KEY", REAL_KEY.as_ref()), ("CURL_HOME", self.folder), ("HOME", Path::new("/nonexistent"))])
            .stdin(Stdio::null())
            .output()?;
        let shown = text(&output);
        ensure!(output.status.code() != Some(NO_SANDBOX.into()), "{}", shown.trim().trim_start_matches("crackbox: "));
        ensure!(!shown.contains(REAL_KEY), "the sandbox saw the real key");
        shown.lines().for_each(|line| println!("  {line}"));
        Ok(output)
    }

    fn claim(&mut self, claim: &str, holds: bool) {
        println!("{} {claim}", if holds { "ok:" } else { "FAILED:" });
        self.failures += usize::from(!holds);
    }
}

fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

impl Origin {
    fn start() -> Result<Self> {
        let authority = Authority::ephemeral()?;
        let tls = TlsAcceptor::from(authority.server_config(&HOST.parse()?).map_err(anyhow::Error::from_boxed)?);
        let (workers, listener) =
            (Workers::start(NonZeroUsize::MIN)?, crackbox_relay::bind(([127, 0, 0, 1], 0).into())?);
        let (address, keys) = (listener.local_addr()?, Arc::<Mutex<Vec<String>>>::default());
        let seen = keys.clone();
        let answer = move |request: http::Request<_>| {
            let key = request.headers().get("x-api-key").and_then(|key| key.to_str().ok()).unwrap_or_default();
            seen.lock().push(key.into());
            let response = Response::builder().header(header::CONTENT_TYPE, "text/plain");
            std::future::ready(response.body(body::full(format!("you sent {key}\n"))).map_err(Into::into))
        };
        workers.accept(listener, move |Accepted { stream, worker, .. }| {
            let (handshake, answer) = (tls.accept(stream), answer.clone());
            async move {
                if let Ok(stream) = handshake.await {
                    server::serve(stream, Protocol::Http2, &worker, answer).await;
                }
            }
        })?;
        Ok(Self { address, root: authority.certificate_pem().into(), keys, _workers: workers })
    }
}
