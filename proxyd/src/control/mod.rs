//! The control plane: one table of operations, and the faces that serve it.

pub(crate) mod local;
mod openapi;
mod operation;
mod rest;
pub(crate) mod routes;
pub(crate) mod socket;

use std::sync::{Arc, LazyLock};

use crackbox_relay::body::Body;
use http::request::Parts;
use http::{HeaderValue, StatusCode, header};
use serde_json::Value;

use self::operation::{Asker, Operation, Outcome, Problem};
use crate::app::App;
use crate::auth;
use crate::dispatch::{Trace, Visit};
use crate::reply::{self, Refusal, Reply};

static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| routes::operations().into());

/// Whether a path of the main listener is proxyd's own.
pub(crate) fn owns(path: &str) -> bool {
    let is_resource = |rest: &str| {
        let resource = rest.split('/').next();
        rest == "metrics" || OPERATIONS.iter().any(|operation| operation.path.split('/').nth(2) == resource)
    };
    path == "/openapi.json" || path.strip_prefix("/v1/").is_some_and(is_resource)
}

pub(crate) async fn serve(
    visit: &Visit<'_>,
    mut request: Parts,
    body: Body,
    trace: &mut Trace<'_>,
) -> Result<Reply, Refusal> {
    let caller = auth::logged_in(visit, &mut request, false).await?.unwrap_or_default();
    trace.user = caller.identity.clone();
    visit.limit(None, trace)?;
    if request.uri.path() == "/openapi.json" {
        return Ok(reply::json(StatusCode::OK, &openapi::document()));
    }
    let Some(identity) = &caller.identity else {
        let mut reply =
            rest::failure(Problem::new(StatusCode::UNAUTHORIZED, "log in, or send a login token as a bearer"));
        reply.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        return Ok(reply);
    };
    auth::check_origin(visit, &request, &caller)?;
    Ok(match (request.uri.path(), identity.is_operator()) {
        ("/v1/metrics", true) => crate::metrics::render(visit.app()),
        ("/v1/metrics", false) => rest::failure(Problem::new(StatusCode::FORBIDDEN, "metrics are for operators")),
        (_, is_operator) => rest::serve(visit.app(), Asker { is_operator, ..Asker::default() }, &request, body).await,
    })
}

/// A change is in force before this returns.
async fn call(
    app: &Arc<App>,
    operation: &'static Operation,
    mut asker: Asker,
    input: Value,
) -> Result<Outcome, Problem> {
    let app = app.clone();
    asker.listeners = Some(app.listeners.clone());
    let work = move || {
        let outcome = operation.run(&app.store, &asker, input)?;
        let late = |error| {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("it is stored, but not yet in force: {error}"))
        };
        if operation.writes() { app.catch_up().map_err(late).map(|()| outcome) } else { Ok(outcome) }
    };
    tokio::task::spawn_blocking(work).await.map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "it failed"))?
}
