//! Signs someone in with a provider. Each attempt keeps its state and PKCE verifier in a signed cookie of its own.

use http::{StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::context::Context;
use super::provider::{self, Attempt, Person};
use super::way_back::{self, add_cookie, see_other};
use super::{account, long_link, page};
use crate::auth::session_cookie;
use crate::config::login::{Kind, Provider};
use crate::cookies;
use crate::crypto::random_token;
use crate::message::header_text;
use crate::reply::{Refusal, Reply};

const FLOW_SECONDS: i64 = 600;
/// More open attempts than this would swell every request.
const MAX_FLOWS: usize = 4;
const MAX_ERROR_DESCRIPTION: usize = 500;

/// What an attempt's cookie says.
#[derive(Serialize, Deserialize)]
struct Flow {
    provider: String,
    verifier: String,
    wanted: String,
    /// The subject that the account is to be linked to.
    link: Option<String>,
}

/// Sends the browser to the provider.
pub(super) async fn start(context: &Context<'_>, provider: &Provider) -> Result<Reply, Refusal> {
    // The attempt's cookie must be where the provider comes back to.
    if context.visit.settings.login.public_host() != Some(&context.visit.visitor.host) {
        return Ok(see_other(
            &format!("{}{}", public_url(context), context.request.uri),
            [],
        ));
    }
    let wants_link = context.fields.text("intent") == "link";
    let site = header_text(&context.request.headers, "sec-fetch-site");
    let is_from_our_page = matches!(site, None | Some("same-origin" | "none"));
    let link = match context.session {
        _ if !wants_link => None,
        Some(session) if is_from_our_page => Some(session.stored.sub.clone()),
        _ => {
            return Ok(page::problem(
                StatusCode::FORBIDDEN,
                "Sign in first, and link the account from your own page.",
            ));
        }
    };
    let mut wanted = way_back::wanted(context);
    let link_cookies = long_link::set_aside(context, &mut wanted);
    let state = hex::encode(rand::random::<[u8; 16]>());
    let flow = Flow {
        provider: provider.name.clone(),
        verifier: random_token(),
        wanted,
        link,
    };
    let attempt = attempt(context, provider, &state, &flow);
    let mut reply = if provider.kind == Kind::Telegram {
        page::telegram(provider, &format!("{}?state={state}", attempt.callback))
    } else {
        let url = provider::authorize_url(&attempt).await;
        see_other(&url.map_err(|why| unreachable_provider(provider, &why))?, [])
    };
    keep_flow(context, &mut reply, &state, &flow);
    for line in link_cookies {
        add_cookie(&mut reply, line);
    }
    Ok(reply)
}

/// Takes the browser back from the provider. The attempt's cookie is used up, whatever comes of it.
pub(super) async fn finish(context: &Context<'_>, provider: &Provider) -> Result<Reply, Refusal> {
    let state = context.fields.text("state");
    let cookie_name = cookie_prefix(context) + state;
    let Some(flow) = kept_flow(context, provider, &cookie_name) else {
        return Ok(page::problem(
            StatusCode::FORBIDDEN,
            "This sign-in has expired, or began in another browser.",
        ));
    };
    let used_up = cookies::clear(&cookie_name, context.visit.visitor.is_https);
    match sign_in(context, &attempt(context, provider, state, &flow), &flow).await {
        Ok(mut reply) => {
            add_cookie(&mut reply, used_up);
            Ok(reply)
        }
        Err(refusal) => Err(refusal.with(header::SET_COOKIE, used_up)),
    }
}

async fn sign_in(context: &Context<'_>, attempt: &Attempt<'_>, flow: &Flow) -> Result<Reply, Refusal> {
    let person = person(context, attempt).await?;
    account::check_allowed(attempt.provider, &person).map_err(|text| refusal_page(StatusCode::FORBIDDEN, &text))?;
    let provider = attempt.provider.name.clone();
    let link_to = flow.link.clone();
    let device = context.device();
    let beginning = context.write(move |store| {
        let sub = account::subject_of(store, &provider, &person, link_to)?;
        let detail = json!({"with": provider, "account": person.id});
        store.record(&sub, "login", "sessions.create", &detail.to_string())?;
        Ok(session_cookie::begin(store, &sub, &device)?)
    });
    match beginning.await {
        Ok(token) => Ok(way_back::signed_in(context, &flow.wanted, &token)),
        Err(refusal) => Err(refusal_page(refusal.status, &refusal.reason)),
    }
}

/// Who the provider says has signed in.
async fn person(context: &Context<'_>, attempt: &Attempt<'_>) -> Result<Person, Refusal> {
    if attempt.provider.kind == Kind::Telegram {
        let person = provider::telegram::person(attempt.provider, context.fields);
        return person.ok_or_else(|| refusal_page(StatusCode::FORBIDDEN, "Telegram did not sign that just now."));
    }
    if let Some(error) = context.fields.get("error") {
        return Err(reported_error(
            attempt.provider,
            error,
            context.fields.text("error_description"),
        ));
    }
    let Some(code) = context.fields.get("code") else {
        return Err(refusal_page(
            StatusCode::BAD_REQUEST,
            "The provider sent neither a code nor an error.",
        ));
    };
    let person = provider::person(attempt, code).await;
    person.map_err(|why| unreachable_provider(attempt.provider, &why))
}

/// Sets the attempt's cookie, and clears those of the oldest attempts to make room.
fn keep_flow(context: &Context<'_>, reply: &mut Reply, state: &str, flow: &Flow) {
    let is_https = context.visit.visitor.is_https;
    let prefix = cookie_prefix(context);
    let open: Vec<_> = cookies::names(&context.request.headers)
        .filter(|name| name.starts_with(&prefix))
        .collect();
    for name in open.iter().rev().skip(MAX_FLOWS - 1) {
        add_cookie(reply, cookies::clear(name, is_https));
    }
    let logins = &context.visit.settings.logins;
    let ticket = logins.issue_ticket("flow", flow, FLOW_SECONDS).unwrap_or_default();
    add_cookie(reply, cookies::set(&(prefix + state), &ticket, FLOW_SECONDS, is_https));
}

/// The attempt in a cookie, if it is with this provider and, for a link, by the user who is signed in now.
fn kept_flow(context: &Context<'_>, provider: &Provider, cookie_name: &str) -> Option<Flow> {
    let ticket = cookies::get(&context.request.headers, cookie_name)?;
    let flow: Flow = context.visit.settings.logins.read_ticket("flow", ticket)?;
    let is_same_user = match &flow.link {
        Some(sub) => context.session.is_some_and(|session| session.stored.sub == *sub),
        None => true,
    };
    (flow.provider == provider.name && is_same_user).then_some(flow)
}

fn attempt<'a>(context: &Context<'a>, provider: &'a Provider, state: &'a str, flow: &'a Flow) -> Attempt<'a> {
    Attempt {
        provider,
        pool: context.visit.pool,
        state,
        verifier: &flow.verifier,
        callback: format!("{}/auth/{}/callback", public_url(context), provider.name),
    }
}

/// An attempt's cookie is named by this and its state.
fn cookie_prefix(context: &Context<'_>) -> String {
    session_cookie::host_only_name(context.visit, "flow_")
}

fn public_url<'a>(context: &Context<'a>) -> &'a str {
    context.visit.settings.login.public_url.as_deref().unwrap_or_default()
}

