//! Which upstream proxy a target is reached through, if any.

use crackbox_policy::{Rule, Target};

use super::proxy::UpstreamProxy;

/// Its default sends everything directly.
#[derive(Clone, Default)]
pub(crate) struct Proxies {
    /// For port 80.
    pub(crate) plain_http: Option<UpstreamProxy>,
    pub(crate) other_ports: Option<UpstreamProxy>,
    pub(crate) bypass: Vec<Rule>,
    /// Whether they are from the host's proxy variables, which programs such as ssh and psql do not read.
    pub(crate) are_from_variables: bool,
}

/// The same as text, for a process that is given no policy.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct WrittenProxies {
    pub(crate) plain_http: Option<String>,
    pub(crate) other_ports: Option<String>,
    pub(crate) bypass: Vec<String>,
    pub(crate) are_from_variables: bool,
}

impl Proxies {
    pub(crate) fn for_everything(proxy: UpstreamProxy) -> Self {
        Self {
            plain_http: Some(proxy.clone()),
            other_ports: Some(proxy),
            ..Self::default()
        }
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &UpstreamProxy> {
        self.plain_http.iter().chain(&self.other_ports)
    }

    pub(crate) fn for_target(&self, target: &Target) -> Option<&UpstreamProxy> {
        let proxy = match target.port {
            80 => self.plain_http.as_ref(),
            _ => self.other_ports.as_ref(),
        };
        proxy.filter(|_| !self.bypass.iter().any(|rule| rule.covers(target)))
    }
}

impl WrittenProxies {
    pub(crate) fn parse(&self) -> Result<Proxies, String> {
        let mut bypass = Vec::new();
        for text in &self.bypass {
            let rule = text.parse::<Rule>().map_err(|error| error.to_string())?;
            if rule.is_per_request() {
                return Err("a whole connection goes round the proxy, so write no method or path".into());
            }
            bypass.push(rule.on_any_port());
        }
        Ok(Proxies {
            plain_http: self.plain_http.as_deref().map(str::parse).transpose()?,
            other_ports: self.other_ports.as_deref().map(str::parse).transpose()?,
            bypass,
            are_from_variables: self.are_from_variables,
        })
    }
}
