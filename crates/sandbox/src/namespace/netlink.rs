//! The few `ip link`, `ip address`, `ip route` and `ip rule` requests that the sandbox needs, laid out as in rtnetlink(7).
//!
//! They are written out here because the crates that know every such message take a tenth of the first build.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use ipnet::IpNet;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

pub(super) const LOOPBACK: u32 = 1;
pub(super) const MAIN_TABLE: u8 = libc::RT_TABLE_MAIN;
pub(super) const LOCAL_TABLE: u8 = libc::RT_TABLE_LOCAL;
/// Both ends have it. With ARP off a packet is addressed to the sender's own, so no neighbour needs finding.
const HARDWARE_ADDRESS: [u8; 6] = [2, 0, 198, 18, 0, 1];
const MTU: u32 = 65_535;
/// From `linux/veth.h`.
const VETH_INFO_PEER: u16 = 1;
/// From `linux/fib_rules.h`.
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_FWMASK: u16 = 16;
const FRA_IP_PROTO: u16 = 22;
const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_BLACKHOLE: u8 = 6;
/// The size of `nlmsghdr`, which every message starts with.
const HEADER_SIZE: usize = 16;
const MAX_REPLY: usize = 8192;

/// Configures the network namespace in which it was opened.
pub(super) struct Netlink(OwnedFd);

impl Netlink {
    pub(super) fn open() -> io::Result<Self> {
        let socket = rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        Ok(Self(socket))
    }

    /// Makes a veth pair with the end `near` here and the end `far` in another namespace.
    pub(super) fn add_pair(&self, near: u32, far: u32, far_namespace: BorrowedFd<'_>) -> io::Result<()> {
        let mut peer = end_of_pair(far);
        peer.extend(attribute(
            libc::IFLA_NET_NS_FD,
            &far_namespace.as_raw_fd().to_ne_bytes(),
        ));
        let mut kind = attribute(libc::IFLA_INFO_KIND, b"veth\0");
        kind.extend(attribute(libc::IFLA_INFO_DATA, &attribute(VETH_INFO_PEER, &peer)));
        let mut request = end_of_pair(near);
        request.extend(attribute(libc::IFLA_LINKINFO, &kind));
        self.change(libc::RTM_NEWLINK, &request)
    }

    pub(super) fn set_up(&self, index: u32) -> io::Result<()> {
        self.change(libc::RTM_SETLINK, &link(index, libc::IFF_UP))
    }

    pub(super) fn is_running(&self, index: u32) -> io::Result<bool> {
        // The flags of `ifinfomsg` come after its family, type and index.
        const FLAGS_OFFSET: usize = HEADER_SIZE + 8;
        let reply = self.ask(libc::RTM_GETLINK, 0, &link(index, 0))?;
        Ok(number_at(&reply, FLAGS_OFFSET)? & libc::IFF_RUNNING != 0)
    }

    pub(super) fn add_address(&self, index: u32, ip: IpAddr, prefix_len: u8) -> io::Result<()> {
        // This is `ifaddrmsg`. Nobody else is on the link, so the address need not be probed for first.
        let mut request = vec![family(ip), prefix_len, libc::IFA_F_NODAD as u8, libc::RT_SCOPE_UNIVERSE];
        request.extend(index.to_ne_bytes());
        request.extend(attribute(libc::IFA_LOCAL, &octets(ip)));
        request.extend(attribute(libc::IFA_ADDRESS, &octets(ip)));
        self.change(libc::RTM_NEWADDR, &request)
    }

