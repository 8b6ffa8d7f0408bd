//! One HTTP request and its reply: decide, swap, send, scrub, record.

mod git;
mod judge;
mod renewed;
mod scanned;
mod token_endpoint;
mod websocket;

use std::sync::Arc;
use std::time::Duration;

use crackbox_policy::{Host, Target};
use crackbox_relay::body::{Body, BoxError};
use crackbox_relay::{Origin, Transport, headers};
use http::{HeaderValue, Request, Response, StatusCode, header, request};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use hyper::upgrade::OnUpgrade;

use self::judge::Judge;
use self::renewed::Renewed;
use crate::audit::{Entry, Via};
use crate::gate::client::Client;
use crate::gate::permission::Permission;
use crate::gate::same_server;
use crate::refusal::Refusal;
use crate::secret::aws;
use crate::secret::swap::Swapper;
use crate::upstream::Upstream;

/// Above the sum of the limits that resolving, dialling, an upstream proxy and TLS each have.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(90);

/// Sends a request on to `target` if the client may make it. An error means that the connection is to be closed.
pub(crate) async fn relay(
    client: &Arc<Client>,
    upstream: &Upstream,
    via: Via,
    target: &Target,
    transport: Transport,
    parts: request::Parts,
    body: Body,
) -> Result<Response<Body>, BoxError> {
    let entry = client.begin_entry(via, target);
    entry.request(parts.method.as_str(), parts.uri.path());
    let body = entry.meter(body, |traffic| &traffic.sent);
    match forward(client, upstream, &entry, target, transport, parts, body).await {
        Ok(response) => {
            entry.status(response.status());
            Ok(response.map(|body| entry.meter(body, |traffic| &traffic.received)))
        }
        Err(refusal) => refuse(client, &entry, &refusal, target),
    }
}

/// Records `refusal` in `entry`, and makes the reply for it.
pub(crate) fn refuse(
    client: &Client,
    entry: &Entry,
    refusal: &Refusal,
    target: &Target,
) -> Result<Response<Body>, BoxError> {
    entry.refuse(refusal, target);
    let response = refusal.respond(Some(target), client.deny_style())?;
    entry.status(response.status());
    Ok(response)
}

