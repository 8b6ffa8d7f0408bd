//! Which addresses and ports of the sandbox's network lead anywhere under a policy.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crackbox_policy::{Admission, Grant, Host, Hosts, Mode, Policy, Ports, Target};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use super::own_names::OwnNames;

pub(super) const GATEWAY: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
/// The command's own address.
pub(super) const INSIDE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
/// In the range that RFC 5180 sets aside, as RFC 2544 does for the two above.
pub(super) const INSIDE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 2);
pub(super) const PROXY_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(GATEWAY), 3128);
pub(super) const DNS_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(GATEWAY), 53);
/// More ranges than this share a default route. Each connection is judged either way.
const MAX_ROUTES: usize = 256;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NetworkPlan {
    /// The length of the prefix, around the gateway, that the proxy's DNS takes its stand-in addresses from.
    pub(super) stand_in_prefix_len: u8,
    /// Where the gateway listens from the start.
    pub(super) ports: BTreeSet<u16>,
    /// Whether it must also listen on whichever port the command dials.
    pub(super) any_port: bool,
    /// The ranges that are routed to the gateway, beside the stand-in addresses.
    pub(super) routes: Vec<IpNet>,
    /// Ports of the host's loopback that a rule names. Clients dial those directly, so they are captured there.
    pub(super) loopback: BTreeSet<SocketAddr>,
    /// What the client meant by each of `loopback`. Of two for one address, the first counts.
    #[serde(skip)]
    loopback_targets: Vec<(SocketAddr, Target)>,
    #[serde(skip)]
    pub(super) own_names: OwnNames,
}

impl NetworkPlan {
    /// `is_intercepted` tells whether the proxy reads the requests to an admitted target.
    pub fn new(policy: &Policy, is_intercepted: &dyn Fn(&Admission) -> bool, stand_in_prefix_len: u8) -> Self {
        let mut plan = Self {
            stand_in_prefix_len,
            own_names: OwnNames::of_host(policy),
            ..Self::default()
        };
        plan.ports.extend([DNS_ADDRESS.port(), PROXY_ADDRESS.port()]);
        plan.ports.extend(Ports::WEB);
        if policy.mode() != Mode::Enforce {
            plan.open_every_port();
            plan.route_every_address();
        }
        for rule in policy.network_rules() {
            if let Some(host) = loopback_host(rule.hosts()) {
                if let Ports::One(port) = rule.ports() {
                    plan.capture_loopback(Target { host, port }, policy, is_intercepted);
                }
                continue;
            }
            match rule.hosts() {
                Hosts::Any => plan.routes.push(Ipv4Net::default().into()),
                Hosts::Range(net) => plan.routes.push(*net),
                _ => {}
            }
            match rule.ports() {
                Ports::One(port) => plan.ports.extend([port]),
                Ports::Any => plan.open_every_port(),
                _ => {}
            }
        }
        plan.shorten_routes();
        plan
    }

    /// For a policy that may come to name any port while the command runs.
    pub fn open_every_port(&mut self) {
        self.any_port = true;
    }

    /// Takes in a connection to a bare address, so that it is recorded, where it would else have no route.
    pub fn route_every_address(&mut self) {
        self.routes.push(Ipv4Net::default().into());
        self.shorten_routes();
    }

    pub(super) fn has_ipv6(&self) -> bool {
        self.routes.iter().any(|net| net.addr().is_ipv6())
    }

    pub(super) fn loopback_target(&self, listener: SocketAddr) -> Option<Target> {
        let (_, target) = self.loopback_targets.iter().find(|(address, _)| *address == listener)?;
        Some(target.clone())
    }

    fn shorten_routes(&mut self) {
        self.routes = IpNet::aggregate(&self.routes);
        if self.routes.len() > MAX_ROUTES {
            let has_ipv6 = self.has_ipv6();
            self.routes = vec![Ipv4Net::default().into()];
            if has_ipv6 {
                self.routes.push(Ipv6Net::default().into());
            }
        }
    }

    fn capture_loopback(&mut self, target: Target, policy: &Policy, is_intercepted: &dyn Fn(&Admission) -> bool) {
        let Ok(admission) = policy.admit(&target) else { return };
        if *admission.grant() == Grant::Unlisted {
            return;
        }
        let ip = match target.host {
            Host::Ip(ip) => ip,
            Host::Name(_) => Ipv4Addr::LOCALHOST.into(),
        };
        let address = SocketAddr::new(ip, target.port);
        self.loopback.insert(address);
        // `localhost` and `127.0.0.1` look alike on the wire; the one whose requests are read must win.
        if is_intercepted(&admission) {
            self.loopback_targets.insert(0, (address, target));
        } else {
            self.loopback_targets.push((address, target));
        }
    }
}

/// The host that a client dials, if these are the host's loopback.
fn loopback_host(hosts: &Hosts) -> Option<Host> {
    match hosts {
        // The first address of 127.0.0.0/8 is not one that anybody dials.
        Hosts::Range(net) if net.addr().is_loopback() => Some(Host::from(net.addr().max(Ipv4Addr::LOCALHOST.into()))),
        Hosts::Domain(name) | Hosts::Exact(name) if name.as_str() == "localhost" => Some(Host::Name(name.clone())),
        _ => None,
    }
}
