//! The page that a browser gets in place of a refusal's one word.
//!
//! Its words depend on the status and on whether the visitor is signed in, so it tells nothing of routes, groups or
//! backends. The reason is in the log, under the request's id.

use http::request::Parts;
use http::{HeaderName, StatusCode};
use maud::{Markup, html};

use super::{LoginPages, page};
use crate::auth::Caller;
use crate::auth::prompt::{RESERVED_PREFIX, central_origin};
use crate::browser::{self, FOREIGN_ORIGIN};
use crate::message::encode_query;
use crate::reply::{Refusal, Reply};
use crate::route::Routes;
use crate::trace::Trace;
use crate::visit::Visit;

/// Who was refused, and where. Each is missing where the request was too broken to tell.
struct Refused<'a> {
    request: &'a Parts,
    visit: Option<&'a Visit<'a>>,
    caller: Caller,
    routes: &'a Routes,
    request_id: &'a str,
}

impl LoginPages {
    /// Gives a refusal its page, and the request an id.
    pub(crate) async fn explain(
        &self,
        visit: Option<Visit<'_>>,
        mut request: Parts,
        refusal: Refusal,
        trace: &mut Trace<'_>,
    ) -> Refusal {
        let mut caller = Caller::default();
        if let Some(visit) = &visit
            && let Ok(Some(known)) = self.auth.logged_in(visit, &mut request).await
        {
            caller = known;
            // A step that has named the caller has also kept the cookies that renew their login.
            if trace.user.is_none() {
                caller.enter_in(trace);
            }
        }
        // Another kind of credential than a login may have named them.
        caller.identity = trace.user.clone();
        let request_id = hex::encode(rand::random::<[u8; 8]>());
        let refused = Refused {
            request: &request,
            visit: visit.as_ref(),
            caller,
            routes: &self.routes,
            request_id: &request_id,
        };
        let page = refused.page(&refusal);
        trace.request_id = Some(request_id.clone());
        refusal
            .showing(page)
            .with(HeaderName::from_static("x-request-id"), request_id)
    }
}

impl Refused<'_> {
    fn page(&self, refusal: &Refusal) -> Reply {
        let status = refusal.status;
        let (title, advice) = in_words(refusal, self.caller.identity.is_some());
        let may_pass = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        let content = html! {
            p { (advice) }
            div.actions {
                @if may_pass && self.request.method.is_safe() {
                    a.button.primary href=(browser::return_path(self.request)) { "Try again" }
                }
                @if let Some(home) = self.home() {
                    a.button.primary[!may_pass] href=(home) { "Your apps" }
                }
            }
            (self.account())
            p.footnote {
                "Error " (status.as_u16()) " · Request id " code.whole { (self.request_id) }
            }
        };
        page::page(status, title, &content)
    }

    /// Where the login and the dashboard are. It is empty on that origin itself.
    fn central(&self) -> Option<String> {
        let visit = self.visit?;
        if self.routes.is_central(visit) {
            return Some(String::new());
        }
        central_origin(self.routes, visit)
    }

    fn home(&self) -> Option<String> {
        let central = self.central().filter(|_| self.caller.is_ambient)?;
        Some(central + "/dash/apps")
    }

    fn account(&self) -> Markup {
        let here = browser::return_path(self.request);
        let is_central = self.central().is_some_and(|origin| origin.is_empty());
        let login_here = format!("/auth/login?{}", encode_query(&[("return_to", &here)]));
        html! {
            div.account {
                @if let Some(identity) = &self.caller.identity {
                    p { span.quiet { "Signed in as" } br; code { (identity.sub) } }
                    // A browser forgets only a cookie when it is told to, and not a password that it was given.
                    @if self.caller.session.is_some() {
                        form method="post" action={ (RESERVED_PREFIX) "logout" } {
                            input type="hidden" name="return_to" value=(if is_central { &login_here } else { &here });
                            button { "Switch account" }
                        }
                    }
                } @else {
                    p.quiet { "You are not signed in." }
                    @if is_central { a.button href=(login_here) { "Sign in" } }
                }
            }
        }
    }
}

/// What is wrong, and what to do.
fn in_words(refusal: &Refusal, is_known: bool) -> (&'static str, &'static str) {
    match refusal.status.as_u16() {
        401 => (
            "This page needs a sign-in",
            "It got no sign-in that it accepts. Reload it to try again, or ask whoever runs this site how to get in.",
        ),
        403 if refusal.reason == FOREIGN_ORIGIN => (
            "Another site sent this form",
            "Nothing was changed. If you meant to do this, open this site yourself and do it from there.",
        ),
        403 if is_known => (
            "You do not have access",
            "Your account may not open this page. Ask whoever runs this site for access and give them the request id \
             below, or switch to another account.",
        ),
        403 => (
            "You do not have access",
            "If you should have, ask whoever runs this site, and give them the request id below.",
        ),
        404 | 405 => (
            "There is nothing here",
            "The address may be mistyped, or the link may have ended. Check it, or ask whoever sent it for a new one.",
        ),
        408 => (
            "That took too long to send",
            "Check your connection, then go back and send it again.",
        ),
        413 => (
            "That is too large to send",
            "Go back and send something smaller, or ask whoever runs this site to raise the limit.",
        ),
        429 => ("Too many requests", "Wait a minute, and then try again."),
        500.. => (
            "This site is not answering",
            "It is nothing that you did. Try again in a minute. If it goes on, tell whoever runs this site, and give \
             them the request id below.",
        ),
        _ => (
            "That address cannot be opened",
            "Something in it is not allowed. Check that it was copied whole.",
        ),
    }
}
