//! The proxy's own look-ups.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::OnceLock;
use std::time::Duration;

use crackbox_policy::Name;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;

use crate::refusal::Refusal;

const FALLBACK_SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(1, 1, 1, 1)), 53);
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(8);
const CACHED_ANSWERS: u64 = 8192;
const MAX_CACHE_TIME: Duration = Duration::from_secs(300);
const MAX_NEGATIVE_CACHE_TIME: Duration = Duration::from_secs(10);

pub(crate) struct Resolver {
    config: ResolverConfig,
    /// Built at first use, to keep it out of a sandbox's start-up.
    inner: OnceLock<Option<TokioResolver>>,
}

impl Resolver {
    pub(crate) fn new(upstream: Option<SocketAddr>) -> Self {
        let system = || hickory_resolver::system_conf::read_system_conf().ok().map(|(config, _)| config);
        let config = upstream.map(one_server).or_else(system).unwrap_or_else(|| one_server(FALLBACK_SERVER));
        Self { config, inner: OnceLock::new() }
    }

    pub(crate) fn servers(&self) -> Vec<SocketAddr> {
        let address = |server: &NameServerConfig| Some(SocketAddr::new(server.ip, server.connections.first()?.port));
        self.config.name_servers().iter().filter_map(address).collect()
    }

    pub(crate) async fn resolve(&self, name: &Name) -> Result<Vec<IpAddr>, Refusal> {
        let resolver =
            self.inner.get_or_init(|| self.build()).as_ref().ok_or(Refusal::Unresolved("the resolver cannot start"))?;
        // Search domains would turn a judged name into another, so only a single label gets them.
        let mut query = hickory_proto::rr::Name::from_labels(name.as_str().split('.').map(str::as_bytes))
            .map_err(|_| Refusal::Unresolved("it is not a DNS name"))?;
        query.set_fqdn(name.as_str().contains('.') || name.as_str() == "localhost");
        match tokio::time::timeout(LOOKUP_TIMEOUT, resolver.lookup_ip(query)).await {
            Ok(Ok(answer)) => Ok(answer.iter().collect()),
            Ok(Err(error)) if error.is_no_records_found() => Err(Refusal::Unresolved("no such host")),
            _ => Err(Refusal::Unresolved("the resolver gave no answer")),
        }
    }

    fn build(&self) -> Option<TokioResolver> {
        let mut options = ResolverOpts::default();
        options.timeout = QUERY_TIMEOUT;
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        options.cache_size = CACHED_ANSWERS;
        options.positive_max_ttl = Some(MAX_CACHE_TIME);
        options.negative_max_ttl = Some(MAX_NEGATIVE_CACHE_TIME);
        // In the order given: later servers of a split network may not know inside names.
        options.num_concurrent_reqs = 1;
        options.server_ordering_strategy = hickory_resolver::config::ServerOrderingStrategy::UserProvidedOrder;
        let builder = TokioResolver::builder_with_config(self.config.clone(), TokioRuntimeProvider::default());
        builder
            .with_options(options)
            .build()
            .inspect_err(|error| tracing::warn!("cannot start the resolver: {error}"))
            .ok()
    }
}

fn one_server(address: SocketAddr) -> ResolverConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    ResolverConfig::from_name_servers(vec![server])
}
