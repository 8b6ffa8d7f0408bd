//! Sends one request of crackbox's own, by the same way out and past the same guard as a sandbox's.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use bytes::Bytes;
use crackbox_policy::{Host, Policy, Target};
use crackbox_relay::{Origin, ScopeOwner, Transport, Workers, body, tls};
use http::{Request, StatusCode};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::refusal::{Refusal, advice};
use crate::upstream::Upstream;
use crate::upstream::proxies::WrittenProxies;
use crate::upstream::resolver::Resolver;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// It is long, since to give up on a reply may be to lose the only copy of a refresh token.
const TIME_LIMIT: Duration = Duration::from_secs(90);
const MAX_REPLY: usize = 256 * 1024;

/// What a run's flags say of the way out. It may hold a proxy's password, so it has no `Debug`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Network {
    pub(crate) extra_roots: String,
    pub(crate) proxies: WrittenProxies,
    pub(crate) resolver: Option<SocketAddr>,
    pub(crate) pins: Vec<(String, IpAddr)>,
    pub(crate) private_ranges: Vec<IpNet>,
}

impl Network {
    /// It blocks, and must not be called from a runtime's thread.
    pub(super) fn send(
        &self,
        target: &Target,
        transport: Transport,
        request: Request<Bytes>,
    ) -> Result<(StatusCode, Bytes)> {
        let policy = self.policy_for(target)?;
        let admission = policy.admit(target)?;
        let proxies = self.proxies.parse().map_err(Error::msg)?;
        let tls = tls::Client::new(format!("{}\n{}", tls::system_roots(), self.extra_roots));
        let workers = Workers::start(NonZeroUsize::MIN)?;
        let worker = &workers.all()[0];
        let upstream = Upstream::new(Resolver::new(self.resolver), proxies, tls, workers.all());
        let scope = ScopeOwner::default();
        let origin = Origin {
            scope: scope.scope(),
            target: target.clone(),
            transport,
        };
        let exchange = async {
            let route = || upstream.route(&policy, &admission);
            let sent = upstream
                .pool(worker)
                .send(origin, request.map(body::full), CONNECT_TIMEOUT, route);
            let (response, _) = sent.await.map_err(|refusal| with_advice(&refusal, target))?;
            let status = response.status();
            let whole = body::collect(response.into_body(), MAX_REPLY).await;
            Ok((status, whole.ok().context("its reply is cut short or too long")?))
        };
        let in_time = async { tokio::time::timeout(TIME_LIMIT, exchange).await };
        worker.runtime().block_on(in_time).ok().context("it gave no answer")?
    }

    fn policy_for(&self, target: &Target) -> Result<Policy> {
        let mut policy = Policy::default();
        policy.allow(target.to_string().parse()?);
        for (name, ip) in &self.pins {
            if let Host::Name(name) = name.parse()? {
                policy.pin(name, *ip);
            }
        }
        for range in &self.private_ranges {
            policy.allow_private(*range);
        }
        Ok(policy)
    }
}

fn with_advice(refusal: &Refusal, target: &Target) -> Error {
    match advice::flag_for_refusal(refusal, target) {
        Some(flag) => anyhow!("{refusal}; try {flag}"),
        None => anyhow!("{refusal}"),
    }
}
