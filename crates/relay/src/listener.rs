//! Listening sockets, and the loop that deals their connections out to the workers.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};

use crate::workers::{Worker, Workers};

/// Client connections open at once; one more is closed on arrival. The descriptor limit may bind first.
const MAX_CONNECTIONS: usize = 65_536;
const BACKLOG: i32 = 4096;
/// How long to leave connections in the backlog when `accept` fails, as it does with no descriptor left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const KEEPALIVE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Slots(AtomicUsize);

/// A connection's place in the daemon. Shutdown waits for it, so hold it for as long as the socket.
pub struct Slot(Arc<Slots>);

/// A new connection, on the worker that will serve it.
pub struct Accepted {
    pub stream: TcpStream,
    pub peer: SocketAddr,
    pub worker: Worker,
    pub slot: Slot,
}

pub fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Raises the soft limit on open files to the hard one: the usual 1024 is a few hundred tunnels.
pub fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

pub(crate) fn tune(socket: SockRef<'_>) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))
}

impl Workers {
    /// Serves each connection of `listener` with `serve`, on the workers in turn, until the daemon drains.
    pub fn accept<F, Fut>(&self, listener: std::net::TcpListener, serve: F) -> io::Result<()>
    where
        F: Fn(Accepted) -> Fut + Send + 'static,
        Fut: Future<Output = ()> + Send + 'static,
    {
        listener.set_nonblocking(true)?;
        // Accepted sockets inherit these options, which saves system calls on each.
        tune(SockRef::from(&listener))?;
        let (workers, slots) = (self.all().clone(), self.slots().clone());
        let home = &self.all()[0];
        let _runtime = home.runtime().enter();
        let listener = TcpListener::from_std(listener)?;
        let deal = async move {
            for worker in workers.iter().cycle() {
                let (stream, peer) = next_connection(&listener).await;
                let Some(slot) = slots.take() else { continue };
                if let Ok(stream) = move_to(worker, stream) {
                    worker.runtime().spawn(serve(Accepted { stream, peer, worker: worker.clone(), slot }));
                }
            }
        };
        home.spawn_until_draining(deal);
        Ok(())
    }
}

/// Registers a stream accepted by the first worker with the one that will serve it.
fn move_to(worker: &Worker, stream: TcpStream) -> io::Result<TcpStream> {
    if worker.index() == 0 {
        return Ok(stream);
    }
    let _runtime = worker.runtime().enter();
    TcpStream::from_std(stream.into_std()?)
}

/// No error ends a listener.
async fn next_connection(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let mut warned = false;
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => return (stream, SocketAddr::new(peer.ip().to_canonical(), peer.port())),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

impl Slots {
    fn take(self: &Arc<Self>) -> Option<Slot> {
        let slot = Slot(self.clone());
        (self.0.fetch_add(1, Ordering::Relaxed) < MAX_CONNECTIONS).then_some(slot)
    }

    pub(crate) fn in_use(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}
