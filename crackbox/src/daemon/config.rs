//! Everything that a daemon is started with.

use std::net::SocketAddr;
use std::num::NonZeroUsize;

use ipnet::IpNet;

use crate::admin::AdminOptions;
use crate::ask::Asker;
use crate::audit::AuditSink;
use crate::ca::Authority;
use crate::dns::filter::DnsAnswers;
use crate::profile::Profile;
use crate::refusal::DenyStyle;
use crate::tenants::Tenancy;
use crate::upstream::proxies::Proxies;
use crate::upstream::proxy::UpstreamProxy;

#[non_exhaustive]
pub struct Config {
    /// What unregistered clients may do.
    pub profile: Profile,
    /// The name that unregistered clients have in the audit.
    pub sandbox_name: String,
    /// The folder whose stored rules the profile has, for the audit.
    pub folder: Option<String>,
    /// Set to serve registered sandboxes too, and the admin API.
    pub tenancy: Option<Tenancy>,
    pub admin: AdminOptions,
    pub authority: Authority,
    /// The PEM roots that origins are verified against; the system's if unset.
    pub roots: Option<String>,
    /// If it is set, everything goes through it, whatever proxies a policy named.
    pub upstream_proxy: Option<UpstreamProxy>,
    pub(crate) proxies: Proxies,
    /// The server that resolves names. If unset, the system's resolvers do.
    pub dns_upstream: Option<SocketAddr>,
    pub dns_answers: DnsAnswers,
    /// If set, the only addresses that are served.
    pub clients: Option<IpNet>,
    /// Peers that begin each TCP connection with a PROXY header, which is believed.
    pub balancers: Vec<IpNet>,
    pub deny_style: DenyStyle,
    pub audit: Option<AuditSink>,
    /// Who decides in ask mode; with none, it denies.
    pub asker: Option<Asker>,
    pub workers: NonZeroUsize,
}

impl Config {
    pub fn new(profile: Profile, authority: Authority) -> Self {
        Self {
            profile,
            sandbox_name: "default".into(),
            folder: None,
            tenancy: None,
            admin: AdminOptions::default(),
            authority,
            roots: None,
            upstream_proxy: None,
            proxies: Proxies::default(),
            dns_upstream: None,
            dns_answers: DnsAnswers::Forwarded,
            clients: None,
            balancers: Vec::new(),
            deny_style: DenyStyle::default(),
            audit: None,
            asker: None,
            workers: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
        }
    }
}
