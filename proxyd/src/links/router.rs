//! Hands messages to the router at `ROUTER_URL`, under `CHANNEL_SECRET`.

use std::fmt::Display;

use crackbox_store::now;
use http::{Request, StatusCode, header};
use serde_json::{Value, json};

use crate::backend::fetch;
use crate::link_tokens::Link;
use crate::reply::Refusal;
use crate::visit::Visit;

pub(super) fn new_id(kind: &str) -> String {
    format!("{kind}-{}", hex::encode(rand::random::<[u8; 16]>()))
}

pub(super) fn message(id: &str, link: &Link, sender: &str, sender_name: &str, content: &str) -> Value {
    let mut message = json!({
        "id": id,
        "chat_jid": link.stored.jid,
        "sender": sender,
        "sender_name": sender_name,
        "content": content,
        "timestamp": now(),
    });
    if !link.stored.context.is_empty() {
        message["link_context"] = link.stored.context.as_str().into();
    }
    message
}

/// A message is never sent twice: after a failure, its sender decides whether to try again.
pub(super) async fn deliver(visit: &Visit<'_>, message: &Value) -> Result<(), Refusal> {
    let router = visit.settings.router().ok_or_else(|| failed("ROUTER_URL is not set"))?;
    let request = Request::post(format!("{}/v1/messages", router.url.trim_end_matches('/')))
        .header(header::AUTHORIZATION, format!("Bearer {}", router.secret))
        .header(header::CONTENT_TYPE, "application/json")
        .body(message.to_string().into())
        .map_err(failed)?;
    let status = fetch(visit.pool, request).await.map_err(failed)?.status();
    if !status.is_success() {
        return Err(failed(format!("it answered {}", status.as_u16())));
    }
    Ok(())
}

fn failed(why: impl Display) -> Refusal {
    Refusal::new(StatusCode::BAD_GATEWAY, format!("router: {why}"))
}
