//! The way out to origins. An admitted name is resolved once, every address is vetted, and only those are dialled.

pub(crate) mod proxies;
pub(crate) mod proxy;
pub(crate) mod resolver;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

use crackbox_policy::{Admission, Host, Permit, Policy, Ports, Target};
use crackbox_relay::{Pool, Route, Worker, tls};
use ipnet::Ipv4Net;
use parking_lot::RwLock;

use self::proxies::Proxies;
use self::resolver::Resolver;
use crate::refusal::Refusal;

/// A sandbox around this one, like some VPN clients, answers every name with an address from here (RFC 2544).
const STAND_INS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 15);

pub(crate) struct Upstream {
    resolver: Resolver,
    proxies: Proxies,
    tls: Arc<tls::Client>,
    own_listeners: RwLock<Vec<SocketAddr>>,
    /// Each worker has a pool of its own, so that a request and its upstream connection share a thread.
    pools: Vec<Arc<Pool>>,
}

impl Upstream {
    pub(crate) fn new(resolver: Resolver, proxies: Proxies, tls: tls::Client, workers: &[Worker]) -> Self {
        let tls = Arc::new(tls);
        Self {
            resolver,
            proxies,
            own_listeners: RwLock::default(),
            pools: workers.iter().map(|worker| Pool::new(tls.clone(), worker)).collect(),
            tls,
        }
    }

    pub(crate) fn pool(&self, worker: &Worker) -> &Arc<Pool> {
        &self.pools[worker.index()]
    }

    /// Puts one of the daemon's own listeners out of reach, whatever the policy opens.
    pub(crate) fn protect(&self, listener: SocketAddr) {
        self.own_listeners.write().push(listener);
    }

    pub(crate) fn has_proxy_for(&self, target: &Target) -> bool {
        self.proxies.for_target(target).is_some()
    }

    /// The way for a client that asked a proxy, or that speaks HTTP.
    pub(crate) async fn route(&self, policy: &Policy, admission: &Admission) -> Result<Route, Refusal> {
        self.choose_route(policy, admission, false).await
    }

    /// The way for a client that dialled by itself. Such a one, like ssh, ignores the host's proxy variables too.
    pub(crate) async fn route_captured(&self, policy: &Policy, admission: &Admission) -> Result<Route, Refusal> {
        let prefers_direct = self.proxies.are_from_variables && !Ports::WEB.contains(&admission.target().port);
        self.choose_route(policy, admission, prefers_direct).await
    }

    async fn choose_route(
        &self,
        policy: &Policy,
        admission: &Admission,
        prefers_direct: bool,
    ) -> Result<Route, Refusal> {
        let target = admission.target();
        let resolved = self.addresses(policy, &target.host).await;
        let Some(proxy) = self.proxies.for_target(target) else {
            return self.vet(policy, admission, &resolved?).map(Route::Direct);
        };
        // Behind a corporate proxy, outside names often resolve only there; then its own rules guard addresses.
        let mut addresses = resolved.unwrap_or_default();
        let fixed = policy.fixed_addresses(&target.host);
        if fixed.is_none() {
            addresses.retain(|ip| !matches!(ip.to_canonical(), IpAddr::V4(ip) if STAND_INS.contains(&ip)));
        }
        // The proxy's loopback is not this machine's.
        let is_local = addresses.iter().any(|ip| ip.to_canonical().is_loopback());
        if is_local || (prefers_direct && !addresses.is_empty()) {
            return self.vet(policy, admission, &addresses).map(Route::Direct);
        }
        // The proxy may pick any of them, so each must pass.
        for address in &addresses {
            self.vet(policy, admission, &[*address])?;
        }
        let mut to = target.clone();
        if let Some([pinned, ..]) = fixed {
            to.host = Host::Ip(*pinned);
        }
        let addresses = self.addresses(policy, &proxy.target.host).await?;
        Ok(Route::Proxied {
            proxy: Permit::danger_unvetted(proxy.target.clone(), addresses),
            tls: proxy.speaks_tls.then(|| self.tls.clone()),
            credentials: proxy.credentials.clone(),
            to,
        })
    }

    /// They are not vetted, so they are for comparing and cannot be dialled.
    pub(crate) async fn addresses(&self, policy: &Policy, host: &Host) -> Result<Vec<IpAddr>, Refusal> {
        match (policy.fixed_addresses(host), host) {
            (Some(fixed), _) => Ok(fixed.to_vec()),
            (None, Host::Name(name)) => Box::pin(self.resolver.resolve(name)).await,
            (None, Host::Ip(_)) => Ok(Vec::new()),
        }
    }

    fn vet(&self, policy: &Policy, admission: &Admission, addresses: &[IpAddr]) -> Result<Permit, Refusal> {
        let permit = policy.vet(admission, addresses)?;
        for listener in self.own_listeners.read().iter() {
            let is_same_port = listener.port() == permit.target().port;
            if is_same_port && permit.addresses().iter().any(|ip| reaches(*ip, listener.ip())) {
                return Err(Refusal::OwnListener);
            }
        }
        Ok(permit)
    }
}

/// Whether dialling `ip` could arrive at a socket that listens on `listener`.
fn reaches(ip: IpAddr, listener: IpAddr) -> bool {
    ip == listener.to_canonical() || ip.is_unspecified() || (listener.is_unspecified() && may_be_local(ip))
}

/// Only an address of this machine can be bound; any other failure leaves doubt, which denies.
fn may_be_local(ip: IpAddr) -> bool {
    match UdpSocket::bind((ip, 0)) {
        Ok(_) => true,
        Err(error) => error.kind() != io::ErrorKind::AddrNotAvailable,
    }
}
