//! The rule grammar: `[METHOD|METHOD… ]HOSTS[:PORT][/PATH]`.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::address::parse_range;
use crate::host::{Host, Name, Target, parse_port, split_port};
use crate::method::{self, WEBSOCKET};
use crate::path::Pattern;

const WEB_SCHEMES: [&str; 4] = ["http", "https", "ws", "wss"];

/// The path of a rule. Its text is kept because parsing loses the spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
struct PathPattern {
    text: Box<str>,
    parsed: Box<Pattern>,
}

/// One allow or deny rule. `Display` gives its canonical spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    hosts: Hosts,
    ports: Ports,
    /// Empty means every method.
    methods: Vec<&'static str>,
    path: Option<PathPattern>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hosts {
    /// `*`
    Any,
    /// `example.com`
    Domain(Name),
    /// `=example.com`
    Exact(Name),
    /// `*.example.com`
    Below(Name),
    /// `192.0.2.7` or `10.0.0.0/8`
    Range(IpNet),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ports {
    /// 80 and 443 in an allow rule; every port in a deny rule.
    Unstated,
    One(u16),
    Any,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad rule {rule:?}: {mend}")]
pub struct RuleError {
    rule: String,
    mend: String,
}

impl Rule {
    /// Parses a secret's `HOST[:PORT]`, where a bare name is exact and a range or `*` is too wide.
    pub fn parse_secret_scope(text: &str) -> Result<Self, RuleError> {
        let mut rule: Self = text.parse()?;
        if rule.is_per_request() {
            return Err(RuleError::new(
                text,
                "a secret's host takes no method or path; put those in a rule",
            ));
        }
        rule.hosts = match rule.hosts {
            Hosts::Domain(name) | Hosts::Exact(name) => Hosts::Exact(name),
            Hosts::Below(name) if name.as_str().contains('.') => Hosts::Below(name),
            Hosts::Range(net) if is_single(&net) => Hosts::Range(net),
            _ => {
                return Err(RuleError::new(
                    text,
                    "that would hand the secret to anyone; name its hosts",
                ));
            }
        };
        Ok(rule)
    }

    /// The same rule for every port, unless it names one.
    pub fn on_any_port(mut self) -> Self {
        if self.ports == Ports::Unstated {
            self.ports = Ports::Any;
        }
        self
    }

    /// The same rule with a bare name made exact, as by a leading `=`.
    pub fn without_subdomains(mut self) -> Self {
        if let Hosts::Domain(name) = self.hosts {
            self.hosts = Hosts::Exact(name);
        }
        self
    }

    pub fn hosts(&self) -> &Hosts {
        &self.hosts
    }

    pub fn ports(&self) -> Ports {
        self.ports
    }

    /// Whether the rule has methods or a path, and so needs each request to be read.
    pub fn is_per_request(&self) -> bool {
        !self.methods.is_empty() || self.path.is_some()
    }

    /// Whether, as an allow rule, this names `target`'s host and port.
    pub fn covers(&self, target: &Target) -> bool {
        let is_below = |name: &Name, parent: &Name| name.parents().any(|above| above == parent.as_str());
        let covers_host = match (&self.hosts, &target.host) {
            (Hosts::Any, _) => true,
            (Hosts::Domain(own), Host::Name(name)) => name == own || is_below(name, own),
            (Hosts::Exact(own), Host::Name(name)) => name == own,
            (Hosts::Below(own), Host::Name(name)) => is_below(name, own),
            (Hosts::Range(net), Host::Ip(ip)) => net.contains(ip),
            _ => false,
        };
        covers_host && self.covers_port(target.port)
    }

    /// Whether, as an allow rule, this names `port`.
    pub fn covers_port(&self, port: u16) -> bool {
        match self.ports {
            Ports::Unstated => Ports::WEB.contains(&port),
            Ports::One(own) => own == port,
            Ports::Any => true,
        }
    }

    /// Empty means every method.
    pub(crate) fn methods(&self) -> &[&'static str] {
        &self.methods
    }

    /// An upgrade to a WebSocket is a `GET`, so a rule for `GET` covers it.
    pub(crate) fn allows_method(&self, method: &str) -> bool {
        let names = |method: &str| self.methods.iter().any(|own| own.eq_ignore_ascii_case(method));
        self.methods.is_empty() || names(method) || (method.eq_ignore_ascii_case(WEBSOCKET) && names("GET"))
    }

    /// Frameworks answer a `HEAD` by running the code for `GET`, so a deny rule for `GET` covers that too.
    pub(crate) fn denies_method(&self, method: &str) -> bool {
        self.allows_method(method) || (method.eq_ignore_ascii_case("HEAD") && self.allows_method("GET"))
    }

    pub(crate) fn path(&self) -> Option<&Pattern> {
        self.path.as_ref().map(|pattern| &*pattern.parsed)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let (methods, rest) = match text.rsplit_once(char::is_whitespace) {
            Some((methods, rest)) => (parse_methods(methods)?, rest),
            None => (Vec::new(), text),
        };
        let (scheme, rest) = match rest.split_once("://") {
            Some((scheme, rest)) if !scheme.contains('/') => (Some(scheme), rest),
            _ => (None, rest),
        };
        let (authority, path) = split_path(rest, scheme.is_some());
        if authority.contains('@') {
            return Err("a rule has no user name; write only what follows the `@`".into());
        }
        let (hosts, port) = match split_port(authority) {
            // In `2001:db8::/32` the last colon is part of the range.
            (_, Some(port)) if port.contains('/') => (authority, None),
            split => split,
        };
        let ports = match port {
            None => Ports::Unstated,
            Some("*") => Ports::Any,
            Some(port) => Ports::One(parse_port(port).map_err(|error| format!("{error}, or `*` for any"))?),
        };
        let is_web = |scheme: &str| WEB_SCHEMES.iter().any(|web| web.eq_ignore_ascii_case(scheme));
        if ports == Ports::Unstated && !scheme.is_none_or(is_web) {
            return Err(format!("name the port instead of the scheme, as in {hosts}:22"));
        }
        Ok(Self {
            hosts: parse_hosts(hosts)?,
            ports,
            methods,
            path: parse_path(path)?,
        })
    }
}

impl Hosts {
    /// The one host that these are. `None` where they cannot be listed, as for `*.example.com`.
    pub fn sole_host(&self) -> Option<Host> {
        match self {
            Self::Exact(name) => Some(Host::Name(name.clone())),
            Self::Range(net) if is_single(net) => Some(net.addr().into()),
            _ => None,
        }
    }
}

impl Ports {
    /// What an allow rule with no port opens.
    pub const WEB: [u16; 2] = [80, 443];
}

impl RuleError {
    pub(crate) fn new(rule: &str, mend: impl Into<String>) -> Self {
        // A pasted URL may carry a password.
        let rule = match rule.rsplit_once('@') {
            Some((_, rest)) => format!("…@{rest}"),
            None => rule.trim().to_owned(),
        };
        Self {
            rule,
            mend: mend.into(),
        }
    }
}

impl FromStr for Rule {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        Self::parse(text.trim()).map_err(|mend| RuleError::new(text, mend))
    }
}

/// Whether the range holds exactly one address.
pub(crate) fn is_single(net: &IpNet) -> bool {
    net.prefix_len() == net.max_prefix_len()
}

fn parse_methods(text: &str) -> Result<Vec<&'static str>, String> {
    let mut methods = Vec::new();
    for word in text.split(['|', ',']).map(str::trim) {
        let Some(method) = method::find(word) else {
            return Err(format!(
                "{word:?} is not an HTTP method; put commas between rules and `|` between methods, as in \
                 `GET|HEAD example.com/docs/**`"
            ));
        };
        methods.push(method);
    }
    methods.sort_unstable();
    methods.dedup();
    Ok(methods)
}

