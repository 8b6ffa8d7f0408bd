//! Sends requests to a server that the operator named.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use crackbox_policy::{Host, Permit, Target};
use crackbox_relay::body::{self, Body, BoxError};
use crackbox_relay::{Origin, Pool, Route, Scope, Transport, UpstreamError};
use futures_util::TryFutureExt;
use http::{HeaderValue, Request, Response, Uri, header};

use crate::message::with_query_of;

const FETCH_TIMEOUT: Duration = Duration::from_secs(30);
const PROMPT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_FETCHED: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct Backend {
    origin: Origin,
    pub(crate) authority: HeaderValue,
    /// The URL's path, with its query.
    pub(crate) path: String,
}

impl Backend {
    pub(crate) fn parse(url: &str) -> Result<Self, &'static str> {
        const FORM: &str = "write a URL such as http://api:8080, with http, https or h2c and no password";
        if url.contains('#') {
            return Err("a URL is cut off at a #; write it as %23");
        }
        let uri: Uri = url.trim().parse().map_err(|_| FORM)?;
        let (transport, port) = match uri.scheme_str().unwrap_or_default().to_ascii_lowercase().as_str() {
            "http" => (Transport::Plain, 80),
            "h2c" => (Transport::H2c, 80),
            "https" => (Transport::Tls, 443),
            _ => return Err(FORM),
        };
        let authority = uri.authority().ok_or(FORM)?.as_str();
        if authority.contains('@') {
            return Err(FORM);
        }
        let target = Target::parse(authority, Some(port)).map_err(|_| FORM)?;
        let path = with_query_of(&uri, uri.path());
        Ok(Self {
            origin: Origin {
                scope: Scope::default(),
                target,
                transport,
            },
            authority: authority.parse().map_err(|_| FORM)?,
            path,
        })
    }

    /// Parses a URL whose path is to go in front of each request's.
    pub(crate) fn base(url: &str) -> Result<Self, &'static str> {
        let backend = Self::parse(url)?;
        if backend.path.contains('?') {
            return Err("leave the query out");
        }
        Ok(Self {
            path: backend.path.trim_end_matches('/').into(),
            ..backend
        })
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.origin.transport == Transport::Tls {
            "https"
        } else {
            "http"
        }
    }

    pub(crate) fn send<'a>(
        &'a self,
        pool: &'a Arc<Pool>,
        request: Request<Body>,
        connect_timeout: Duration,
    ) -> impl Future<Output = Result<Response<Body>, UpstreamError>> + Send + 'a {
        let target = &self.origin.target;
        let route = move || resolve(target);
        pool.send(self.origin.clone(), request, connect_timeout, route)
            .map_ok(|(reply, _)| reply)
    }
}

async fn resolve(target: &Target) -> Result<Route, UpstreamError> {
    let addresses = match &target.host {
        Host::Ip(ip) => vec![*ip],
        // This asks the system's resolver, so that /etc/hosts and Docker's names work.
        Host::Name(name) => {
            let found = tokio::net::lookup_host((name.as_str(), target.port)).await;
            found
                .map_err(UpstreamError::Connect)?
                .map(|address| address.ip())
                .collect()
        }
    };
    Ok(Route::Direct(Permit::danger_unvetted(target.clone(), addresses)))
}

/// A [`fetch`] that visitors' requests are waiting for, and that therefore has less time.
pub(crate) async fn fetch_promptly(
    pool: &Arc<Pool>,
    head: http::request::Builder,
    content: Bytes,
) -> Result<Response<Bytes>, String> {
    let request = head
        .body(content)
        .map_err(|_| "its URL or our key cannot go into a request")?;
    let outcome = tokio::time::timeout(PROMPT_TIMEOUT, fetch(pool, request)).await;
    outcome.map_err(|_| "it timed out")?.map_err(|error| error.to_string())
}

/// Makes a whole exchange with an absolute URL, for proxyd's own calls. Redirects are not followed.
pub(crate) async fn fetch(pool: &Arc<Pool>, request: Request<Bytes>) -> Result<Response<Bytes>, BoxError> {
    let (mut head, content) = request.into_parts();
    let backend = Backend::parse(&head.uri.to_string())?;
    head.uri = backend.path.parse()?;
    head.headers.insert(header::HOST, backend.authority.clone());
    head.headers
        .entry(header::USER_AGENT)
        .or_insert(HeaderValue::from_static("proxyd"));
    let exchange = async {
        let request = Request::from_parts(head, body::full(content));
        let (head, body) = backend.send(pool, request, FETCH_TIMEOUT).await?.into_parts();
        Ok(Response::from_parts(head, body::collect(body, MAX_FETCHED).await?))
    };
    tokio::time::timeout(FETCH_TIMEOUT, exchange)
        .await
        .map_err(|_| "it timed out")?
}