fn refusal_page(status: StatusCode, text: &str) -> Refusal {
    Refusal::new(status, text.to_owned()).showing(page::problem(status, text))
}

/// Only some errors mean that the person or the provider said no (RFC 6749 §4.1.2.1). The rest are for the operator.
fn reported_error(provider: &Provider, error: &str, description: &str) -> Refusal {
    let label = &provider.label;
    let code = provider::error_code(error);
    let (status, mut text) = match code.as_str() {
        "access_denied" => (
            StatusCode::BAD_REQUEST,
            format!("The sign-in was cancelled, or {label} refused it."),
        ),
        "server_error" | "temporarily_unavailable" => (
            StatusCode::BAD_GATEWAY,
            format!("{label} has failed with {code}. Try again later."),
        ),
        _ => (
            StatusCode::BAD_GATEWAY,
            format!("{label} answered {code}. Ask the operator of this site to check how it is set up there."),
        ),
    };
    if !description.trim().is_empty() {
        text += " It says: ";
        text.extend(description.chars().take(MAX_ERROR_DESCRIPTION));
    }
    Refusal::new(status, format!("provider {}: it answered {code}", provider.name))
        .showing(page::problem(status, &text))
}

fn unreachable_provider(provider: &Provider, why: &str) -> Refusal {
    let text = format!("{} did not confirm the sign-in.", provider.label);
    let page = page::problem(StatusCode::BAD_GATEWAY, &text);
    Refusal::new(StatusCode::BAD_GATEWAY, format!("provider {}: {why}", provider.name)).showing(page)
}
