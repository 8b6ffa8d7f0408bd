//! Sends an admitted request to its backend, and passes the reply on as it comes.

mod addresses;
mod own_cookies;
mod upload;
mod webdav;

use std::sync::Arc;

use crackbox_relay::body::Body;
use crackbox_relay::{Alarm, UpstreamError};
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, Request, StatusCode, header};
use hyper::body::Body as _;
use hyper::upgrade::OnUpgrade;

use self::addresses::Addresses;
use self::upload::{Progress, no_reply};
use crate::auth::Caller;
use crate::backend::Backend;
use crate::config::route::Auth;
use crate::config::route::handling::Edits;
use crate::guard::link::{LinkPass, MAX_LINK_BODY};
use crate::path::Path;
use crate::reply::{self, Refusal, Reply};
use crate::reserved_headers::{AUTHENTICATED_USER, FORWARDED_PREFIX, SUB, reads_as, remove_if};
use crate::route::Routes;
use crate::route::entry::Entry;
use crate::visit::Visit;
use crate::{cors, stream};

/// A reply that is known to be no longer than this is not a stream.
const MAX_SHORT_REPLY: u64 = 256 * 1024;

/// Where a request goes, and on whose behalf, once it has passed every check.
pub(crate) struct Admitted<'a> {
    pub(crate) visit: &'a Visit<'a>,
    pub(crate) routes: &'a Routes,
    pub(crate) path: &'a Path<'a>,
    pub(crate) entry: &'a Entry,
    pub(crate) backend: &'a Backend,
    pub(crate) caller: Caller,
    pub(crate) pass: Option<LinkPass>,
}

