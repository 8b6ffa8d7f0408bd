//! Takes each request down the steps of the proxy, once and in order. [`Pipeline::steps`] is the list.

use std::borrow::Cow;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crackbox_relay::body::{self, Body, BoxError};
use crackbox_relay::{Pool, headers};
use http::request::Parts;
use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;

use crate::auth::{self, Authenticator, Caller};
use crate::backend::Backend;
use crate::config::CurrentSettings;
use crate::config::route::handling::Action;
use crate::forward::Admitted;
use crate::guard::Guards;
use crate::limit::Limiter;
use crate::log::Log;
use crate::message::with_query_of;
use crate::metrics::Metrics;
use crate::own_pages::OwnPages;
use crate::path::Path;
use crate::reply::{self, Refusal, Reply};
use crate::route::Routes;
use crate::route::entry::Entry;
use crate::route::table::Found;
use crate::trace::Trace;
use crate::visit::{Connection, Visit, Visitor};
use crate::{browser, cors, reserved_headers};

/// The parts that do each step. None of them knows of this.
pub(crate) struct Pipeline {
    pub(crate) settings: Arc<CurrentSettings>,
    pub(crate) own_pages: OwnPages,
    pub(crate) routes: Arc<Routes>,
    pub(crate) guards: Guards,
    pub(crate) auth: Arc<Authenticator>,
    pub(crate) limiter: Arc<Limiter>,
    /// One for each worker.
    pub(crate) pools: Vec<Arc<Pool>>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) log: Arc<Log>,
}

/// A connection whose requests go down the pipeline. It counts as open for as long as this lives.
pub(crate) struct Client {
    pipeline: Arc<Pipeline>,
    connection: Connection,
    worker_index: usize,
}

impl Pipeline {
    /// Any step may end the request, with a reply of its own or a refusal.
    async fn steps(
        &self,
        client: &Arc<Client>,
        mut request: Parts,
        body: Body,
        trace: &mut Trace<'_>,
    ) -> Result<Reply, Refusal> {
        // 1. Answer probes, which need not name a host.
        if let Some(reply) = self.own_pages.answer_probe(&request, &client.connection) {
            return Ok(reply);
        }

        // 2. Read who asks for what, and strip the headers that only we may set.
        let sent_uri = request.uri.clone();
        let visit = self.read(client, &mut request, trace)?;
        let mut path = Path::parse(sent_uri.path()).map_err(Refusal::bad_request)?;

        // 3. Answer what no route can take over.
        if let Some(outcome) = self.own_pages.answer_before_routes(&visit, &path.key, &request) {
            return outcome;
        }

        // 4. Find the route, unless one of our own pages has the path.
        let found = self.routes.find(&visit, &path.key);
        if let Some(page) = self.own_pages.page_at(&visit, &path.key, found.as_ref()) {
            return Box::pin(self.own_pages.serve(page, &visit, &path.key, request, body, trace)).await;
        }
        let found = found.ok_or_else(Refusal::no_route)?;
        let entry = &*found.entry;
        trace.entry = Some(found.entry.clone());
        self.routes.check_spelling(&visit, &path, &found)?;

        // 5. Redirect, if the route leads to no backend.
        let backend = match backend_or_redirect(&found, &request.method, &sent_uri) {
            ControlFlow::Continue(backend) => backend,
            ControlFlow::Break(redirect) => return Ok(redirect),
        };
        if entry.route.keep_slashes {
            path.keep_slashes(sent_uri.path(), &entry.handling.key);
        }
        normalize_target(&mut request, &path, &sent_uri)?;

        // 6. Admit the caller, between the route's guards.
        let pass = self.guards.before_auth(&visit, &mut request, &path, entry).await?;
        let admission = self.admit(&visit, &mut request, entry, trace).await;
        let caller = admission.map_err(|refusal| cors::unless_preflight(refusal, &visit, &request))?;
        self.guards
            .after_auth(&visit, &mut request, &path, entry, backend, &caller)
            .await?;

        // 7. Forward.
        aim_at_backend(&mut request, &path, &sent_uri, entry, backend)?;
        if visit.settings.authd.is_some() && (caller.identity.is_some() || pass.is_some()) {
            Box::pin(auth::show_service_token(&visit, &mut request, entry)).await?;
        }
        let admitted = Admitted {
            visit: &visit,
            routes: &self.routes,
            path: &path,
            entry,
            backend,
            caller,
            pass,
        };
        admitted.relay(request, body, client).await
    }

