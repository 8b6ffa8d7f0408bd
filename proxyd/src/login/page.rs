//! Renders the login pages. They work without scripts, and the template escapes every value.

use http::{HeaderValue, StatusCode, header};
use maud::{DOCTYPE, Markup, html};

use crate::auth::prompt::RESERVED_PREFIX;
use crate::config::login::Provider;
use crate::message::encode_query;
use crate::reply::{self, Reply};

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";

/// `site` is the host that `return_to` leads to.
pub(super) fn login(
    status: StatusCode,
    providers: &[Provider],
    return_to: &str,
    site: &str,
    username: &str,
    error: &str,
) -> Reply {
    let content = html! {
        p.lead { "to continue to " strong { (site) } }
        (alert(error))
        script type="module" src={ (RESERVED_PREFIX) "login.js" } {}
        form method="post" action="login" {
            input type="hidden" name="return_to" value=(return_to);
            label { "Username" input name="username" value=(username) autocomplete="username" autocapitalize="none" required autofocus; }
            label { "Password" input type="password" name="password" autocomplete="current-password" required; }
            button.primary { "Sign in" }
        }
        (provider_buttons(providers, return_to))
    };
    let mut reply = page(status, "Sign in", &content);
    if let Ok(policy) = format!("{POLICY}; script-src 'self'").parse() {
        reply.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
    }
    reply
}

/// `user` is who would accept it, if anyone is signed in.
pub(super) fn invite(
    status: StatusCode,
    providers: &[Provider],
    path: &str,
    scope: &str,
    user: Option<&str>,
    error: &str,
) -> Reply {
    let content = html! {
        p { "You are invited to " code { (scope) } "." }
        (alert(error))
        form method="post" {
            @if let Some(user) = user {
                button.primary { "Accept as " (user) }
            } @else {
                label { "Choose a username" input name="username" autocomplete="username" autocapitalize="none" required autofocus; }
                label { "Choose a password" input type="password" name="password" autocomplete="new-password" minlength="8" required; }
                button.primary { "Create account and accept" }
            }
        }
        @if user.is_none() {
            (provider_buttons(providers, path))
            p.quiet { a href={ "/auth/login?" (encode_query(&[("return_to", path)])) } { "I already have a password" } }
        }
    };
    page(status, "Invitation", &content)
}

pub(super) fn password(status: StatusCode, error: &str) -> Reply {
    let content = html! {
        (alert(error))
        form method="post" {
            label { "Current password" input type="password" name="current" autocomplete="current-password" required autofocus; }
            label { "New password" input type="password" name="password" autocomplete="new-password" minlength="8" required; }
            button.primary { "Change, and sign out elsewhere" }
        }
    };
    page(status, "Change password", &content)
}

pub(super) fn reset(status: StatusCode, sub: &str, error: &str) -> Reply {
    let content = html! {
        p.lead { "for " strong { (sub) } }
        (alert(error))
        form method="post" {
            label { "New password" input type="password" name="password" autocomplete="new-password" minlength="8" required autofocus; }
            button.primary { "Set it, and sign out elsewhere" }
        }
    };
    page(status, "Choose a new password", &content)
}

/// Telegram's widget is its own script, so it has a page and a policy of its own.
pub(super) fn telegram(provider: &Provider, callback: &str) -> Reply {
    let widget = html! {
        script async src={ (provider.url) "/js/telegram-widget.js?22" } data-telegram-login=(provider.client_id) data-size="large" data-auth-url=(callback) {}
    };
    let mut reply = page(StatusCode::OK, "Sign in with Telegram", &widget);
    let server = &provider.url;
    let policy = format!("{POLICY}; script-src {server}/js/telegram-widget.js; frame-src https://oauth.telegram.org");
    let headers = reply.headers_mut();
    if let Ok(policy) = policy.parse() {
        headers.insert(header::CONTENT_SECURITY_POLICY, policy);
    }
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("origin"));
    reply
}

pub(super) fn problem(status: StatusCode, text: &str) -> Reply {
    page(
        status,
        "Not signed in",
        &html! { (alert(text)) p { a href="/" { "Start again" } } },
    )
}

fn provider_buttons(providers: &[Provider], return_to: &str) -> Markup {
    html! {
        @if !providers.is_empty() { p.or { "or" } }
        @for provider in providers {
            a.button href={ "/auth/" (provider.name) "?" (encode_query(&[("return_to", return_to)])) } { "Continue with " (provider.label) }
        }
    }
}

fn alert(text: &str) -> Markup {
    html! { @if !text.is_empty() { p.error role="alert" { (text) } } }
}

pub(super) fn page(status: StatusCode, title: &str, content: &Markup) -> Reply {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                link rel="icon" href="data:,";
                link rel="stylesheet" href={ (RESERVED_PREFIX) "style.css" };
            }
            body.gate { main.card { h1 { (title) } (content) } }
        }
    };
    reply::html(status, POLICY, page.into_string())
}
