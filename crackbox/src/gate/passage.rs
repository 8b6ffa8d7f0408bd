//! A tunnel that has passed the gate, and the checks that hold it to the host that it was allowed for.

use std::sync::Arc;

use crackbox_policy::{Admission, Host, Target};
use tokio::net::TcpStream;

use super::client::Client;
use super::permission::Permission;
use super::same_server;
use super::sandbox::Sandbox;
use crate::audit::{Entry, Via};
use crate::refusal::Refusal;
use crate::upstream::Upstream;

/// Only [`Passage::open`] makes one, so whatever takes one relays only what was allowed.
pub(crate) struct Passage {
    pub(crate) via: Via,
    pub(crate) admission: Admission,
    pub(crate) sandbox: Arc<Sandbox>,
    pub(crate) entry: Entry,
    origin: Option<TcpStream>,
    is_intercepted: bool,
    _permission: Arc<Permission>,
}

impl Passage {
    /// Decides whether `client` may have a tunnel to `target`, and dials it. A refusal is recorded here.
    pub(crate) async fn open(client: &Client, upstream: &Upstream, via: Via, target: &Target) -> Result<Self, Refusal> {
        let entry = client.begin_entry(via, target);
        let profile = client.profile_for(target).await;
        let attempt = async {
            let admission = profile.policy.admit(target)?;
            entry.allow(admission.grant(), target);
            // Corporate proxies refuse CONNECT to port 80, so such requests go to them one by one.
            let mut is_intercepted =
                profile.intercepts(&admission) || (target.port == 80 && upstream.has_proxy_for(target));
            if !is_intercepted && same_server::is_possible(&profile, target) {
                is_intercepted = Box::pin(same_server::needs_reading(&profile, upstream, target)).await;
            }
            let permission = client.hold(Permission::tunnel(&profile, &admission, is_intercepted, &entry));
            let route = if via == Via::Capture && !is_intercepted {
                upstream.route_captured(&profile.policy, &admission).await?
            } else {
                upstream.route(&profile.policy, &admission).await?
            };
            let origin = if is_intercepted {
                None
            } else {
                Some(route.open().await?)
            };
            if let Some(origin) = &origin
                && let Some(address) = route.origin_of(origin)
            {
                permission.note_address(address);
            }
            client.confirm(&permission, &profile)?;
            Ok((origin, admission, permission))
        };
        match attempt.await {
            Ok((origin, admission, permission)) => Ok(Self {
                via,
                admission,
                sandbox: client.sandbox.clone(),
                entry,
                is_intercepted: origin.is_none(),
                origin,
                _permission: permission,
            }),
            Err(refusal) => {
                entry.refuse(&refusal, target);
                Err(refusal)
            }
        }
    }

    pub(crate) fn target(&self) -> &Target {
        self.admission.target()
    }

    /// The connection to the origin. There is none where requests will be intercepted, since those use the pool.
    pub(crate) fn take_origin(&mut self) -> Option<TcpStream> {
        self.origin.take()
    }

    /// Checks the name in a TLS ClientHello. An address has no server name, so only a tunnel to one may leave it out.
    pub(crate) fn check_server_name(&self, name: Option<&Host>) -> Result<(), Refusal> {
        match (name, &self.target().host) {
            (Some(name), _) => self.check_host(name),
            (None, Host::Ip(_)) => Ok(()),
            (None, Host::Name(_)) => Err(Refusal::NoHost),
        }
    }

    /// Checks the authority of a request inside the tunnel.
    pub(crate) fn check_authority(&self, authority: &str) -> Result<(), Refusal> {
        let port = self.target().port;
        let asked = Target::parse(authority, Some(port)).map_err(|_| Refusal::NoHost)?;
        if asked.port != port {
            return Err(Refusal::OtherHost(asked.to_string()));
        }
        self.check_host(&asked.host)
    }

    /// Stops a connection to an allowed host from reaching another tenant of the same server.
    fn check_host(&self, asked: &Host) -> Result<(), Refusal> {
        if *asked == self.target().host {
            return Ok(());
        }
        let profile = self.sandbox.profile();
        let is_held_to_host = profile.intercepts(&self.admission)
            || (self.is_intercepted && same_server::is_possible(&profile, self.target()));
        if !is_held_to_host && profile.lets_address_ask_for(self.target(), asked) {
            return Ok(());
        }
        Err(Refusal::OtherHost(asked.to_string()))
    }
}
