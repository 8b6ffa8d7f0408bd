//! Tells whether a target is the server of an exclusive secret, reached by its address or by another name.

use std::net::IpAddr;

use crackbox_policy::{Host, Hosts, Rule, Target, address_readings};
use futures_util::future::join_all;
use http::request;

use crate::profile::Profile;
use crate::refusal::Refusal;
use crate::secret::{Secret, exclusive};
use crate::upstream::Upstream;

/// The most hosts of exclusive secrets that are resolved for one target. Those beyond count as unresolved.
const MAX_LOOKUPS: usize = 64;

/// How near a target is to a host of an exclusive secret.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Nearness {
    Apart,
    /// Another name at the same address, as on a CDN. It has accounts of its own, but its requests must be read, so
    /// that none asks for the secret's host.
    Neighbour,
    Same,
}

/// Whether an exclusive secret is for other hosts than `target` on its port. It is cheap, and the rest of this
/// module is needed only if it holds.
pub(crate) fn is_possible(profile: &Profile, target: &Target) -> bool {
    let is_on_port = profile.exclusive_scopes().any(|scope| scope.covers_port(target.port));
    is_on_port && !profile.exclusive_scopes().any(|scope| scope.covers(target))
}

/// Whether a tunnel to `target` must have its requests read for an exclusive secret's sake.
pub(super) async fn needs_reading(profile: &Profile, upstream: &Upstream, target: &Target) -> bool {
    let nearness = compare(profile, upstream, target).await;
    nearness.iter().any(|(_, nearness)| *nearness != Nearness::Apart)
}

/// Refuses another account's credential if `target` is an exclusive secret's server.
pub(crate) async fn check(
    profile: &Profile,
    upstream: &Upstream,
    target: &Target,
    request: &mut request::Parts,
) -> Result<(), Refusal> {
    // Two names are at most neighbours, so most requests need no look-up.
    if !names_no_site(&target.host) && !profile.exclusive_scopes().any(is_for_address) {
        return Ok(());
    }
    let mut secrets = Vec::new();
    for (secret, nearness) in compare(profile, upstream, target).await {
        if nearness == Nearness::Same {
            secrets.push(secret);
        }
    }
    if secrets.is_empty() {
        return Ok(());
    }
    secrets.extend(profile.secrets().filter(|secret| secret.is_for(target)));
    exclusive::check(&secrets, request)
}

/// Compares `target`, which must have been admitted, with each host that an exclusive secret has on its port.
async fn compare<'a>(profile: &'a Profile, upstream: &Upstream, target: &Target) -> Vec<(&'a Secret, Nearness)> {
    let mut secrets = Vec::new();
    let mut scopes = Vec::new();
    for secret in profile.secrets() {
        for scope in secret.exclusive_scopes() {
            if scope.covers_port(target.port) {
                secrets.push(secret);
                scopes.push(scope);
            }
        }
    }
    let of_target = addresses(profile, upstream, Some(target.host.clone()))
        .await
        .unwrap_or_default();
    let mut lookups = Vec::new();
    for scope in scopes.iter().take(MAX_LOOKUPS) {
        lookups.push(addresses(profile, upstream, scope.hosts().sole_host()));
    }
    let mut of_scopes = join_all(lookups).await;
    of_scopes.resize(scopes.len(), None);

    let mut compared = Vec::new();
    for (index, secret) in secrets.into_iter().enumerate() {
        let shares_address = of_scopes[index]
            .as_ref()
            .map(|of_scope| of_scope.iter().any(|ip| of_target.contains(ip)));
        compared.push((secret, nearness(&target.host, scopes[index], shares_address)));
    }
    compared
}

/// `shares_address` is `None` if the addresses of `scope` are not known.
fn nearness(host: &Host, scope: &Rule, shares_address: Option<bool>) -> Nearness {
    match shares_address {
        Some(true) if names_no_site(host) || is_for_address(scope) => Nearness::Same,
        Some(true) => Nearness::Neighbour,
        // Any address could be that of a host which cannot be looked up.
        None if names_no_site(host) => Nearness::Same,
        Some(false) | None => Nearness::Apart,
    }
}

/// Whether `host` stands for a machine, and so for whichever site answers there.
fn names_no_site(host: &Host) -> bool {
    match host {
        Host::Ip(_) => true,
        Host::Name(name) => name.as_str() == "localhost",
    }
}

fn is_for_address(scope: &Rule) -> bool {
    matches!(scope.hosts(), Hosts::Range(_))
}

/// The addresses of `host`, with those that a translator such as NAT64 would deliver them to.
async fn addresses(profile: &Profile, upstream: &Upstream, host: Option<Host>) -> Option<Vec<IpAddr>> {
    let found = upstream.addresses(&profile.policy, &host?).await.ok()?;
    Some(found.into_iter().flat_map(address_readings).collect())
}
