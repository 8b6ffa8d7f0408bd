//! The socket that a sandbox takes for an ssh agent. Each connection has a thread, and one of its own to the real agent.

use std::collections::HashSet;
use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use crackbox_relay::Quota;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::session::{Decision, Destination, Objection, Session};
use super::wire;

/// OpenSSH's agent has the same limit.
const MAX_MESSAGE: usize = 256 * 1024;
/// ssh holds a connection only while it logs in. With a message in each, these take 16 MiB.
const MAX_CONNECTIONS: usize = 64;
/// Either side may be waiting for a person: for a passphrase, or for a touch of a hardware key.
const TIMEOUT: Duration = Duration::from_secs(300);
/// How long accepting rests after an error, such as a lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// A socket's path has about a hundred bytes, which `TMPDIR` may use up. A sandbox has a `/tmp` of its own.
const PARENT_FOLDER: &str = "/tmp";
const SOCKET_NAME: &str = "agent";
const FAILURE: u8 = 5;
const SUCCESS: u8 = 6;

/// The user's agent, and the servers that it may be used for.
pub struct AgentLoan {
    pub(crate) agent: PathBuf,
    pub(crate) destinations: Vec<Destination>,
}

/// The socket is removed when this is dropped.
pub struct AgentSocket(TempDir);

struct Lender {
    loan: AgentLoan,
    /// Each is said only once, so that a sandbox cannot fill the terminal.
    objections: Mutex<HashSet<Objection>>,
}

impl AgentLoan {
    /// Starts a thread that serves the socket.
    pub fn open(self) -> io::Result<AgentSocket> {
        let folder = tempfile::Builder::new()
            .prefix("crackbox-ssh-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(PARENT_FOLDER)?;
        let socket = AgentSocket(folder);
        let listener = UnixListener::bind(socket.path())?;
        // The folder keeps other users out. A container, which is given the socket alone, may run as any user.
        fs::set_permissions(socket.path(), Permissions::from_mode(0o666))?;
        let lender = Arc::new(Lender {
            loan: self,
            objections: Mutex::default(),
        });
        thread::Builder::new()
            .name("ssh-agent".into())
            .spawn(move || lender.accept(&listener))?;
        Ok(socket)
    }
}

impl AgentSocket {
    pub fn path(&self) -> PathBuf {
        self.0.path().join(SOCKET_NAME)
    }
}

impl Lender {
    fn accept(self: Arc<Self>, listener: &UnixListener) {
        let connections = Quota::new(MAX_CONNECTIONS);
        for client in listener.incoming() {
            let Ok(client) = client else {
                thread::sleep(ACCEPT_PAUSE);
                continue;
            };
            let Some(slot) = connections.take() else { continue };
            let lender = self.clone();
            let _ = thread::Builder::new().spawn(move || {
                let _slot = slot;
                lender.serve(client)
            });
        }
    }

    /// Ends with an error, at the latest when the client closes.
    fn serve(&self, mut client: UnixStream) -> io::Result<()> {
        let mut agent = UnixStream::connect(&self.loan.agent)?;
        for stream in [&client, &agent] {
            stream.set_read_timeout(Some(TIMEOUT))?;
            stream.set_write_timeout(Some(TIMEOUT))?;
        }
        let mut session = Session::new(&self.loan.destinations);
        let mut has_objected = false;
        loop {
            let request = receive(&mut client)?;
            let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
            let reply = match session.decide(&request, now) {
                Decision::Pass => ask(&mut agent, &request)?,
                // Many agents do not know the message, and sign all the same.
                Decision::Bound => ask(&mut agent, &request).map(|_| vec![SUCCESS])?,
                Decision::Refuse(objection) => {
                    // What follows a refusal on the same connection is only its consequence.
                    if !has_objected && self.objections.lock().insert(objection) {
                        tracing::warn!("the ssh agent refused {objection}");
                    }
                    // The far machine could else bind this connection to a session of its own.
                    if objection == Objection::Forwarding {
                        return client.write_all(&wire::string(&[FAILURE]));
                    }
                    has_objected = true;
                    vec![FAILURE]
                }
            };
            client.write_all(&wire::string(&reply))?;
        }
    }
}

fn ask(agent: &mut UnixStream, request: &[u8]) -> io::Result<Vec<u8>> {
    agent.write_all(&wire::string(request))?;
    receive(agent)
}

fn receive(stream: &mut UnixStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_be_bytes(length) as usize;
    if length > MAX_MESSAGE {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut message = vec![0; length];
    stream.read_exact(&mut message)?;
    Ok(message)
}
