//! Published ports in namespaces. A socket stays in the network where it was made, so init makes them, and a thread of
//! the supervisor connects them and copies.

use std::io;
use std::net::{IpAddr, TcpStream};
use std::os::fd::AsFd;
use std::thread::JoinHandle;

use anyhow::{Result, ensure};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::{TcpSocket, UnixStream};
use tokio::sync::{Mutex, oneshot};

use super::channel::Channel;
use super::network_plan::{INSIDE, NetworkPlan};
use crate::publish::{HostPorts, dial_server, forward};
use crate::spec::Spec;

/// The supervisor's side. When it is dropped, the host's ports are closed.
#[derive(Default)]
pub(super) struct Publisher {
    ports: HostPorts,
    /// Dropping the sender ends the thread.
    serving: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// The supervisor's end of the channel to init. It takes one request at a time.
struct SocketMaker {
    channel: Channel,
    /// The same socket, in a form that the runtime can wait on.
    readiness: UnixStream,
}

impl Publisher {
    pub(super) fn bind(spec: &Spec, network: &NetworkPlan) -> Result<Self> {
        for port in spec.published.iter().map(|published| published.port) {
            // A visitor would else be taken for the command, and reach the host's service with its secrets.
            ensure!(
                network.loopback.iter().all(|captured| captured.port() != port),
                "--publish: port {port} inside leads to the host's loopback, since a rule names it; \
                 allow host.crackbox.internal:{port} in place of that rule"
            );
        }
        Ok(Self {
            ports: HostPorts::bind(&spec.published, spec.tell)?,
            serving: None,
        })
    }

    /// `init` answers with [`make_socket`].
    pub(super) fn serve(&mut self, init: Channel) -> io::Result<()> {
        let ports = std::mem::take(&mut self.ports);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let init = {
            let _in_runtime = runtime.enter();
            Mutex::new(SocketMaker::new(init)?)
        };
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::Builder::new().name("publisher".into()).spawn(move || {
            let socket_for = async |address| init.lock().await.socket_for(address).await;
            let dial = async |port| dial_server(port, INSIDE.into(), &socket_for).await;
            let _ = runtime.block_on(forward(&ports, dial, stopped));
        })?;
        self.serving = Some((stop, thread));
        Ok(())
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.serving.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl SocketMaker {
    fn new(channel: Channel) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&channel, true)?;
        let readiness = UnixStream::from_std(channel.as_fd().try_clone_to_owned()?.into())?;
        Ok(Self { channel, readiness })
    }

    async fn socket_for(&self, address: IpAddr) -> io::Result<TcpSocket> {
        self.channel.send(&address)?;
        match self
            .readiness
            .async_io(Interest::READABLE, || self.channel.receive())
            .await?
        {
            Some(((), Some(socket))) => Ok(TcpSocket::from_std_stream(TcpStream::from(socket))),
            _ => Err(io::ErrorKind::AddrNotAvailable.into()),
        }
    }
}

/// Init's side: answers one request with a socket that is not connected yet. Returns whether more may come.
pub(super) fn make_socket(publisher: &Channel) -> bool {
    let Ok(Some((address, _))) = publisher.receive::<IpAddr>() else {
        return false;
    };
    let family = if address.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
    let sent =
        Socket::new(family, Type::STREAM.nonblocking(), None).and_then(|socket| publisher.send_with(&(), socket));
    sent.or_else(|_| publisher.send(&())).is_ok()
}
