//! The hosts at which one repository is served. GitHub has several, and a key opens all of them.

use crate::host::{Host, Target};
use crate::rule::Ports;

/// What kind of paths a host has.
#[derive(Clone, Copy)]
pub(super) enum Site {
    /// git's protocol, LFS and downloads, below `/OWNER/NAME`. GitHub's own servers have their API there too.
    Git,
    /// GitHub's REST API, below `/repos/OWNER/NAME`.
    Api,
    /// Nothing but files, below `/OWNER/NAME`.
    Files,
    /// The API of LFS, directly below `/OWNER/NAME`.
    Lfs,
}

const GITHUB_SITES: [(&str, Site); 6] = [
    ("api.github.com", Site::Api),
    ("codeload.github.com", Site::Files),
    ("lfs.github.com", Site::Lfs),
    ("raw.githubusercontent.com", Site::Files),
    ("uploads.github.com", Site::Api),
    ("www.github.com", Site::Git),
];
/// These take a signed URL and no key. Their paths name no repository, so they cannot be narrowed.
const GITHUB_DOWNLOADS: [&str; 3] = [
    "github-cloud.githubusercontent.com",
    "objects.githubusercontent.com",
    "release-assets.githubusercontent.com",
];
const GITHUB_UPLOADS: &str = "github-cloud.s3.amazonaws.com";
/// Elsewhere, a name in other letters may be another repository.
const IGNORING_CASE: [&str; 3] = ["bitbucket.org", "codeberg.org", "gitlab.com"];

/// What `target` is to a repository at `host` and `port`, if it is one of its hosts.
///
/// A rule with no port binds every port, as a deny rule does. One with a port binds the web's ports too, since a key for
/// the host would be sent there.
pub(super) fn site_of(host: &Host, port: Option<u16>, target: &Target) -> Option<Site> {
    if port.is_some_and(|port| port != target.port) && !Ports::WEB.contains(&target.port) {
        return None;
    }
    if target.host == *host {
        return Some(Site::Git);
    }
    match (name_of(host), name_of(&target.host)) {
        ("github.com", asked) => GITHUB_SITES
            .iter()
            .find(|(name, _)| *name == asked)
            .map(|(_, site)| *site),
        (own, asked) if is_github(host) && asked.strip_prefix("api.") == Some(own) => Some(Site::Api),
        _ => None,
    }
}

/// The hosts, beside its own, that using a repository at `host` takes.
pub(super) fn further_hosts(host: &Host, is_writable: bool) -> Vec<String> {
    match name_of(host) {
        "github.com" => {
            let mut hosts = Vec::from(GITHUB_SITES.map(|(name, _)| name));
            hosts.extend(GITHUB_DOWNLOADS);
            if is_writable {
                hosts.push(GITHUB_UPLOADS);
            }
            hosts.into_iter().map(String::from).collect()
        }
        own if is_github(host) => vec![format!("api.{own}")],
        _ => Vec::new(),
    }
}

/// Whether GitHub itself runs the host.
pub(super) fn is_github(host: &Host) -> bool {
    let name = name_of(host);
    name == "github.com" || name.ends_with(".ghe.com")
}

pub(super) fn ignores_case(host: &Host) -> bool {
    is_github(host) || IGNORING_CASE.contains(&name_of(host))
}

fn name_of(host: &Host) -> &str {
    match host {
        Host::Name(name) => name.as_str(),
        Host::Ip(_) => "",
    }
}
