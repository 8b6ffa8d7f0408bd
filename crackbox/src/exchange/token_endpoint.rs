//! Answers an agent that asks for a refresh of its login. Nothing that it sent is passed on, and nothing that the real
//! endpoint sent comes back.

use crackbox_relay::body::{self, Body};
use http::{HeaderValue, Method, Response, header, request};
use serde_json::Value;

use super::renewed::present_version;
use crate::refusal::Refusal;
use crate::secret::{Secret, TokenEndpoint};

const MAX_REQUEST: usize = 64 * 1024;

/// The real token is refreshed first if it is due, and the agent then gets the stand-ins that it had.
pub(super) async fn answer(
    secret: &Secret,
    endpoint: &TokenEndpoint,
    request: &request::Parts,
    body: Body,
) -> Result<Response<Body>, Refusal> {
    let body = body::collect(body, MAX_REQUEST)
        .await
        .map_err(|_| Refusal::NotARefresh)?;
    if request.method != Method::POST || !asks_for_refresh(&body) {
        return Err(Refusal::NotARefresh);
    }
    present_version(secret).await?;
    let mut reply = Response::new(body::full(endpoint.answer.clone()));
    let json = HeaderValue::from_static("application/json");
    reply.headers_mut().insert(header::CONTENT_TYPE, json);
    Ok(reply)
}

fn asks_for_refresh(body: &[u8]) -> bool {
    match serde_json::from_slice::<Value>(body) {
        Ok(fields) => fields["grant_type"] == "refresh_token",
        Err(_) => {
            url::form_urlencoded::parse(body).any(|(name, value)| name == "grant_type" && value == "refresh_token")
        }
    }
}