    /// A route through `LOOPBACK` makes every address of `to` this namespace's own.
    pub(super) fn add_route(&self, to: IpNet, index: u32, table: u8) -> io::Result<()> {
        const ANY_SOURCE: u8 = 0;
        const ANY_SERVICE: u8 = 0;
        const NO_FLAGS: u32 = 0;
        let (scope, kind) = match index {
            LOOPBACK => (libc::RT_SCOPE_HOST, libc::RTN_LOCAL),
            _ => (libc::RT_SCOPE_LINK, libc::RTN_UNICAST),
        };
        // This is `rtmsg`.
        let mut request = vec![family(to.addr()), to.prefix_len(), ANY_SOURCE, ANY_SERVICE];
        request.extend([table, libc::RTPROT_STATIC, scope, kind]);
        request.extend(NO_FLAGS.to_ne_bytes());
        request.extend(attribute(libc::RTA_DST, &octets(to.network())));
        request.extend(attribute(libc::RTA_OIF, &index.to_ne_bytes()));
        match self.change(libc::RTM_NEWROUTE, &request) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            added => added,
        }
    }

    /// Drops the TCP over IPv4 that this namespace sends, unless it is from a socket that has `mark`.
    pub(super) fn drop_unmarked_tcp(&self, mark: u32) -> io::Result<()> {
        let mut dropping = rule(1, libc::RT_TABLE_UNSPEC, FR_ACT_BLACKHOLE);
        dropping.extend(attribute(FRA_IIFNAME, b"lo\0"));
        dropping.extend(attribute(FRA_IP_PROTO, &[libc::IPPROTO_TCP as u8]));
        dropping.extend(attribute(FRA_FWMARK, &0u32.to_ne_bytes()));
        dropping.extend(attribute(FRA_FWMASK, &mark.to_ne_bytes()));
        self.change(libc::RTM_NEWRULE, &dropping)?;
        // The rule for the local table comes first by birth, and must move behind that one.
        self.change(libc::RTM_NEWRULE, &rule(2, LOCAL_TABLE, FR_ACT_TO_TBL))?;
        let reply = self.ask(libc::RTM_DELRULE, libc::NLM_F_ACK, &rule(0, LOCAL_TABLE, FR_ACT_TO_TBL))?;
        acknowledged(&reply)
    }

    fn change(&self, kind: u16, request: &[u8]) -> io::Result<()> {
        acknowledged(&self.ask(kind, libc::NLM_F_ACK | libc::NLM_F_CREATE, request)?)
    }

    fn ask(&self, kind: u16, flags: i32, request: &[u8]) -> io::Result<Vec<u8>> {
        let mut message = Vec::new();
        message.extend(((HEADER_SIZE + request.len()) as u32).to_ne_bytes());
        message.extend(kind.to_ne_bytes());
        message.extend(((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes());
        // One request is open at a time, so the sequence number and the sender stay zero.
        message.resize(HEADER_SIZE, 0);
        message.extend(request);
        rustix::net::send(&self.0, &message, SendFlags::empty())?;
        let mut reply = vec![0; MAX_REPLY];
        let (length, _) = rustix::net::recv(&self.0, &mut reply[..], RecvFlags::empty())?;
        reply.truncate(length);
        Ok(reply)
    }
}

/// The kernel acknowledges a change with an error's number, negated, which is zero if all went well.
fn acknowledged(reply: &[u8]) -> io::Result<()> {
    match number_at(reply, HEADER_SIZE)? {
        0 => Ok(()),
        negated => Err(io::Error::from_raw_os_error(-negated)),
    }
}

/// A `fib_rule_hdr` for all of IPv4, with its priority.
fn rule(priority: u32, table: u8, action: u8) -> Vec<u8> {
    let no_flags = [0; 4];
    let mut rule = [[libc::AF_INET as u8, 0, 0, 0], [table, 0, 0, action], no_flags].concat();
    rule.extend(attribute(FRA_PRIORITY, &priority.to_ne_bytes()));
    rule
}

fn end_of_pair(index: u32) -> Vec<u8> {
    let mut end = link(index, libc::IFF_NOARP);
    end.extend(attribute(libc::IFLA_IFNAME, b"eth0\0"));
    end.extend(attribute(libc::IFLA_ADDRESS, &HARDWARE_ADDRESS));
    end.extend(attribute(libc::IFLA_MTU, &MTU.to_ne_bytes()));
    end
}

/// An `ifinfomsg` that turns `flags` on and leaves the others as they are.
fn link(index: u32, flags: i32) -> Vec<u8> {
    let any_family_and_type = [0; 4];
    let changed = flags;
    [
        any_family_and_type,
        index.to_ne_bytes(),
        flags.to_ne_bytes(),
        changed.to_ne_bytes(),
    ]
    .concat()
}

/// An `rtattr`: its length and kind, then its value, padded to a multiple of four bytes.
fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn number_at(reply: &[u8], offset: usize) -> io::Result<i32> {
    let bytes = reply
        .get(offset..)
        .and_then(|rest| rest.first_chunk())
        .ok_or(io::ErrorKind::InvalidData)?;
    Ok(i32::from_ne_bytes(*bytes))
}

fn family(ip: IpAddr) -> u8 {
    match ip {
        IpAddr::V4(_) => libc::AF_INET as u8,
        IpAddr::V6(_) => libc::AF_INET6 as u8,
    }
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}
