//! The names by which this machine knows itself. Inside a sandbox they mean the sandbox, as `localhost` does.

use std::net::{IpAddr, Ipv4Addr};

use crackbox_policy::{Host, Policy};

/// A hosts file that blocks advertisers has many thousands of names on loopback, and each goes into a variable.
const MAX_ALIASES: usize = 64;

#[derive(Clone, Default)]
pub(super) struct OwnNames {
    machine: String,
    /// The machine's own name is among them too, unless the policy has a use for it.
    addresses: Vec<(String, IpAddr)>,
}

impl OwnNames {
    pub(super) fn of_host(policy: &Policy) -> Self {
        let machine = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let hosts_file = std::fs::read("/etc/hosts").unwrap_or_default();
        Self::new(machine, &String::from_utf8_lossy(&hosts_file), policy)
    }

    fn new(machine: String, hosts_file: &str, policy: &Policy) -> Self {
        let mut own = Self {
            machine: machine.clone(),
            addresses: Vec::new(),
        };
        own.add(&machine, Ipv4Addr::LOCALHOST.into(), policy);
        for line in hosts_file.trim_start_matches('\u{feff}').lines() {
            let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
            let address = match words.next().map(str::parse::<IpAddr>) {
                Some(Ok(address)) if address.is_loopback() => address,
                // The sandbox does not have the address that the machine has on its network.
                Some(Ok(_)) if words.clone().any(|name| name == machine) => Ipv4Addr::LOCALHOST.into(),
                _ => continue,
            };
            for name in words.filter(|name| *name != machine && *name != "localhost") {
                own.add(name, address, policy);
            }
            if own.addresses.len() == MAX_ALIASES {
                break;
            }
        }
        own
    }

    fn add(&mut self, name: &str, address: IpAddr, policy: &Policy) {
        let Ok(host @ Host::Name(_)) = name.parse() else { return };
        // A user who pins or allows one of these names means the service on the host.
        if self.addresses.len() < MAX_ALIASES && !policy.names(&host) {
            self.addresses.push((name.into(), address));
        }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = String> {
        self.addresses.iter().map(|(name, _)| name.clone())
    }

    /// The sandbox's `/etc/hosts`.
    pub(super) fn hosts_file(&self) -> String {
        let machine = &self.machine;
        let mut text = format!("127.0.0.1 localhost {machine}\n::1 localhost ip6-localhost ip6-loopback\n");
        for (name, address) in self.addresses.iter().filter(|(name, _)| name != machine) {
            text += &format!("{address} {name}\n");
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_the_sandboxs_own_if_it_meant_this_machine_and_no_rule_names_it() {
        let mut policy = Policy::default();
        policy.allow("db.test:5432".parse().unwrap());
        let hosts = "127.0.0.1 localhost app.test db.test # old.test\r\n192.0.2.4 box.lan box\n\
                     0.0.0.0 ads.test\n192.0.2.5 printer\n::1 six.test\n";
        let own = OwnNames::new("box".into(), hosts, &policy);
        assert_eq!(Vec::from_iter(own.names()), ["box", "app.test", "box.lan", "six.test"]);
        assert!(own.hosts_file().ends_with("127.0.0.1 box.lan\n::1 six.test\n"));

        let blocklist = String::from_iter((0..999).map(|number| format!("127.0.0.1 ad{number}.test\n")));
        assert_eq!(
            OwnNames::new("box".into(), &blocklist, &policy).names().count(),
            MAX_ALIASES
        );
    }
}
