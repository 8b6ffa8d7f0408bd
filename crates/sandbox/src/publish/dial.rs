//! Finds the server on a port of the sandbox, whichever address it is bound to.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpSocket, TcpStream};

/// A server whose queue is full neither takes a connection nor refuses it.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// `socket_for` gives a new socket in the sandbox's network, of the family of an address. `own` is the sandbox's address.
pub(crate) async fn dial_server(
    port: u16,
    own: IpAddr,
    socket_for: impl AsyncFn(IpAddr) -> io::Result<TcpSocket>,
) -> io::Result<TcpStream> {
    for address in [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into(), own] {
        let Ok(socket) = socket_for(address).await else {
            continue;
        };
        let connecting = socket.connect(SocketAddr::new(address, port));
        let Ok(stream) = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await? else {
            continue;
        };
        // Where nothing listens, the kernel may give a socket the very port that it dials, and join it to itself.
        if stream.local_addr()?.port() != port {
            stream.set_nodelay(true)?;
            return Ok(stream);
        }
    }
    Err(io::ErrorKind::ConnectionRefused.into())
}