async fn forward(
    client: &Arc<Client>,
    upstream: &Upstream,
    entry: &Entry,
    target: &Target,
    transport: Transport,
    mut parts: request::Parts,
    mut body: Body,
) -> Result<Response<Body>, Refusal> {
    let profile = client.profile_for(target).await;
    if let Some((secret, endpoint)) = profile.login_refreshed_at(target, parts.uri.path()) {
        entry.allow(profile.policy.admit(target)?.grant(), target);
        let _slot = client.sandbox.requests.take().ok_or(Refusal::Crowded)?;
        return Box::pin(token_endpoint::answer(secret, endpoint, &parts, body)).await;
    }
    // A WebSocket is the only upgrade that is passed on.
    let on_upgrade = parts.extensions.remove::<OnUpgrade>();
    let upgrade = on_upgrade.filter(|_| headers::asks_for_websocket(&parts));
    let judge = Judge {
        policy: &profile.policy,
        target,
    };
    let (admission, methods) = judge.admit_head(&mut parts, upgrade.is_some())?;
    entry.allow(admission.grant(), target);
    let slot = client.sandbox.requests.take().ok_or(Refusal::Crowded)?;
    let permission = client.hold(Permission::request(&profile, target, methods, &parts, entry));
    client.confirm(&permission, &profile)?;
    if headers::has_unknown_transfer_coding(&parts.headers) {
        return Err(Refusal::Malformed("the only transfer coding supported is chunked"));
    }

    // The path is kept as it was judged, since a swap may put a secret into it.
    let judged_uri = admission.is_per_request().then(|| parts.uri.clone());
    let body_rule = profile
        .policy
        .body_rule(target, parts.method.as_str(), parts.uri.path())?;
    if let Some(rule) = &body_rule {
        body = Box::pin(git::admit_body(rule, &parts, body)).await?;
    }
    let mut stop = None;
    if admission.is_per_request() && !body.is_end_stream() {
        (body, stop) = Box::pin(judge.admit_body(&parts, body)).await?;
    }
    let explain = |failure: Refusal| match (&stop, &judged_uri) {
        (Some(stop), Some(uri)) => judge.refusal_of(stop, uri.path()).unwrap_or(failure),
        _ => failure,
    };

    if aws::is_for(&profile.secrets, target) {
        let is_tls = transport == Transport::Tls;
        body = Box::pin(aws::check(&profile.secrets, target, is_tls, &mut parts, body))
            .await
            .map_err(explain)?;
    }
    let host = host_field(&parts, target)?;
    headers::prepare_request(&mut parts, host, upgrade.is_some());
    if same_server::is_possible(&profile, target) {
        Box::pin(same_server::check(&profile, upstream, target, &mut parts)).await?;
    }
    let mut renewed = None;
    if profile.renews_for(target) {
        renewed = Some(Box::pin(Renewed::of(&profile, target, &parts, &mut body)).await?);
    }

    // It goes round a second time only if the origin refused a value, and that was then renewed.
    let (mut response, scrubber) = loop {
        let secrets = renewed.as_ref().map_or(&profile.secrets, |renewed| &renewed.secrets);
        let mut scrubber = None;
        if !secrets.is_empty() {
            let swapper = Swapper::new(secrets, target, transport == Transport::Tls, entry);
            scrubber = swapper.swap_head(&mut parts)?;
            // A swap would move the borders of what was judged in such a body.
            if swapper.swaps_body() && body_rule.is_none() {
                body = Box::pin(swapper.swap_body(&mut parts, body)).await.map_err(explain)?;
            }
            body = swapper.finish_body(&parts, body);
        }

        let origin = Origin {
            scope: profile.pool_scope.scope(),
            target: target.clone(),
            transport,
        };
        let route = || upstream.route(&profile.policy, &admission);
        let pool = upstream.pool(&client.worker);
        let (response, address) = pool
            .send(origin, Request::from_parts(parts, body), CONNECT_TIMEOUT, route)
            .await
            .map_err(explain)?;
        if let Some(address) = address {
            permission.note_address(address);
        }
        client.confirm(&permission, &profile)?;

        let mut again = None;
        if let Some(renewed) = &mut renewed {
            again = Box::pin(renewed.after(response.status())).await?;
        }
        match again {
            Some(request) => (parts, body) = request.into_parts(),
            None => break (response, scrubber),
        }
    };

    if let Some(uri) = &judged_uri
        && upgrade.is_some()
        && response.status().is_success()
    {
        judge.admit_as_get(uri.path())?;
    }
    if let Some(client_side) = upgrade
        && response.status() == StatusCode::SWITCHING_PROTOCOLS
    {
        let origin_side = hyper::upgrade::on(&mut response);
        let relayed = websocket::relay(
            client.clone(),
            client_side,
            origin_side,
            scrubber.clone(),
            permission.clone(),
        );
        tokio::spawn(client.line.until_cut(relayed));
    }
    if let Some(scrubber) = scrubber {
        response = scrubber.scrub_response(response).await?;
    }
    Ok(response.map(|body| hold_until_done(body, (permission, slot))))
}

/// Keeps `held` alive for as long as `body` is, by giving it to a closure that otherwise does nothing.
fn hold_until_done(body: Body, held: impl Send + Sync + 'static) -> Body {
    Body::new(body.map_err(move |error| {
        let _held = &held;
        error
    }))
}

/// The `Host` to send. Request signatures cover the client's own spelling, so that is kept, unless it is one that the
/// origin might read as another host than we did.
fn host_field(request: &request::Parts, target: &Target) -> Result<HeaderValue, Refusal> {
    let spelling = headers::authority(request).unwrap_or_default();
    if !plainly_names(spelling, &target.host) {
        return target.to_string().try_into().map_err(|_| Refusal::NoHost);
    }
    match request.headers.get(header::HOST) {
        Some(field) if field == spelling => Ok(field.clone()),
        _ => spelling.try_into().map_err(|_| Refusal::NoHost),
    }
}

/// Whether `authority` is `host`, with or without a port, and needs no mapping but of letter case to be read so.
fn plainly_names(authority: &str, host: &Host) -> bool {
    let without_digits = authority.trim_end_matches(|c: char| c.is_ascii_digit());
    let without_port = without_digits.strip_suffix(':').unwrap_or(authority);
    match host {
        Host::Name(name) => without_port.eq_ignore_ascii_case(name.as_str()),
        Host::Ip(ip) => without_port.trim_matches(['[', ']']).parse() == Ok(*ip),
    }
}
