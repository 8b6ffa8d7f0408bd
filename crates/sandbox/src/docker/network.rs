//! A small internal network on which the host has no address.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use anyhow::{Result, bail};
use bollard::models::{
    EndpointIpamConfig, EndpointSettings, Ipam, IpamConfig, NetworkConnectRequest, NetworkCreateRequest,
};
use ipnet::Ipv4Net;

use super::engine::{Engine, Plainly, pairs};
use super::podman;

/// Where the proxy listens, at its address on each network.
pub const PROXY_PORT: u16 = 3128;
/// Other runs may take a subnet between our look and our request.
const TRIES: usize = 16;
/// How Docker and Podman say so.
const SUBNET_TAKEN: [&str; 2] = ["overlap", "already used"];
const MAX_CANDIDATES: usize = 1 << 16;
/// The first engine that knows the `isolated` gateway mode. Older ones accept it and do nothing.
const ISOLATED_SINCE: u32 = 28;

pub(super) struct Network {
    pub(super) name: String,
    pub(super) subnet: Ipv4Net,
    /// What the engine said when it made the network, if anything.
    pub(super) warning: String,
}

impl Network {
    pub(super) async fn create(
        engine: &Engine,
        name: &str,
        pool: Ipv4Net,
        prefix_len: u8,
        labels: HashMap<String, String>,
    ) -> Result<Self> {
        let mut taken = host_routes();
        let networks = engine.list_networks(None).await.plainly()?;
        let ranges = networks
            .into_iter()
            .filter_map(|network| network.ipam?.config)
            .flatten();
        taken.extend(ranges.filter_map(|range| range.subnet?.parse::<Ipv4Net>().ok()));
        for subnet in free_subnets(pool, prefix_len, &taken, rand::random::<u32>()).take(TRIES) {
            match request(engine, name, subnet, &labels).await {
                Err(error) if SUBNET_TAKEN.iter().any(|words| error.to_string().contains(words)) => {}
                Err(error) => return Err(error.context("cannot make a network")),
                Ok(warning) => {
                    return Ok(Self {
                        name: name.into(),
                        subnet,
                        warning,
                    });
                }
            }
        }
        bail!("no /{prefix_len} is free in {pool}; run `crackbox gc`, or choose another --subnet")
    }

    /// The first address is reserved for a gateway that must not be there.
    pub(super) fn gateway(&self) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.subnet.network().to_bits() + 1)
    }

    pub(super) fn sidecar(&self) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.subnet.network().to_bits() + 2)
    }

    /// The addresses that are left, starting from a random one.
    pub(super) fn free_addresses(&self) -> Vec<Ipv4Addr> {
        let mut all: Vec<_> = self.subnet.hosts().skip(2).collect();
        let start = rand::random::<u32>() as usize % all.len().max(1);
        all.rotate_left(start);
        all
    }

    pub(super) async fn connect_sidecar(&self, engine: &Engine, container: &str) -> Result<()> {
        let leg = NetworkConnectRequest {
            container: container.into(),
            endpoint_config: Some(endpoint_at(self.sidecar())),
        };
        engine.connect_network(&self.name, leg).await.plainly()
    }
}

/// Asks the engine for the network, and gives its warning.
async fn request(engine: &Engine, name: &str, subnet: Ipv4Net, labels: &HashMap<String, String>) -> Result<String> {
    if let Some(socket) = podman::socket(engine) {
        podman::create_network(socket, name, subnet, labels).await?;
        return Ok(String::new());
    }
    let range = IpamConfig {
        subnet: Some(subnet.to_string()),
        ..Default::default()
    };
    let request = NetworkCreateRequest {
        name: name.into(),
        driver: Some("bridge".into()),
        internal: Some(true),
        // Without it a container's interface has no IPv6 address at all, not even a link-local one.
        enable_ipv6: Some(false),
        ipam: Some(Ipam {
            config: Some(vec![range]),
            ..Default::default()
        }),
        options: without_host_address(engine.major_version),
        labels: Some(labels.clone()),
        ..Default::default()
    };
    Ok(engine.create_network(request).await.plainly()?.warning)
}

pub(super) fn endpoint_at(address: Ipv4Addr) -> EndpointSettings {
    let fixed = EndpointIpamConfig {
        ipv4_address: Some(address.to_string()),
        ..Default::default()
    };
    EndpointSettings {
        ipam_config: Some(fixed),
        ..Default::default()
    }
}

/// On a merely internal network, the host's services answer at the gateway's address.
fn without_host_address(engine_version: u32) -> Option<HashMap<String, String>> {
    if engine_version < ISOLATED_SINCE {
        return pairs([("com.docker.network.bridge.inhibit_ipv4", "true")]);
    }
    pairs([
        ("com.docker.network.bridge.gateway_mode_ipv4", "isolated"),
        ("com.docker.network.bridge.gateway_mode_ipv6", "isolated"),
    ])
}

/// The subnets of `pool` that are not taken. They start from a random one, so
/// that runs that start together seldom collide.
fn free_subnets(pool: Ipv4Net, prefix_len: u8, taken: &[Ipv4Net], random: u32) -> impl Iterator<Item = Ipv4Net> {
    let mut all: Vec<_> = pool
        .trunc()
        .subnets(prefix_len)
        .into_iter()
        .flatten()
        .take(MAX_CANDIDATES)
        .collect();
    let start = random as usize % all.len().max(1);
    all.rotate_left(start);
    all.into_iter().filter(|subnet| {
        !taken
            .iter()
            .any(|other| other.contains(subnet) || subnet.contains(other))
    })
}

/// The ranges that the host has routes for, apart from default routes and the halves that VPNs split one into.
fn host_routes() -> Vec<Ipv4Net> {
    let table = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
    table
        .lines()
        .filter_map(parse_route)
        .filter(|net| net.prefix_len() >= 8)
        .collect()
}

fn parse_route(line: &str) -> Option<Ipv4Net> {
    const DESTINATION: usize = 1;
    const MASK: usize = 7;
    let address_in = |column| {
        let number = u32::from_str_radix(line.split_whitespace().nth(column)?, 16).ok()?;
        Some(Ipv4Addr::from(number.to_ne_bytes()))
    };
    Ipv4Net::with_netmask(address_in(DESTINATION)?, address_in(MASK)?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subnets_avoid_what_is_taken() {
        let net = |text: &str| text.parse::<Ipv4Net>().unwrap();
        let taken = [net("10.0.0.0/28"), net("10.0.0.17/32")];
        assert_eq!(
            Vec::from_iter(free_subnets(net("10.0.0.0/27"), 29, &taken, 7)),
            [net("10.0.0.24/29")]
        );
        assert_eq!(free_subnets(net("10.0.0.0/30"), 29, &[], 7).count(), 0);
    }

    #[test]
    fn each_engine_gets_the_option_that_it_obeys() {
        let has = |version, name| {
            without_host_address(version)
                .unwrap()
                .contains_key(&format!("com.docker.network.bridge.{name}"))
        };
        assert!(has(27, "inhibit_ipv4") && !has(27, "gateway_mode_ipv4"));
        assert!(has(28, "gateway_mode_ipv4") && has(28, "gateway_mode_ipv6") && !has(28, "inhibit_ipv4"));
    }
}
