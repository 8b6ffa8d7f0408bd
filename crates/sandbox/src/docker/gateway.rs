//! Proves that nothing answers at the gateway's address of an internal network.
//!
//! An engine that ignores the option which closes it gives the host that address, and so gives the command every service
//! of the host. So a process in the proxy's container looks for itself, before the command starts.

use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bollard::exec::StartExecResults;
use bollard::models::ExecConfig;
use futures_util::StreamExt;

use super::engine::{Engine, Plainly, texts};
use super::network::Network;

/// The first argument that makes this executable look at a gateway. The second is its address.
pub(crate) const PROBE_ARGUMENT: &str = "--as-sandbox-gateway-probe";
const OPEN: &str = "open";
const CLOSED: &str = "closed";
const UNKNOWN: &str = "unknown";

/// Any port would do, since a refusal is an answer too. This is the port that discards.
const PORT: u16 = 9;
/// On a bridge, the kernel that asks for a neighbour is the one that answers, and it takes microseconds.
const ANSWER_TIME: Duration = Duration::from_millis(50);
/// A kernel gives up on a neighbour after three seconds.
const GIVE_UP_TIME: Duration = Duration::from_secs(10);
const PROBE_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REPORT: usize = 4096;

/// `proxy` is a running container of crackbox's own image, with a leg on `network`.
pub(super) async fn prove_closed(engine: &Engine, proxy: &str, network: &Network) -> Result<()> {
    let gateway = network.gateway();
    let report = tokio::time::timeout(PROBE_TIMEOUT, probe(engine, proxy, gateway)).await;
    let doubt = format!("cannot prove that the host is out of the container's reach at {gateway}");
    let report = report.context("no answer came").flatten().context(doubt.clone())?;
    match report.trim() {
        CLOSED => Ok(()),
        OPEN => {
            let warning = match network.warning.as_str() {
                "" => String::new(),
                text => format!(" (it said: {text})"),
            };
            bail!(
                "the engine left the host within the container's reach at {gateway}{warning}; \
                 use Docker 20.10 or later, or Podman by its unix:// socket, or leave out --image"
            )
        }
        UNKNOWN => bail!("{doubt}; make runc or crun the engine's default runtime"),
        _ => bail!(
            "{doubt}; if the proxy's image is of an older crackbox, make it again, \
             or for a shared daemon run `arizuko sandbox INSTANCE up`"
        ),
    }
}

async fn probe(engine: &Engine, proxy: &str, gateway: Ipv4Addr) -> Result<String> {
    let config = ExecConfig {
        cmd: texts(["crackbox", PROBE_ARGUMENT, &gateway.to_string()]),
        attach_stdout: Some(true),
        ..Default::default()
    };
    let id = engine.create_exec(proxy, config).await.plainly()?.id;
    let mut report = String::new();
    // The input is kept open, since closing it would end the output too.
    if let StartExecResults::Attached {
        mut output,
        input: _input,
    } = engine.start_exec(&id, None).await.plainly()?
    {
        while !report.ends_with('\n')
            && report.len() < MAX_REPORT
            && let Some(piece) = output.next().await
        {
            report += &piece.plainly()?.to_string();
        }
    }
    Ok(report)
}

/// The whole job of that process.
pub(crate) fn report_on(gateway: Ipv4Addr) -> Result<()> {
    let dial = |patience| TcpStream::connect_timeout(&SocketAddr::from((gateway, PORT)), patience).map(drop);
    let neighbours = || std::fs::read_to_string("/proc/net/arp").unwrap_or_default();
    Ok(writeln!(io::stdout(), "{}", judge(gateway, dial, neighbours))?)
}

/// A firewall can silence one port and leave others open, so silence alone proves nothing. The kernel must also have
/// asked who has the address, and have had no answer.
fn judge(
    gateway: Ipv4Addr,
    dial: impl Fn(Duration) -> io::Result<()>,
    neighbours: impl Fn() -> String,
) -> &'static str {
    let failure = match dial(ANSWER_TIME).map_err(|error| error.kind()) {
        Ok(()) | Err(ErrorKind::ConnectionRefused) => return OPEN,
        Err(failure) => failure,
    };
    match has_answered(&neighbours(), gateway) {
        Some(true) => OPEN,
        Some(false) => CLOSED,
        // gVisor shows no neighbours. A firewall says at once that a host is unreachable, and a kernel only later.
        None if failure == ErrorKind::TimedOut => match dial(GIVE_UP_TIME).map_err(|error| error.kind()) {
            Ok(()) | Err(ErrorKind::ConnectionRefused) => OPEN,
            Err(ErrorKind::HostUnreachable) => CLOSED,
            Err(_) => UNKNOWN,
        },
        None => UNKNOWN,
    }
}

/// What the kernel's table of neighbours says of `address`, or `None` if it has not asked.
fn has_answered(table: &str, address: Ipv4Addr) -> Option<bool> {
    let address = address.to_string();
    table
        .lines()
        .find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [listed, _hardware_type, flags, ..] if listed == address => Some(flags != "0x0"),
            _ => None,
        })
}

#[cfg(test)]
mod tests {
    use ErrorKind::{ConnectionRefused, HostUnreachable, TimedOut};

    use super::*;

    #[test]
    fn only_an_unanswered_question_proves_the_gateway_closed() {
        const ASKED: &str = "198.19.0.1 0x1 0x0 00:00:00:00:00:00 * eth1";
        const ANSWERED: &str = "198.19.0.1 0x1 0x2 02:42:00:00:00:01 * eth1";
        const OF_ANOTHER: &str = "198.19.0.10 0x1 0x0 00:00:00:00:00:00 * eth1";
        for (soon, later, table, verdict) in [
            (TimedOut, TimedOut, ASKED, CLOSED),
            (TimedOut, TimedOut, ANSWERED, OPEN),
            (HostUnreachable, HostUnreachable, ANSWERED, OPEN),
            (ConnectionRefused, ConnectionRefused, "", OPEN),
            (TimedOut, HostUnreachable, "", CLOSED),
            (TimedOut, TimedOut, OF_ANOTHER, UNKNOWN),
            (HostUnreachable, HostUnreachable, "", UNKNOWN),
        ] {
            let dial = |patience| Err(io::Error::from(if patience == ANSWER_TIME { soon } else { later }));
            let found = judge(Ipv4Addr::new(198, 19, 0, 1), dial, || table.into());
            assert_eq!(found, verdict, "{soon} {later} {table}");
        }
    }
}
