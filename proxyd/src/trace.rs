//! Collects what became of one request, and records it in the counters and logs.

use std::borrow::Cow;
use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Uri, header};
use hyper::body::Body as _;

use crate::identity::Identity;
use crate::log::{Access, Cdn, Log, loggable};
use crate::reply::{Refusal, Reply};
use crate::route::counts::Counts;
use crate::route::entry::Entry;
use crate::visit::{Connection, Visitor};

/// nginx's status for a client that left before its reply.
const CLIENT_LEFT: u16 = 499;
const MAX_METHOD: usize = 32;

/// The record is made when this is dropped, so a cancelled request is recorded too.
pub(crate) struct Trace<'a> {
    pub(crate) user: Option<Arc<Identity>>,
    pub(crate) entry: Option<Arc<Entry>>,
    pub(crate) method: Method,
    /// `Set-Cookie` lines that go with the reply, be it a refusal or not.
    pub(crate) set_cookies: Vec<HeaderValue>,
    /// What the page of a refusal shows, by which an operator finds the reason.
    pub(crate) request_id: Option<String>,
    log: &'a Log,
    /// Where the request is counted if it gets no route.
    unrouted: &'a Counts,
    connection: &'a Connection,
    started: Instant,
    uri: Uri,
    client: IpAddr,
    host: Option<HeaderValue>,
    cdn: Option<Box<Cdn>>,
    status: u16,
    bytes: Option<u64>,
    reason: Option<Cow<'static, str>>,
}

impl<'a> Trace<'a> {
    pub(crate) fn new(log: &'a Log, unrouted: &'a Counts, connection: &'a Connection, request: &Parts) -> Self {
        Self {
            user: None,
            entry: None,
            set_cookies: Vec::new(),
            request_id: None,
            method: request.method.clone(),
            log,
            unrouted,
            connection,
            started: Instant::now(),
            uri: request.uri.clone(),
            client: connection.peer,
            host: None,
            cdn: None,
            status: CLIENT_LEFT,
            bytes: None,
            reason: None,
        }
    }

    pub(crate) fn note_visitor(&mut self, visitor: &Visitor, headers: &HeaderMap) {
        self.client = visitor.ip;
        self.host = Some(visitor.host_field.clone());
        if visitor.is_relayed {
            self.cdn = Some(Box::new(Cdn::read(headers)));
        }
    }

    /// Notes how the request ended, and returns what the client is to get.
    pub(crate) fn finish(&mut self, outcome: Result<Reply, Refusal>) -> Reply {
        let mut reply = match outcome {
            Ok(reply) => reply,
            Err(mut refusal) => {
                let reply = refusal.reply();
                self.reason = Some(refusal.reason);
                reply
            }
        };
        if !self.set_cookies.is_empty() {
            let headers = reply.headers_mut();
            for line in self.set_cookies.drain(..) {
                headers.append(header::SET_COOKIE, line);
            }
            // The backend does not know that its reply now holds a login, which no shared cache may keep.
            headers.append(header::CACHE_CONTROL, HeaderValue::from_static("private"));
        }
        self.status = reply.status().as_u16();
        self.bytes = reply.body().size_hint().exact();
        reply
    }

    /// `kind` is `soft` or `hard`.
    pub(crate) fn report_limit(&self, kind: &str) {
        let user = self.user.as_ref().map_or("-", |user| &user.sub);
        let status = if kind == "hard" { "429" } else { "-" };
        let fields: [(_, &dyn Display); 6] = [
            ("client_ip", &self.client),
            ("limit", &kind),
            ("host", &self.host()),
            ("path", &loggable(self.uri.path())),
            ("user", &user),
            ("status", &status),
        ];
        self.log.event("RATE_LIMIT", &fields);
    }

    fn report(&self, kind: &str, reason: &str) {
        let route = self.route().unwrap_or_default();
        let reason = reason.replace(' ', "_");
        let mut fields: Vec<(_, &dyn Display)> = vec![("route", &route), ("status", &self.status), ("reason", &reason)];
        if let Some(id) = &self.request_id {
            fields.push(("request_id", id));
        }
        self.log.event(kind, &fields);
    }

    fn access_line(&self, took: Duration) -> Access {
        Access {
            ts: time::OffsetDateTime::now_utc() - took,
            client: self.client,
            listener: self.connection.role.name().into(),
            host: self.host().into(),
            method: self.method.as_str().chars().take(MAX_METHOD).collect(),
            path: loggable(self.uri.path()),
            status: self.status,
            duration_ms: took.as_millis() as u64,
            bytes: self.bytes,
            route: self.route().map(String::from),
            user: self.user.as_ref().map(|user| user.sub.clone()),
            reason: self.reason.clone(),
            request_id: self.request_id.clone(),
            cdn: self.cdn.clone(),
        }
    }

    fn host(&self) -> &str {
        self.host
            .as_ref()
            .and_then(|host| host.to_str().ok())
            .unwrap_or_default()
    }

    fn route(&self) -> Option<&str> {
        self.entry.as_deref().map(Entry::audience)
    }
}

impl Drop for Trace<'_> {
    fn drop(&mut self) {
        let took = self.started.elapsed();
        match &self.entry {
            Some(entry) => entry.counts.count(self.status, took),
            None => self.unrouted.count(self.status, took),
        }
        match (&self.reason, self.status) {
            (Some(_), 429) => self.report_limit("hard"),
            (Some(reason), 500..) => self.report("FAILED", reason),
            _ => {}
        }
        // With no access log, a page's id would otherwise be nowhere.
        if let (Some(reason), Some(_), None, ..500) = (&self.reason, &self.request_id, &self.log.access, self.status) {
            self.report("REFUSED", reason);
        }
        if let Some(access_log) = &self.log.access {
            access_log.push(self.access_line(took));
        }
    }
}
