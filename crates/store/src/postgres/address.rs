//! Turns connection parameters into the servers to try, and how to log in to each.

use std::path::PathBuf;
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio_postgres::Config;
use tokio_postgres::config::SslMode;

use super::parameters::{FORM, Parameters, Variables};
use super::password_file;
use super::tls::{Security, Tls};
use crate::error::StoreError;

/// Where Debian's and Red Hat's libpq look when no host is named.
const USUAL_SOCKET_FOLDER: &str = "/var/run/postgresql";
const USUAL_PORT: u16 = 5432;
/// This limit is for each host, so that a silent one leaves time for the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// libpq waits for ever under `connect_timeout=0`, but every other use of the store waits with us.
const LONGEST_CONNECT_TIMEOUT: Duration = Duration::from_secs(600);
/// What TLS and the login may take beyond `connect_timeout`.
const LOGIN_ALLOWANCE: Duration = Duration::from_secs(1);
/// A server that has vanished is noticed after ten seconds, unless the parameters say otherwise.
const DEAD_PEER: &str = "keepalives_idle=10 tcp_user_timeout=10000";
/// Parameters that the client library reads as libpq does, and its names for them.
const PASSED_ON: [(&str, &str); 10] = [
    ("channel_binding", "channel_binding"),
    ("keepalives", "keepalives"),
    ("keepalives_count", "keepalives_retries"),
    ("keepalives_idle", "keepalives_idle"),
    ("keepalives_interval", "keepalives_interval"),
    ("keepalives_retries", "keepalives_retries"),
    ("options", "options"),
    ("sslnegotiation", "sslnegotiation"),
    ("target_session_attrs", "target_session_attrs"),
    ("tcp_user_timeout", "tcp_user_timeout"),
];

pub(super) struct Address {
    parameters: Parameters,
    /// One for each host.
    servers: Vec<Server>,
    security: Security,
    /// What errors call the database.
    pub(super) place: PathBuf,
}

struct Server {
    /// A name, an address, or the folder of a socket.
    host: String,
    port: u16,
    config: Config,
}

/// All that it takes to connect to one server.
pub(super) struct Attempt {
    pub(super) config: Config,
    pub(super) tls: Tls,
    pub(super) limit: Duration,
    /// Why the password file was not used, to be said if the attempt fails.
    pub(super) remark: Option<String>,
}

impl Address {
    pub(super) fn parse(url: &str, variables: &Variables) -> Result<Self, String> {
        let parameters = Parameters::gather(url, variables)?;
        let security = Security::read(&parameters)?;
        let servers = servers(&parameters, security.mode)?;
        Ok(Self {
            place: format!("PostgreSQL at {}", servers[0].host).into(),
            parameters,
            servers,
            security,
        })
    }

    /// The files are read anew each time, so a password or certificate that was replaced needs no restart.
    pub(super) fn attempts(&self) -> Result<Vec<Attempt>, String> {
        let tls = self.security.connector(&self.parameters)?;
        let mut attempts = Vec::new();
        for server in &self.servers {
            let mut config = server.config.clone();
            let remark = self.add_password(server, &mut config).err();
            attempts.push(Attempt {
                limit: config.get_connect_timeout().copied().unwrap_or_default() + LOGIN_ALLOWANCE,
                config,
                tls: tls.clone(),
                remark,
            });
        }
        if self.parameters.get("load_balance_hosts") == Some("random") {
            attempts.shuffle(&mut rand::rng());
        }
        Ok(attempts)
    }

    pub(super) fn failure(&self, why: &dyn std::fmt::Display) -> StoreError {
        StoreError::Engine {
            place: self.place.clone(),
            why: why.to_string(),
        }
    }

