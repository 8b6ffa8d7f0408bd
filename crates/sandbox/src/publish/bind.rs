//! Takes the host's ports, before the command starts.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};

use anyhow::{Error, Result, anyhow};
use crackbox_policy::PublishedPort;

use crate::notice::{Notice, Tell};

/// A port that the kernel finds free in IPv4 may be taken in IPv6.
const TRIES_FOR_A_FREE_PORT: usize = 16;

/// Each listener on the host, with the port inside that it leads to.
#[derive(Default)]
pub(crate) struct HostPorts(pub(super) Vec<(TcpListener, u16)>);

impl HostPorts {
    /// Connections wait in the kernel's queue until they are forwarded.
    pub(crate) fn bind(published: &[PublishedPort], tell: Tell<'_>) -> Result<Self> {
        let mut ports = Self::default();
        let mut remarks = Vec::new();
        for wish in published {
            let listeners = listen(wish).map_err(|error| explain(wish, &error))?;
            let place = place(wish.address, listeners[0].local_addr()?.port());
            let warning = if wish.is_local() {
                ""
            } else {
                ", for anyone who can reach this machine there"
            };
            remarks.push(format!("port {} is published at {place}{warning}", wish.port));
            for listener in listeners {
                listener.set_nonblocking(true)?;
                ports.0.push((listener, wish.port));
            }
        }
        remarks.into_iter().map(Notice::Remark).for_each(tell);
        Ok(ports)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Gives at least one listener.
fn listen(wish: &PublishedPort) -> io::Result<Vec<TcpListener>> {
    if let Some(address) = wish.address {
        return Ok(vec![TcpListener::bind((address, wish.host_port))?]);
    }
    if wish.host_port == 0 {
        for _ in 1..TRIES_FOR_A_FREE_PORT {
            if let Ok(listeners) = listen_on_loopback(0) {
                return Ok(listeners);
            }
        }
    }
    listen_on_loopback(wish.host_port)
}

/// A browser may mean either address by `localhost`, so another server on either would take some of its requests.
fn listen_on_loopback(port: u16) -> io::Result<Vec<TcpListener>> {
    let ipv4 = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    match TcpListener::bind((Ipv6Addr::LOCALHOST, ipv4.local_addr()?.port())) {
        Ok(ipv6) => Ok(vec![ipv4, ipv6]),
        Err(error) if lacks_ipv6(&error) => Ok(vec![ipv4]),
        Err(error) => Err(error),
    }
}

fn lacks_ipv6(error: &io::Error) -> bool {
    error.kind() == ErrorKind::AddrNotAvailable
        || error.raw_os_error() == Some(rustix::io::Errno::AFNOSUPPORT.raw_os_error())
}

fn explain(wish: &PublishedPort, error: &io::Error) -> Error {
    let place = place(wish.address, wish.host_port);
    let mend = format!("choose another with --publish HOSTPORT:{}", wish.port);
    match error.kind() {
        ErrorKind::AddrInUse => anyhow!("--publish: {place} is in use; stop what listens there, or {mend}"),
        ErrorKind::PermissionDenied => anyhow!("--publish: you may not listen on {place}, a port for root; {mend}"),
        ErrorKind::AddrNotAvailable => anyhow!("--publish: {place} is not at an address of this machine"),
        _ => anyhow!("--publish: cannot listen on {place}: {error}"),
    }
}

fn place(address: Option<IpAddr>, port: u16) -> String {
    match address {
        Some(address) => SocketAddr::new(address, port).to_string(),
        None => format!("localhost:{port}"),
    }
}
