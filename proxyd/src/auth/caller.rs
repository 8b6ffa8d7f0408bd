//! The result of authentication.

use std::sync::Arc;

use crackbox_relay::Cutter;
use http::HeaderValue;

use super::members::Member;
use super::sessions::LiveSession;
use crate::identity::Identity;
use crate::trace::Trace;

/// The default is a caller whom nobody knows.
#[derive(Default)]
pub(crate) struct Caller {
    pub(crate) identity: Option<Arc<Identity>>,
    pub(crate) session: Option<Arc<LiveSession>>,
    /// The cutter of a caller whom an issuer vouches for, and who therefore has no session.
    pub(super) members_cutter: Option<Arc<Cutter>>,
    /// Whether a browser would send the credential for another site's page too.
    pub(crate) is_ambient: bool,
    /// Cookies that a forward auth service or authd wants set in the reply.
    pub(crate) set_cookies: Vec<HeaderValue>,
}

impl Caller {
    pub(super) fn known_as(identity: Arc<Identity>) -> Self {
        Self {
            identity: Some(identity),
            ..Self::default()
        }
    }

    pub(super) fn in_session(session: Arc<LiveSession>) -> Self {
        Self {
            identity: Some(session.identity.clone()),
            session: Some(session),
            ..Self::default()
        }
    }

    pub(super) fn as_member(member: Member) -> Self {
        Self {
            members_cutter: Some(member.cutter),
            ..Self::known_as(member.identity)
        }
    }

    /// What is cut when the caller signs out or loses a grant.
    pub(crate) fn cutter(&self) -> Option<&Arc<Cutter>> {
        let sessions_cutter = self.session.as_ref().map(|session| &session.cutter);
        sessions_cutter.or(self.members_cutter.as_ref())
    }

    /// Names the caller in the request's record, and has their cookies set whatever becomes of the request.
    pub(crate) fn enter_in(&mut self, trace: &mut Trace<'_>) {
        trace.user = self.identity.clone();
        trace.set_cookies = std::mem::take(&mut self.set_cookies);
    }

    pub(super) fn ambient(self) -> Self {
        Self {
            is_ambient: true,
            ..self
        }
    }
}