/// Splits at the slash that starts the path. After an address, a slash and a number are a prefix length.
fn split_path(text: &str, is_url: bool) -> (&str, &str) {
    let Some(slash) = text.find('/') else { return (text, "") };
    let next = text[slash + 1..].split('/').next().unwrap_or_default();
    let length = next.split([':', ']']).next().unwrap_or_default();
    let is_range = !is_url
        && text[..slash].trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        && !length.is_empty()
        && length.bytes().all(|byte| byte.is_ascii_digit());
    text.split_at(if is_range { slash + 1 + next.len() } else { slash })
}

fn parse_hosts(text: &str) -> Result<Hosts, String> {
    if text == "*" {
        return Ok(Hosts::Any);
    }
    if text.contains('/') {
        return parse_range(text).map(Hosts::Range);
    }
    let (bare, kind): (&str, fn(Name) -> Hosts) = match (text.strip_prefix("*."), text.strip_prefix('=')) {
        (Some(bare), _) => (bare, Hosts::Below),
        (_, Some(bare)) => (bare, Hosts::Exact),
        _ => (text, Hosts::Domain),
    };
    if bare.contains('*') {
        return Err("a `*` stands alone or as the whole first label, as in *.example.com".into());
    }
    if let Some(name) = bare.strip_prefix('.').filter(|name| !name.is_empty()) {
        return Err(format!(
            "write {name} for it and its subdomains, or *.{name} for only the subdomains"
        ));
    }
    match bare.parse::<Host>().map_err(|error| error.to_string())? {
        Host::Name(name) => Ok(kind(name)),
        Host::Ip(_) if text.starts_with('*') => Err("write a range of addresses as in 10.0.0.0/8".into()),
        Host::Ip(ip) if bare.trim_matches(['[', ']']).parse::<IpAddr>().is_err() => {
            Err(format!("that is an odd spelling of {ip}; write the address in full"))
        }
        Host::Ip(ip) => Ok(Hosts::Range(ip.into())),
    }
}

