//! The settings of upstream proxies: those that the user wrote, and those that the host's variables stand for.

use std::net::Ipv4Addr;

use anyhow::{Error, Result};
use crackbox_policy::{Rule, split_rules};
use ipnet::IpNet;

use super::settings::{Setting, Settings};
use crate::UpstreamProxy;
use crate::upstream::proxies::WrittenProxies;

const PROXY: &str = "upstream-proxy";
const BYPASS: &str = "upstream-bypass";
/// No flag or file can have these two.
const HOSTS_PLAIN_PROXY: &str = "upstream-proxy (port 80)";
const HOSTS_OTHER_PROXY: &str = "upstream-proxy (other ports)";

pub(super) const KEYS: [&str; 4] = [PROXY, BYPASS, HOSTS_PLAIN_PROXY, HOSTS_OTHER_PROXY];

/// Reads one variable; tests pass their own.
type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Takes in a setting whose key is one of [`KEYS`].
pub(super) fn apply(proxies: &mut WrittenProxies, key: &str, value: &str) -> Result<()> {
    let value = value.trim();
    let url = (!value.is_empty() && !value.eq_ignore_ascii_case("none")).then(|| value.to_owned());
    match key {
        PROXY => {
            proxies.plain_http = url.clone();
            proxies.other_ports = url;
        }
        HOSTS_PLAIN_PROXY => proxies.plain_http = url,
        HOSTS_OTHER_PROXY => proxies.other_ports = url,
        _ => proxies.bypass.extend(split_rules(value)?.into_iter().map(String::from)),
    }
    proxies.are_from_variables |= matches!(key, HOSTS_PLAIN_PROXY | HOSTS_OTHER_PROXY);
    proxies.parse().map(drop).map_err(Error::msg)
}

impl Settings {
    /// Adds the proxies that the host's variables name, unless `upstream-proxy` is set. Returns what to tell the user.
    pub fn add_hosts_proxies(&mut self, variables: Variables<'_>, is_for_container: bool) -> Vec<String> {
        let mut remarks = Vec::new();
        if self.list.iter().any(|setting| setting.key == PROXY) {
            return remarks;
        }
        // A company that has a proxy for HTTPS lets no plain HTTP out either, but one for plain HTTP alone is a cache.
        let choices: [(&str, &[&str]); 2] = [
            (HOSTS_OTHER_PROXY, &["HTTPS_PROXY", "ALL_PROXY"]),
            (HOSTS_PLAIN_PROXY, &["HTTP_PROXY", "ALL_PROXY", "HTTPS_PROXY"]),
        ];
        let mut used = Vec::new();
        for (key, names) in choices {
            for (name, url) in names.iter().filter_map(|name| in_either_case(variables, name)) {
                match usable(&url, is_for_container) {
                    Ok(proxy) => {
                        used.push((proxy.target().to_string(), name.clone()));
                        self.add_from_variable(&name, key, url);
                        break;
                    }
                    Err(why) => remarks.push(format!("{name} is not used: {why}")),
                }
            }
        }
        remarks.sort();
        remarks.dedup();
        used.dedup_by(|(one, _), (other, _)| one == other);
        if !used.is_empty() {
            let named = Vec::from_iter(used.iter().map(|(proxy, name)| format!("{proxy} from {name}")));
            let named = named.join(" and ");
            remarks.push(format!("using the proxy {named} (--upstream-proxy none turns it off)"));
            remarks.extend(self.add_hosts_exceptions(variables));
        }
        remarks
    }

    /// Returns a remark if some entries cannot be read.
    fn add_hosts_exceptions(&mut self, variables: Variables<'_>) -> Option<String> {
        let (name, list) = in_either_case(variables, "NO_PROXY")?;
        let mut unread = Vec::new();
        let entries = list.split(|mark: char| mark == ',' || mark == ';' || mark.is_whitespace());
        for entry in entries.filter(|entry| !entry.is_empty()) {
            match exception_as_rule(entry) {
                Some(rule) => self.add_from_variable(&name, BYPASS, rule.to_string()),
                // What stands before an `@` may be a password.
                None => unread.extend(entry.rsplit('@').next()),
            }
        }
        (!unread.is_empty()).then(|| format!("cannot read these entries of {name}: {}", unread.join(", ")))
    }

    /// Its place tells it from a flag, which `learn` would keep in the policy that it writes.
    fn add_from_variable(&mut self, variable: &str, key: &str, value: String) {
        self.list.push(Setting {
            place: Some(variable.into()),
            ..Setting::new(key, value)
        });
    }
}