impl Admitted<'_> {
    /// A WebSocket keeps a clone of `connection` for as long as it is open.
    pub(crate) async fn relay(
        &self,
        mut request: Parts,
        body: Body,
        connection: &Arc<impl Send + Sync + 'static>,
    ) -> Result<Reply, Refusal> {
        if body.size_hint().lower() > self.max_body() {
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is too large"));
        }
        let asks_for_upgrade = request.headers.contains_key(header::UPGRADE);
        let client_upgrade = request.extensions.remove::<OnUpgrade>().filter(|_| asks_for_upgrade);
        let trusted_writer = cors::trusted_writer(self.visit, &request);
        let webdav_method =
            (webdav::is_method(&request.method) && self.moves_addresses()).then(|| request.method.clone());
        if webdav_method.is_some() {
            webdav::mend_request(
                &mut request,
                &self.addresses(),
                &self.visit.visitor,
                self.entry,
                self.backend,
            );
        }
        self.stamp_request(&mut request.headers);
        let mut reply = self.exchange(request, body).await?;
        let every_path = self.entry.route.rewrite_paths;
        if every_path || matches!(reply.status().as_u16(), 201 | 202 | 300..=303 | 307 | 308) {
            self.addresses().mend_reply(reply.headers_mut(), every_path);
        }
        if let Some(method) = webdav_method {
            reply = webdav::mend_reply(reply, &method, self.addresses());
        }
        if let Some(origin) = trusted_writer {
            cors::allow(reply.headers_mut(), origin);
        }
        self.stamp_reply(reply.headers_mut());

        if reply.status() == StatusCode::SWITCHING_PROTOCOLS
            && let Some(client_upgrade) = client_upgrade
        {
            let backend_upgrade = hyper::upgrade::on(&mut reply);
            tokio::spawn(stream::websocket(
                connection.clone(),
                client_upgrade,
                backend_upgrade,
                self.end_of_stream(),
            ));
            return Ok(reply);
        }
        match reply.body().size_hint().upper() {
            Some(length) if length <= MAX_SHORT_REPLY => Ok(reply),
            _ => Ok(reply.map(|body| stream::until(body, self.end_of_stream()))),
        }
    }

    /// Whether the backend is asked for another address than the visitor used.
    fn moves_addresses(&self) -> bool {
        self.entry.handling.stripped.is_some() || !self.backend.path.is_empty() || self.entry.route.rewrite_host
    }

    fn addresses(&self) -> Addresses {
        Addresses::new(&self.visit.visitor, self.entry, self.backend, self.path)
    }

    fn max_body(&self) -> u64 {
        match self.entry.route.max_body {
            Some(limit) => limit,
            None if self.pass.is_some() => MAX_LINK_BODY as u64,
            None => self.visit.settings.file.max_body,
        }
    }

    /// The identity goes on after the route's own edits, so that they cannot undo it.
    fn stamp_request(&self, headers: &mut HeaderMap) {
        let Self { visit, entry, .. } = self;
        self.remove_our_cookies(headers);
        if entry.route.rewrite_host {
            headers.insert(header::HOST, self.backend.authority.clone());
        }
        visit.visitor.stamp(headers);
        let stripped = entry.handling.stripped.as_ref().map(|prefix| &prefix.field);
        if let Some(prefix) = visit.visitor.prefix_with(stripped) {
            headers.insert(FORWARDED_PREFIX, prefix);
        }
        let edits = &entry.handling.request_edits;
        if !edits.is_empty() {
            remove_if(headers, |name| {
                edits.iter().any(|(edited, _)| reads_as(name, edited.as_str()))
            });
            apply_edits(headers, edits);
        }
        if let Some(identity) = &self.caller.identity {
            identity.stamp(headers, entry.audience(), &visit.settings.signer);
            if matches!(entry.route.auth, Auth::Basic | Auth::Forward) {
                headers.insert(AUTHENTICATED_USER, headers[SUB].clone());
            }
        }
        if let Some(pass) = &self.pass {
            pass.stamp(headers, &visit.settings.signer);
        }
    }

    fn stamp_reply(&self, headers: &mut HeaderMap) {
        let handling = &self.entry.handling;
        let is_verifiers = |name: &[u8]| {
            handling
                .verifier
                .as_ref()
                .is_some_and(|verifier| verifier.owns_cookie(name))
        };
        self.refuse_our_cookies(headers, is_verifiers);
        if self.pass.is_some() {
            reply::keep_private(headers);
        }
        apply_edits(headers, &handling.response_edits);
    }

    /// Sends the request, and waits for the head of the reply.
    async fn exchange(&self, request: Parts, body: Body) -> Result<Reply, Refusal> {
        let handling = &self.entry.handling;
        let (body, progress) = if body.is_end_stream() {
            (body, None)
        } else {
            let (body, progress) = Progress::watch(body, self.max_body());
            (body, Some(progress))
        };
        let deadline = tokio::time::Instant::now() + handling.response_timeout;
        let lent_alarm = self.visit.connection.alarm.lock().take();
        let mut alarm = lent_alarm.unwrap_or_else(|| Alarm::at(deadline));
        alarm.move_to(deadline);
        let stalled = async {
            match &progress {
                Some(progress) => Box::pin(progress.stalled(handling.response_timeout)).await,
                None => {
                    (&mut alarm).await;
                    no_reply()
                }
            }
        };
        let pool = self.visit.pool;
        let outcome = tokio::select! {
            biased;
            reply = self.backend.send(pool, Request::from_parts(request, body), handling.connect_timeout) => {
                reply.map_err(|error| blame(&error, progress.as_ref()))
            }
            refusal = stalled => Err(refusal),
        };
        *self.visit.connection.alarm.lock() = Some(alarm);
        match &outcome {
            Ok(reply) => self.entry.health.note_reply(reply.status()),
            Err(refusal) if refusal.status.is_server_error() => {
                self.entry.health.note_failure(refusal.reason.to_string(), false)
            }
            // The client's upload broke the exchange, which says nothing of the backend.
            Err(_) => {}
        }
        outcome
    }

    /// Completes when the stream's time is up, or its session, route or link is withdrawn.
    fn end_of_stream(&self) -> BoxFuture<'static, ()> {
        let link = self.pass.as_ref().map(|pass| &pass.link);
        let limit = self.entry.handling.stream_timeout;
        let limit = link.map_or(limit, |link| link.time_left(limit));
        let cutters = [
            self.caller.cutter(),
            Some(&self.entry.cutter),
            link.map(|link| &link.cutter),
        ];
        stream::end_of(limit, cutters.into_iter().flatten().cloned())
    }
}

/// A failed exchange is the backend's fault, unless the client's upload broke it.
fn blame(error: &UpstreamError, upload: Option<&Progress>) -> Refusal {
    if let Some(refusal) = upload.and_then(Progress::fault) {
        return refusal;
    }
    let status = match error {
        UpstreamError::Timeout => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::BAD_GATEWAY,
    };
    Refusal::new(status, error.to_string())
}

fn apply_edits(headers: &mut HeaderMap, edits: &Edits) {
    for (name, value) in edits {
        if value.is_empty() {
            headers.remove(name);
        } else {
            headers.insert(name, value.clone());
        }
    }
}