fn parse_path(text: &str) -> Result<Option<PathPattern>, String> {
    if matches!(text, "" | "/") {
        return Ok(None);
    }
    if text.contains(['?', '#']) {
        return Err("rules do not see the query or fragment; end the path before the `?` or `#`".into());
    }
    if text.split('/').any(|segment| segment != "**" && segment.contains("**")) {
        return Err("`**` stands alone between slashes, as in /repos/**; use `*` within a segment".into());
    }
    let path = Pattern::parse(text).ok_or("write the path without `.` and `..` segments")?;
    Ok(Some(PathPattern {
        text: text.into(),
        parsed: Box::new(path),
    }))
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.methods.is_empty() {
            write!(f, "{} ", self.methods.join("|"))?;
        }
        match &self.hosts {
            Hosts::Any => f.write_str("*")?,
            Hosts::Domain(name) => write!(f, "{name}")?,
            Hosts::Exact(name) => write!(f, "={name}")?,
            Hosts::Below(name) => write!(f, "*.{name}")?,
            Hosts::Range(net) => {
                match net.addr() {
                    IpAddr::V4(ip) => write!(f, "{ip}")?,
                    IpAddr::V6(ip) => write!(f, "[{ip}]")?,
                }
                // Without the length, a path such as `/8` would read back as one.
                if !is_single(net) || (self.path.is_some() && self.ports == Ports::Unstated) {
                    write!(f, "/{}", net.prefix_len())?;
                }
            }
        }
        match self.ports {
            Ports::Unstated => {}
            Ports::One(port) => write!(f, ":{port}")?,
            Ports::Any => f.write_str(":*")?,
        }
        if let Some(pattern) = &self.path {
            f.write_str(&pattern.text)?;
        }
        Ok(())
    }
}
