//! Starts the servers that sign tokens: Glewlwyd, which is a real OpenID provider, and a stand-in that signs anything.

use std::net::SocketAddr;

use serde_json::Value;

use super::{Run, Running, World, python, raw, repository};

/// `tests/clients/glewlwyd.py` says which users and clients it has.
pub(crate) struct Glewlwyd {
    pub(crate) issuer: String,
    _process: Running,
}

/// `tests/clients/issuer.py` says what it answers.
pub(crate) struct StandIn {
    pub(crate) address: SocketAddr,
    _process: Running,
}

impl Glewlwyd {
    /// Its client returns to `callback`, and its tokens can be aimed at `resources`.
    pub(crate) fn start(world: &World, callback: &str, resources: &[&str]) -> Self {
        let mut command = world.command(python());
        let port = raw::free_port().to_string();
        command
            .args([&repository("tests/clients/glewlwyd.py"), &port, callback])
            .args(resources);
        let process = command.start();
        Self {
            issuer: process.line_after("issuer "),
            _process: process,
        }
    }

    /// Signs in at an authorization URL, and returns where the browser is sent.
    pub(crate) fn consent(&self, world: &World, url: &str, username: &str) -> String {
        assert!(url.starts_with(&self.issuer), "{url}");
        let arguments = [&repository("tests/clients/glewlwyd.py"), "consent", url, username];
        world.command(python()).args(arguments).succeeds().stdout.trim().into()
    }
}

impl StandIn {
    pub(crate) fn start(world: &World) -> Self {
        let process = world
            .command(python())
            .arg(repository("tests/clients/issuer.py"))
            .start();
        Self {
            address: format!("127.0.0.1:{}", process.line_after("port ")).parse().unwrap(),
            _process: process,
        }
    }

    /// An `Authorization` line with a token that has these claims.
    pub(crate) fn bearer(&self, claims: Value) -> String {
        format!(
            "Authorization: Bearer {}",
            self.call("POST /mint", &claims).as_str().unwrap()
        )
    }

    pub(crate) fn set(&self, state: Value) {
        self.call("POST /set", &state);
    }

    pub(crate) fn calls_to(&self, path: &str) -> u64 {
        self.call("GET /calls", &Value::Null)[path].as_u64().unwrap_or(0)
    }

    fn call(&self, request: &str, body: &Value) -> Value {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let message = format!("{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let reply = raw::read_rest(raw::send(self.address, message));
        serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap()
    }
}
