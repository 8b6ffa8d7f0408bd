//! A way in: a TCP port of a sandbox that can be reached from the host.

use std::net::IpAddr;
use std::str::FromStr;

const FORM: &str = "write PORT, HOSTPORT:PORT or ADDRESS:HOSTPORT:PORT, as in 3000 or 8080:3000";

/// It is written `[ADDRESS:][HOSTPORT:]PORT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublishedPort {
    /// Where the host listens. Without one, it listens on both of its loopback addresses.
    pub address: Option<IpAddr>,
    /// Zero stands for any port that is free.
    pub host_port: u16,
    /// The port inside.
    pub port: u16,
}

impl PublishedPort {
    /// Whether only this machine can reach it.
    pub fn is_local(&self) -> bool {
        self.address.is_none_or(|address| address.is_loopback())
    }
}

impl FromStr for PublishedPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        if text.ends_with("/udp") {
            return Err("only TCP ports can be published");
        }
        let (address, ports) = split_address(text.strip_suffix("/tcp").unwrap_or(&text))?;
        let (host_port, port) = ports.split_once(':').unwrap_or((ports, ports));
        match (host_port.trim().parse(), port.trim().parse()) {
            (Ok(host_port), Ok(port @ 1..)) => Ok(Self {
                address,
                host_port,
                port,
            }),
            _ => Err(FORM),
        }
    }
}

/// The address that a text starts with, if any, and the rest.
fn split_address(text: &str) -> Result<(Option<IpAddr>, &str), &'static str> {
    if let Some(bracketed) = text.strip_prefix('[') {
        let (address, ports) = bracketed.split_once("]:").ok_or(FORM)?;
        let address: IpAddr = address.parse().map_err(|_| FORM)?;
        return Ok((Some(address.to_canonical()), ports));
    }
    if text.contains("::") || text.matches(':').count() > 2 {
        return Err(
            "put an IPv6 address in brackets, as in [::1]:8080:3000, and write 0 for any free port of the host",
        );
    }
    let Some((first, ports)) = text.split_once(':') else {
        return Ok((None, text));
    };
    match first.trim() {
        "localhost" => Ok((None, ports)),
        first => Ok(first.parse().map_or((None, text), |address| (Some(address), ports))),
    }
}

#[cfg(test)]
mod tests {
    use super::PublishedPort;

    #[test]
    fn each_form_is_read_and_nothing_else() {
        let forms = [
            ("3000", "", 3000, 3000),
            (" 8080:80/TCP ", "", 8080, 80),
            ("0:80", "", 0, 80),
            ("LocalHost:80", "", 80, 80),
            ("0.0.0.0:80", "0.0.0.0", 80, 80),
            ("192.0.2.1:8080:80", "192.0.2.1", 8080, 80),
            ("[::1]:8080:80", "::1", 8080, 80),
            ("[::ffff:127.0.0.1]:80", "127.0.0.1", 80, 80),
        ];
        for (text, address, host_port, port) in forms {
            let expected = PublishedPort {
                address: address.parse().ok(),
                host_port,
                port,
            };
            assert_eq!(text.parse(), Ok(expected), "{text}");
        }
        for text in [
            "",
            "0",
            "80:0",
            ":80",
            "65536",
            "1:2:3",
            "::1:80",
            "a.test:80",
            "53/udp",
            "1-9",
            "[::1]",
        ] {
            assert!(text.parse::<PublishedPort>().is_err(), "{text}");
        }
    }
}