    fn add_password(&self, server: &Server, config: &mut Config) -> Result<(), String> {
        if let Some(password) = self.parameters.get("password") {
            config.password(password);
            return Ok(());
        }
        let Some(file) = self.parameters.file("passfile", ".pgpass") else {
            return Ok(());
        };
        let host = match server.host.as_str() {
            USUAL_SOCKET_FOLDER => "localhost",
            host => host,
        };
        let user = config.get_user().unwrap_or_default();
        let database = config.get_dbname().unwrap_or(user);
        if let Some(password) = password_file::find(&file, [host, &server.port.to_string(), database, user])? {
            config.password(password.as_bytes());
        }
        Ok(())
    }
}

/// There is at least one.
fn servers(parameters: &Parameters, mode: SslMode) -> Result<Vec<Server>, String> {
    let list = |key| match parameters.get(key) {
        Some(text) => text.split(',').map(str::trim).collect(),
        None => Vec::new(),
    };
    let hosts = list("host");
    let addresses = list("hostaddr");
    let ports = list("port");
    let count = hosts.len().max(addresses.len()).max(1);
    let is_one_each = |items: &[&str]| items.is_empty() || items.len() == count;
    if !(is_one_each(&hosts) && is_one_each(&addresses) && (is_one_each(&ports) || ports.len() == 1)) {
        return Err("host, hostaddr and port list different numbers of servers".into());
    }
    let common = common_config(parameters)?;
    let mut servers = Vec::new();
    for index in 0..count {
        let address = addresses.get(index).filter(|address| !address.is_empty());
        let host = hosts.get(index).filter(|host| !host.is_empty());
        let host = *host.or(address).unwrap_or(&USUAL_SOCKET_FOLDER);
        let port = match ports.get(index).or(ports.first()) {
            Some(port) if !port.is_empty() => port.parse().map_err(|_| format!("the port is no number; {FORM}"))?,
            _ => USUAL_PORT,
        };
        // PostgreSQL speaks no TLS on a socket of the same machine.
        let is_local = host.starts_with('/') && address.is_none();
        let mut config = common.clone();
        config.host(host).port(port);
        config.ssl_mode(if is_local { SslMode::Disable } else { mode });
        if let Some(address) = address {
            config.hostaddr(address.parse().map_err(|_| "hostaddr is not an IP address")?);
        }
        let host = host.to_owned();
        servers.push(Server { host, port, config });
    }
    Ok(servers)
}

/// What all of the servers have in common.
fn common_config(parameters: &Parameters) -> Result<Config, String> {
    let mut text = String::from(DEAD_PEER);
    for (key, known_as) in PASSED_ON {
        let Some(value) = parameters.get(key) else { continue };
        let pair = format!(" {known_as}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"));
        if pair.parse::<Config>().is_err() {
            return Err(format!("{key} has a value that crackbox does not take"));
        }
        text.push_str(&pair);
    }
    let mut config: Config = text.parse().map_err(|_| FORM)?;
    match parameters.get("user") {
        Some(user) => config.user(user),
        None => config.user(whoami::username().map_err(|_| "name a user in it, or set PGUSER")?),
    };
    if let Some(database) = parameters.get("dbname") {
        config.dbname(database);
    }
    let name = parameters.get("application_name");
    config.application_name(
        name.or(parameters.get("fallback_application_name"))
            .unwrap_or("crackbox"),
    );
    config.connect_timeout(connect_timeout(parameters)?);
    Ok(config)
}

fn connect_timeout(parameters: &Parameters) -> Result<Duration, String> {
    match parameters.get("connect_timeout").map(str::parse::<i64>) {
        None => Ok(CONNECT_TIMEOUT),
        Some(Ok(..=0)) => Ok(LONGEST_CONNECT_TIMEOUT),
        Some(Ok(seconds)) => Ok(Duration::from_secs(seconds.unsigned_abs()).min(LONGEST_CONNECT_TIMEOUT)),
        Some(Err(_)) => Err("connect_timeout (or PGCONNECT_TIMEOUT) is a whole number of seconds".into()),
    }
}