    fn read<'a>(
        &'a self,
        client: &'a Client,
        request: &mut Parts,
        trace: &mut Trace<'_>,
    ) -> Result<Visit<'a>, Refusal> {
        let settings = self.settings.get();
        let Some(visitor) = Visitor::new(request, &client.connection, &settings.trusted_proxies) else {
            return Err(Refusal::bad_request("no valid Host"));
        };
        trace.note_visitor(&visitor, &request.headers);
        if request.method == Method::CONNECT || headers::has_unknown_transfer_coding(&request.headers) {
            return Err(Refusal::bad_request("CONNECT, or an unknown transfer coding"));
        }
        let is_websocket = headers::asks_for_websocket(request);
        headers::prepare_request(request, visitor.host_field.clone(), is_websocket);
        reserved_headers::strip(&mut request.headers, &request.method, visitor.is_relayed);
        Ok(Visit {
            connection: &client.connection,
            pool: &self.pools[client.worker_index],
            settings,
            visitor,
        })
    }

    /// Gives a refusal the page that a person is to see.
    async fn explain(&self, client: &Client, mut request: Parts, refusal: Refusal, trace: &mut Trace<'_>) -> Refusal {
        let visit = self.read(client, &mut request, trace).ok();
        self.own_pages.login.explain(visit, request, refusal, trace).await
    }

    /// Identifies the caller, counts the request against their limit, and authorises it.
    async fn admit(
        &self,
        visit: &Visit<'_>,
        request: &mut Parts,
        entry: &Entry,
        trace: &mut Trace<'_>,
    ) -> Result<Caller, Refusal> {
        let mut identified = self.auth.identify(visit, request, entry).await;
        if let Ok(caller) = &mut identified {
            caller.enter_in(trace);
        }
        // Failed logins count too, by their address.
        self.limiter.count(visit, Some(entry), trace)?;
        let caller = identified?;
        auth::authorize(visit, request, entry, &caller)?;
        Ok(caller)
    }
}

fn backend_or_redirect<'a>(found: &'a Found, method: &Method, sent_uri: &Uri) -> ControlFlow<Reply, &'a Backend> {
    if found.lacks_slash {
        let status = if method.is_safe() {
            StatusCode::FOUND
        } else {
            StatusCode::TEMPORARY_REDIRECT
        };
        return ControlFlow::Break(reply::redirect(
            status,
            with_query_of(sent_uri, &found.entry.route.path),
        ));
    }
    match &found.entry.handling.action {
        Action::Redirect(location) => ControlFlow::Break(reply::redirect(StatusCode::FOUND, location)),
        Action::Forward(backend) => ControlFlow::Continue(backend),
    }
}

/// Takes empty and dot segments out of the target, so that every later step sees the path that was routed.
fn normalize_target(request: &mut Parts, path: &Path<'_>, sent_uri: &Uri) -> Result<(), Refusal> {
    if let Cow::Owned(normalized) = &path.forwarded {
        request.uri = target("", normalized, sent_uri)?;
    }
    Ok(())
}

/// Takes the route's prefix off the target and puts the backend's on, where either is asked for.
fn aim_at_backend(
    request: &mut Parts,
    path: &Path<'_>,
    sent_uri: &Uri,
    entry: &Entry,
    backend: &Backend,
) -> Result<(), Refusal> {
    if entry.handling.stripped.is_some() || !backend.path.is_empty() {
        request.uri = target(&backend.path, entry.below(path), sent_uri)?;
    }
    Ok(())
}

/// Joins `prefix`, `path` and the query that the client sent.
fn target(prefix: &str, path: &str, sent_uri: &Uri) -> Result<Uri, Refusal> {
    let text = match sent_uri.query() {
        Some(query) => [prefix, path, "?", query].concat(),
        None => [prefix, path].concat(),
    };
    Uri::try_from(text).map_err(|_| Refusal::bad_request("a bad target"))
}

impl Client {
    pub(crate) fn new(pipeline: Arc<Pipeline>, connection: Connection, worker_index: usize) -> Arc<Self> {
        pipeline.metrics.open_connections.fetch_add(1, Relaxed);
        Arc::new(Self {
            pipeline,
            connection,
            worker_index,
        })
    }

    /// Answers one request, and records what became of it.
    pub(crate) async fn handle(self: Arc<Self>, request: Request<Incoming>) -> Result<Reply, BoxError> {
        let pipeline = &self.pipeline;
        let (request, body) = request.into_parts();
        let body = body::from_client(body, &request);
        let mut trace = Trace::new(&pipeline.log, &pipeline.metrics.unrouted, &self.connection, &request);
        // The steps use the request up, so a browser's is kept in case its refusal must be explained.
        let shown = browser::is_shown(&request).then(|| Box::new(request.clone()));
        let outcome = match (pipeline.steps(&self, request, body, &mut trace).await, shown) {
            (Err(refusal), Some(request)) if refusal.is_bare_error() => {
                Err(Box::pin(pipeline.explain(&self, *request, refusal, &mut trace)).await)
            }
            (outcome, _) => outcome,
        };
        Ok(trace.finish(outcome))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.pipeline.metrics.open_connections.fetch_sub(1, Relaxed);
    }
}
