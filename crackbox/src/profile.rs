//! What a sandbox may do, at one moment.

use std::sync::Arc;

use crackbox_policy::{Admission, Host, Mode, Policy, Rule, Target};
use crackbox_relay::ScopeOwner;

use crate::secret::{Secret, SecretError, TokenEndpoint};

/// A policy and the secrets that go with it. It never changes; a sandbox is given another instead.
#[derive(Clone, Debug)]
pub struct Profile {
    pub(crate) policy: Policy,
    pub(crate) secrets: Vec<Arc<Secret>>,
    /// Tells this profile's pooled connections from any other's.
    pub(crate) pool_scope: ScopeOwner,
}

impl Profile {
    pub fn new(policy: Policy, secrets: Vec<Secret>) -> Result<Self, SecretError> {
        let secrets: Vec<_> = secrets.into_iter().map(Arc::new).collect();
        Secret::check_distinct(&secrets)?;
        Ok(Self::unchecked(policy, secrets))
    }

    /// Like [`new`](Self::new), but does not check that the placeholders differ.
    pub(crate) fn unchecked(policy: Policy, secrets: Vec<Arc<Secret>>) -> Self {
        Self {
            policy,
            secrets,
            pool_scope: ScopeOwner::default(),
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        self.secrets.iter().map(|secret| &**secret)
    }

    /// Whether requests to an admitted target must be read. Everything else stays end-to-end.
    pub fn intercepts(&self, admission: &Admission) -> bool {
        admission.is_per_request() || self.secrets().any(|secret| secret.is_for(admission.target()))
    }

    /// Whether a secret of `target` has a value that is renewed.
    pub(crate) fn renews_for(&self, target: &Target) -> bool {
        self.secrets()
            .any(|secret| secret.renewal.is_some() && secret.is_for(target))
    }

    /// The login whose token endpoint this is, if any.
    pub(crate) fn login_refreshed_at(&self, target: &Target, path: &str) -> Option<(&Secret, &TokenEndpoint)> {
        self.secrets().find_map(|secret| {
            let endpoint = secret.token_endpoint.as_ref()?;
            (endpoint.target == *target && endpoint.path == path).then_some((secret, endpoint))
        })
    }

    /// The hosts of its exclusive secrets.
    pub(crate) fn exclusive_scopes(&self) -> impl Iterator<Item = &Rule> {
        self.secrets().flat_map(Secret::exclusive_scopes)
    }

    /// Whether a rule lets `target` be spoken to in protocols other than TLS and HTTP.
    pub(crate) fn allows_any_protocol_to(&self, target: &Target) -> bool {
        self.policy
            .admit(target)
            .is_ok_and(|admission| admission.allows_any_protocol())
    }

    /// Whether a connection to `address` may also ask for `host`: only if `host` could be tunnelled to as well, or is
    /// loopback's own name and no rule says otherwise.
    pub(crate) fn lets_address_ask_for(&self, address: &Target, host: &Host) -> bool {
        let Host::Ip(ip) = address.host else { return false };
        let named = Target {
            host: host.clone(),
            port: address.port,
        };
        if self.exclusive_scopes().any(|scope| scope.covers(&named)) {
            return false;
        }
        let mut policy = self.policy.clone();
        if ip.is_loopback() && matches!(host, Host::Name(name) if name.as_str() == "localhost") {
            // Report mode admits whatever no rule denies.
            policy.set_mode(Mode::Report);
        }
        policy.admit(&named).is_ok_and(|admission| !admission.is_per_request())
    }
}
