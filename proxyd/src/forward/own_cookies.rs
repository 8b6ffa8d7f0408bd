//! Keeps proxyd's cookies from a backend, and leaves an app its own cookie of the same name where ours cannot be.

use http::HeaderMap;

use super::Admitted;
use crate::cookies::{self, Claim};

/// The length of each part of a session's token.
const TOKEN_LENGTH: usize = 43;

impl Admitted<'_> {
    pub(super) fn remove_our_cookies(&self, request: &mut HeaderMap) {
        // Before `host_prefix` was set, a session's cookie had the bare name, and a browser may still send it.
        let is_like_token = |value: &[u8]| value.split(|byte| *byte == b'.').all(|part| part.len() == TOKEN_LENGTH);
        let hides_bare_name =
            self.visit.settings.login.host_prefix && cookies::values(request, cookies::MAIN_COOKIE).any(is_like_token);
        cookies::remove_from_request(request, |name| match cookies::claim_on(name) {
            Claim::None => false,
            Claim::Everywhere => true,
            Claim::WhereLoginIs => self.is_login_host() && (hides_bare_name || !self.is_renamed(name)),
        });
    }

    /// `is_verifiers` tells the cookies of a forward auth service.
    pub(super) fn refuse_our_cookies(&self, reply: &mut HeaderMap, is_verifiers: impl Fn(&[u8]) -> bool) {
        cookies::remove_from_reply(reply, |name, line| {
            if is_verifiers(name) {
                return true;
            }
            let is_refused = match cookies::claim_on(name) {
                Claim::None => false,
                Claim::Everywhere => true,
                // With a domain, it could reach the host that has the login.
                Claim::WhereLoginIs => !self.is_renamed(name) && (self.is_login_host() || self.reaches_others(line)),
            };
            if is_refused {
                self.entry.cookie_warning.call_once(|| {
                    tracing::warn!(
                        "the backend of {} sets the cookie {:?}, which is dropped since the login uses that name; \
                         give the app a host of its own, or set login.host_prefix",
                        self.entry.audience(),
                        String::from_utf8_lossy(&name[..name.len().min(64)]),
                    );
                });
            }
            is_refused
        });
    }

    fn is_renamed(&self, name: &[u8]) -> bool {
        self.visit.settings.login.host_prefix && name == cookies::MAIN_COOKIE.as_bytes()
    }

    fn reaches_others(&self, line: &[u8]) -> bool {
        let public_host = self.visit.settings.login.public_host();
        cookies::domains_in(line).any(|domain| {
            let covers = |host: &str| host == domain || host.ends_with(&format!(".{domain}"));
            public_host.map_or(domain != *self.visit.visitor.host, covers)
        })
    }

    /// Whether a login's cookie may be sent to this host, on any of its ports.
    fn is_login_host(&self) -> bool {
        let login = &self.visit.settings.login;
        let host = &*self.visit.visitor.host;
        let is_main_session = self
            .caller
            .session
            .as_ref()
            .is_some_and(|session| session.stored.host.is_empty());
        if (is_main_session && self.caller.is_ambient) || !self.routes.has_host("", host) {
            return true;
        }
        match login.public_host() {
            Some(public_host) => public_host == host || login.is_in_cookie_domain(host),
            // With no central login, a host that asks for one has a form of its own.
            None => self.routes.table.read().asks_for_login(host),
        }
    }
}