/// The name that is set, and its value. Lower case wins, as it does for curl.
fn in_either_case(variables: Variables<'_>, name: &str) -> Option<(String, String)> {
    [name.to_ascii_lowercase(), name.to_owned()]
        .into_iter()
        .find_map(|name| {
            let value = variables(&name).filter(|value| !value.trim().is_empty())?;
            Some((name, value))
        })
}

fn usable(url: &str, is_for_container: bool) -> Result<UpstreamProxy, String> {
    let proxy: UpstreamProxy = url.parse()?;
    if is_for_container && proxy.is_on_loopback() {
        return Err("a container cannot reach this machine's loopback; give --upstream-proxy another address".into());
    }
    Ok(proxy)
}

/// `NO_PROXY` has no standard. This reads the forms that curl, Go, Python and Java's users write.
fn exception_as_rule(entry: &str) -> Option<Rule> {
    let text = if let Ok(range) = entry.parse::<IpNet>() {
        range.trunc().to_string()
    } else if let Some(range) = starred_range(entry) {
        range
    } else {
        let name = entry.strip_prefix("*.").or(entry.strip_prefix('.'));
        name.unwrap_or(entry).to_owned()
    };
    text.parse().ok().filter(|rule: &Rule| !rule.is_per_request())
}

/// The range that `192.168.*` or `10.*.*.*` stands for.
fn starred_range(entry: &str) -> Option<String> {
    let known: Vec<_> = entry.strip_suffix(".*")?.trim_end_matches(".*").split('.').collect();
    let mut octets = [0; 4];
    for (octet, text) in octets.iter_mut().zip(&known) {
        *octet = text.parse().ok()?;
    }
    Some(format!("{}/{}", Ipv4Addr::from(octets), 8 * known.len()))
}

#[cfg(test)]
mod tests {
    use crackbox_policy::Target;

    use super::*;

    /// The host of the proxy for each target, with `-` for none.
    fn ways(variables: &[(&str, &str)], targets: &[&str]) -> String {
        let mut settings = Settings::default();
        let value_of = |name: &str| Some(variables.iter().find(|(own, _)| *own == name)?.1.to_owned());
        settings.add_hosts_proxies(&value_of, false);
        let mut written = WrittenProxies::default();
        for setting in &settings.list {
            apply(&mut written, &setting.key, &setting.value).unwrap();
        }
        let proxies = written.parse().unwrap();
        let way = |target: &&str| match proxies.for_target(&Target::parse(target, Some(443)).unwrap()) {
            Some(proxy) => proxy.target().host.to_string(),
            None => "-".into(),
        };
        Vec::from_iter(targets.iter().map(way)).join(" ")
    }

    #[test]
    fn each_port_has_the_proxy_of_its_variable() {
        let ports = |variables: &[(&str, &str)]| ways(variables, &["a.test:80", "a.test:443"]);
        assert_eq!(ports(&[("HTTPS_PROXY", "http://s:1")]), "s s");
        assert_eq!(ports(&[("http_proxy", "p:1")]), "p -");
        assert_eq!(ports(&[("HTTP_PROXY", "p:1"), ("ALL_PROXY", "all:1")]), "p all");
        assert_eq!(ports(&[("https_proxy", "low:1"), ("HTTPS_PROXY", "up:1")]), "low low");
        assert_eq!(ports(&[("ALL_PROXY", "socks5://x:1"), ("HTTPS_PROXY", "s:1")]), "s s");
        assert_eq!(ports(&[("HTTPS_PROXY", " ")]), "- -");
    }

    #[test]
    fn exceptions_are_read_as_people_write_them() {
        let list = ".a.test, *.b.test;c.test:8443 10.1.2.3/8,192.168.*,::1,[fd00::7],<local>";
        let variables = [("HTTPS_PROXY", "s:1"), ("NO_PROXY", list)];
        let direct = [
            "a.test",
            "x.a.test:22",
            "b.test",
            "c.test:8443",
            "10.9.9.9",
            "192.168.4.4",
            "[fd00::7]:443",
        ];
        assert_eq!(ways(&variables, &direct), "- - - - - - -");
        assert_eq!(ways(&variables, &["xa.test", "c.test", "192.169.0.1"]), "s s s");
        assert_eq!(ways(&[("HTTPS_PROXY", "s:1"), ("no_proxy", "*")], &["a.test:22"]), "-");
    }
}
