//! Two network namespaces on one wire: the command's, and a gateway that takes every address for its own.
//!
//! The gateway has no other link, so nothing leaves it but through the sockets handed to the supervisor. Keeping
//! those out of the command's namespace leaves every port there free for the command's own servers.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use ipnet::{Ipv4Net, Ipv6Net};
use nix::sched::{CloneFlags, unshare};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::channel::{Channel, Report, Role};
use super::netlink::{LOCAL_TABLE, LOOPBACK, MAIN_TABLE, Netlink};
use super::network_plan::{DNS_ADDRESS, GATEWAY, INSIDE, INSIDE_V6, NetworkPlan};

/// Interface numbers, clear of the tunnel devices that some kernels put in every namespace.
/// The kernel brings a pair's carrier up at once only if they differ.
const GATEWAY_LINK: u32 = 100;
const INSIDE_LINK: u32 = 101;
const CARRIER_TIMEOUT: Duration = Duration::from_secs(5);
/// Ports opened because the command dialled them.
const MAX_DIALLED_PORTS: usize = 1024;
/// Connections that may wait on one port to be accepted.
const BACKLOG: i32 = 4096;

/// What our listeners and their connections send has this mark. The kernel's own refusal of a closed port does not.
const LISTENERS_MARK: u32 = 1;

pub(super) struct Network {
    /// The namespace that init must enter.
    pub(super) inside: File,
    any_address: IpAddr,
    ports: BTreeSet<u16>,
    max_ports: usize,
}

impl Network {
    /// Called in what becomes the command's namespace, and returns in the gateway's.
    pub(super) fn build(plan: &NetworkPlan, supervisor: &Channel) -> Result<Self> {
        let namespace = File::open("/proc/self/ns/net")?;
        let inside = Netlink::open()?;
        inside.set_up(LOOPBACK)?;
        // The command has no capability, even as root, and no port here is worth guarding.
        let _ = fs::write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0");
        for address in &plan.loopback {
            let listener = listen_at(*address).with_context(|| format!("cannot listen on {address}"))?;
            supervisor.send_with(&Report::Socket(Role::Loopback), listener)?;
        }

        unshare(CloneFlags::CLONE_NEWNET)?;
        let outside = Netlink::open()?;
        outside
            .add_pair(GATEWAY_LINK, INSIDE_LINK, namespace.as_fd())
            .context("cannot make a veth pair; load its module with `sudo modprobe veth`")?;
        connect(plan, &inside, &outside)?;
        supervisor.send_with(&Report::Socket(Role::Dns), UdpSocket::bind(DNS_ADDRESS)?)?;
        supervisor.send_with(&Report::Socket(Role::SynWatch), syn_watch()?)?;

        let any_address = if plan.has_ipv6() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        let max_ports = plan.ports.len() + MAX_DIALLED_PORTS;
        let mut network = Self {
            inside: namespace,
            any_address,
            ports: BTreeSet::new(),
            max_ports,
        };
        for port in &plan.ports {
            network.listen(*port, supervisor)?;
        }

        let start = Instant::now();
        while !outside.is_running(GATEWAY_LINK)? {
            ensure!(start.elapsed() < CARRIER_TIMEOUT, "its link did not come up");
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(network)
    }

    /// For when the command's `connect` cannot be held until its port is open. The socket shows each attempt.
    ///
    /// An attempt on a closed port then gets no refusal, so the client repeats it after a second and finds the port open.
    pub(super) fn watch_attempts(&self) -> io::Result<File> {
        // A filter on the way back would take the new rule for the lack of a route, and drop all that comes in.
        for link in ["all", "eth0"] {
            let setting = format!("/proc/sys/net/ipv4/conf/{link}/rp_filter");
            if fs::read_to_string(&setting)?.trim() != "0" {
                fs::write(&setting, "0")?;
            }
        }
        Netlink::open()?.drop_unmarked_tcp(LISTENERS_MARK)?;
        Ok(OwnedFd::from(syn_watch()?).into())
    }

    /// Opens the port of the next attempt that `watch` shows.
    pub(super) fn open_attempted_port(&mut self, mut watch: &File, supervisor: &Channel) {
        let mut packet = [0; 64];
        if let Ok(length) = watch.read(&mut packet)
            && let Some(dialled) = syn_destination(&packet[..length])
        {
            // The attempts on a port that cannot be opened go unanswered.
            let _ = self.listen(dialled.port(), supervisor);
        }
    }

    pub(super) fn listen(&mut self, port: u16, supervisor: &Channel) -> io::Result<()> {
        if self.ports.len() >= self.max_ports || !self.ports.insert(port) {
            return Ok(());
        }
        let listener = listen_at(SocketAddr::new(self.any_address, port))?;
        supervisor.send_with(&Report::Socket(Role::Gateway), listener)
    }
}

fn connect(plan: &NetworkPlan, inside: &Netlink, outside: &Netlink) -> Result<()> {
    outside.set_up(LOOPBACK)?;
    outside.set_up(GATEWAY_LINK)?;
    inside.set_up(INSIDE_LINK)?;
    let join = |address: IpAddr, prefix_len, everything| {
        inside.add_address(INSIDE_LINK, address, prefix_len)?;
        outside.add_route(address.into(), GATEWAY_LINK, LOCAL_TABLE)?;
        outside.add_route(everything, LOOPBACK, LOCAL_TABLE)
    };
    outside.add_address(GATEWAY_LINK, GATEWAY.into(), 32)?;
    join(INSIDE.into(), plan.stand_in_prefix_len, Ipv4Net::default().into())?;
    if plan.has_ipv6() {
        join(INSIDE_V6.into(), 128, Ipv6Net::default().into())
            .context("a rule names an IPv6 address, but IPv6 is off")?;
    }
    for net in &plan.routes {
        inside.add_route(*net, INSIDE_LINK, MAIN_TABLE)?;
    }
    Ok(())
}

fn listen_at(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_mark(LISTENERS_MARK)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// The kernel refuses a port with no listener by itself; this copy of the attempt lets us say so.
fn syn_watch() -> io::Result<Socket> {
    use libc::{BPF_ALU, BPF_AND, BPF_B, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET};
    const FLAGS_OFFSET: u32 = 13;
    const SYN: u32 = 0x02;
    const ACK: u32 = 0x10;
    let step = |code: u32, skip_if_not, operand| SockFilter::new(code as u16, 0, skip_if_not, operand);
    let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::TCP))?;
    socket.attach_filter(&[
        step(BPF_LDX | BPF_B | BPF_MSH, 0, 0),
        step(BPF_LD | BPF_B | BPF_IND, 0, FLAGS_OFFSET),
        step(BPF_ALU | BPF_AND, 0, SYN | ACK),
        step(BPF_JMP | BPF_JEQ, 1, SYN),
        step(BPF_RET, 0, 64),
        step(BPF_RET, 0, 0),
    ])?;
    Ok(socket)
}

/// Where a packet from the watch was going.
pub(super) fn syn_destination(packet: &[u8]) -> Option<SocketAddr> {
    let ip: [u8; 4] = packet.get(16..20)?.try_into().ok()?;
    let header_length = usize::from(packet.first()? & 0x0f) * 4;
    let port: [u8; 2] = packet.get(header_length + 2..header_length + 4)?.try_into().ok()?;
    Some(SocketAddr::from((ip, u16::from_be_bytes(port))))
}
