//! Gives a request the present values of the secrets that are renewed, and new ones if its origin refuses those.

use std::sync::Arc;

use bytes::Bytes;
use crackbox_policy::Target;
use crackbox_relay::body::{self, Body};
use http::{Request, StatusCode, header, request};
use hyper::body::Body as _;

use crate::profile::Profile;
use crate::refusal::Refusal;
use crate::secret::Secret;

/// A body up to this size is kept, so that the request can be sent again.
const MAX_KEPT_BODY: usize = 1024 * 1024;

/// The secrets of one request.
pub(super) struct Renewed<'a> {
    profile: &'a Profile,
    /// One for each of the profile's, in their order.
    pub(super) secrets: Vec<Arc<Secret>>,
    /// The places in that list of the renewed secrets whose placeholder the request has.
    carried: Vec<usize>,
    /// The request as it was before the swap, if it can be sent again.
    copy: Option<Request<Bytes>>,
    has_replaced: bool,
}

impl<'a> Renewed<'a> {
    /// A request that does not use a secret neither waits for it nor fails with it.
    pub(super) async fn of(
        profile: &'a Profile,
        target: &Target,
        request: &request::Parts,
        body: &mut Body,
    ) -> Result<Box<Self>, Refusal> {
        let mut renewed = Box::new(Self {
            profile,
            secrets: profile.secrets.clone(),
            carried: Vec::new(),
            copy: None,
            has_replaced: false,
        });
        for (index, secret) in profile.secrets().enumerate() {
            let Some(renewal) = &secret.renewal else { continue };
            if !secret.is_for(target) {
                continue;
            }
            if secret.may_be_in(request) {
                renewed.carried.push(index);
                renewed.secrets[index] = present_version(secret).await?;
            } else if let Ok(latest) = secret.latest_version(renewal) {
                renewed.secrets[index] = latest;
            }
        }
        if !renewed.carried.is_empty() {
            renewed.copy = copy_if_short(request, body).await?;
        }
        Ok(renewed)
    }

    /// The request to send again, if the reply with this `status` refused a value and there is a new one.
    pub(super) async fn after(&mut self, status: StatusCode) -> Result<Option<Request<Body>>, Refusal> {
        let is_refused = status == StatusCode::UNAUTHORIZED;
        if is_refused && !self.has_replaced {
            self.has_replaced = self.replace_refused().await?;
            let copy = self.copy.take().filter(|_| self.has_replaced);
            return Ok(copy.map(|request| request.map(body::full)));
        }
        if self.has_replaced && !is_refused {
            self.note_recovery();
        }
        Ok(None)
    }

    /// Asks the sources again. Returns whether any gave another value.
    async fn replace_refused(&mut self) -> Result<bool, Refusal> {
        let mut has_replaced = false;
        for &index in &self.carried {
            let secret = &self.profile.secrets[index];
            let used = self.secrets[index].value();
            if let Some(renewal) = &secret.renewal {
                renewal.renewable.note_refusal(used);
            }
            let next = present_version(secret).await?;
            has_replaced |= next.value().expose() != used.expose();
            self.secrets[index] = next;
        }
        Ok(has_replaced)
    }

    fn note_recovery(&self) {
        for &index in &self.carried {
            if let Some(renewal) = &self.profile.secrets[index].renewal {
                renewal.renewable.note_recovery();
            }
        }
    }
}

async fn copy_if_short(request: &request::Parts, body: &mut Body) -> Result<Option<Request<Bytes>>, Refusal> {
    let stated = request.headers.get(header::CONTENT_LENGTH);
    let length = stated.and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    // Trailers would be lost.
    let is_short =
        length.is_some_and(|length| length <= MAX_KEPT_BODY) && !request.headers.contains_key(header::TRAILER);
    if !is_short && !body.is_end_stream() {
        return Ok(None);
    }
    let whole = body::collect(std::mem::take(body), MAX_KEPT_BODY).await;
    let whole = whole.map_err(|_| Refusal::Malformed("the request's body was cut short"))?;
    *body = body::full(whole.clone());
    Ok(Some(Request::from_parts(request.clone(), whole)))
}

pub(super) async fn present_version(secret: &Secret) -> Result<Arc<Secret>, Refusal> {
    let failed = |why: &dyn std::fmt::Display| Refusal::NoValue(format!("secret {}: {why}", secret.name));
    let renewal = secret.renewal.as_ref().ok_or_else(|| failed(&"it has no source"))?;
    match renewal.renewable.current().await {
        Ok(_) => {}
        Err(error) if error.needs_login => return Err(Refusal::LoggedOut(error.to_string())),
        Err(error) => return Err(failed(&error)),
    }
    secret
        .latest_version(renewal)
        .map_err(|error| Refusal::NoValue(error.to_string()))
}
