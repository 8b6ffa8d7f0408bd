//! What each login page is given: the request, its form, the browser's session, and a way to change the store.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use crackbox_relay::body::Body;
use crackbox_store::{Device, StoreError, Transaction};
use http::request::Parts;
use http::{Method, StatusCode};
use zeroize::Zeroizing;

use crate::auth::sessions::LiveSession;
use crate::message::{header_text, query_pairs, read_body};
use crate::mirror::Mirror;
use crate::problem::Problem;
use crate::reply::Refusal;
use crate::route::Routes;
use crate::users::display_name;
use crate::visit::Visit;

/// The login's form holds the link that it leads to, which may be as long as a request's head.
const MAX_FORM: usize = 64 * 1024;

pub(super) struct Context<'a> {
    pub(super) visit: &'a Visit<'a>,
    pub(super) request: &'a Parts,
    pub(super) fields: &'a Fields,
    /// The session of the login's own cookie. One that came as a token, or was handed to another host, is left out.
    pub(super) session: Option<&'a LiveSession>,
    /// Whether this is the origin that has the login and the control plane.
    pub(super) is_central: bool,
    pub(super) routes: &'a Routes,
    pub(super) mirror: &'a Arc<Mirror>,
}

/// The fields of the query and of the form. Where both have one, the form's counts.
pub(super) struct Fields(BTreeMap<String, Zeroizing<String>>);

impl Context<'_> {
    pub(super) fn is_post(&self) -> bool {
        self.request.method == Method::POST
    }

    pub(super) fn device(&self) -> Device {
        let browser = header_text(&self.request.headers, "user-agent").unwrap_or_default();
        Device {
            address: self.visit.visitor.ip.to_string(),
            browser: display_name(browser),
        }
    }

    /// Runs `work` in a transaction. The change is in force when this returns.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Refusal> {
        let mirror = self.mirror.clone();
        let writing = tokio::task::spawn_blocking(move || {
            let made = mirror.store.write(work)?;
            mirror.catch_up()?;
            Ok(made)
        });
        let outcome: Result<T, Problem> = writing.await.unwrap_or_else(|_| Err(StoreError::Shape.into()));
        Ok(outcome?)
    }
}

pub(super) async fn read_form(body: Body) -> Result<Bytes, Refusal> {
    let form = read_body(body, MAX_FORM).await;
    form.ok_or_else(|| Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "the form is too large or too slow"))
}

impl Fields {
    pub(super) async fn read(request: &Parts, body: Body) -> Result<Self, Refusal> {
        let form = read_form(body).await?;
        let mut fields = BTreeMap::new();
        for (name, value) in query_pairs(&request.uri).chain(url::form_urlencoded::parse(&form)) {
            fields.insert(name.into_owned(), Zeroizing::new(value.into_owned()));
        }
        Ok(Self(fields))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.as_str())
    }

    /// A field that is missing reads as empty.
    pub(super) fn text(&self, name: &str) -> &str {
        self.get(name).unwrap_or_default()
    }

    /// Names and values, sorted by name.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }
}
