//! The guard on `/dav/`: a caller stays within their groups, and cannot write what steers or records an agent.

use std::sync::Arc;

use crackbox_policy::{Folder, Host, Target, group_matches, overrides};
use crackbox_store::{Store, StoreError};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};

use super::dav_folders;
use crate::auth::Caller;
use crate::backend::Backend;
use crate::blocking;
use crate::config::route::canonical::canonical_path;
use crate::identity::Identity;
use crate::message::methods_in_query;
use crate::path::Path;
use crate::reply::{Refusal, Reply};
use crate::reserved_headers::remove_if;
use crate::route::Routes;
use crate::route::entry::{DAV_PREFIX, Entry};
use crate::visit::{Visit, Visitor};

/// Bounds the work on one path.
const MAX_DEPTH: usize = 128;

pub(super) struct DavGuard {
    pub(super) routes: Arc<Routes>,
    pub(super) store: Arc<Store>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
}

impl DavGuard {
    pub(super) async fn check(
        &self,
        visit: &Visit<'_>,
        request: &mut Parts,
        path: &Path<'_>,
        entry: &Entry,
        backend: &Backend,
        caller: &Caller,
    ) -> Result<(), Refusal> {
        let Some(caller) = caller.identity.as_deref() else {
            return Err(Refusal::forbidden("/dav/ needs a known caller"));
        };
        remove_if(&mut request.headers, |name| overrides::is_method_field(name.as_str()));
        let asks_for_root = path.key == DAV_PREFIX && request.method == Method::GET;
        if asks_for_root
            && !caller.is_operator()
            && let Some(home) = first_folder(caller)
        {
            let location = canonical_path(&format!("{DAV_PREFIX}{home}/")).unwrap_or_default();
            return Err(Refusal::new(StatusCode::FOUND, "to the first group").with(header::LOCATION, location));
        }
        if matches!(request.method.as_str(), "OPTIONS" | "PROPFIND")
            && let Some(reply) = self.above_own_folders(visit, request, path, caller).await?
        {
            return Err(Refusal::new(reply.status(), "above the caller's groups").showing(reply));
        }
        let access = match request.method.as_str() {
            _ if !methods_in_query(request).is_empty() => Access::Write,
            // COPY only reads its source.
            "GET" | "HEAD" | "OPTIONS" | "PROPFIND" | "COPY" => Access::Read,
            _ => Access::Write,
        };
        self.check_path(path, caller, access).await?;

        let Some(destination) = destination_in(&request.headers)? else {
            return Ok(());
        };
        let target = Path::parse(destination.path()).map_err(Refusal::bad_request)?;
        let stays_in_route = is_on_this_host(&destination, &visit.visitor)
            && readings(&target).all(|key| self.routes.leads_to(visit, key, entry));
        if !stays_in_route {
            return Err(Refusal::forbidden("the Destination is outside this route"));
        }
        self.check_path(&target, caller, Access::Write).await?;
        let address = entry.address_at(backend, &visit.visitor, &target);
        let rewritten =
            HeaderValue::from_bytes(address.as_bytes()).map_err(|_| Refusal::bad_request("a bad Destination"))?;
        request.headers.insert("destination", rewritten);
        Ok(())
    }

    /// proxyd's own answer, if the path is not the caller's but leads to folders that are.
    async fn above_own_folders(
        &self,
        visit: &Visit<'_>,
        request: &Parts,
        path: &Path<'_>,
        caller: &Identity,
    ) -> Result<Option<Reply>, Refusal> {
        let names = names_in(&path.key);
        if names.len() > MAX_DEPTH || is_in_a_group(&names, caller) || !path.careless.is_empty() {
            return Ok(None);
        }
        let known = blocking::read(&self.store, |store| store.folders()).await?;
        let prefix = visit.visitor.prefix_with(None);
        let prefix = prefix
            .as_ref()
            .and_then(|prefix| prefix.to_str().ok())
            .unwrap_or_default();
        let children = dav_folders::children(&names, caller, &known);
        Ok(children.map(|children| dav_folders::answer(request, prefix, &names, &children)))
    }

    async fn check_path(&self, path: &Path<'_>, caller: &Identity, access: Access) -> Result<(), Refusal> {
        for reading in Vec::from_iter(readings(path)) {
            let names = names_in(reading);
            if names.len() > MAX_DEPTH || !is_in_a_group(&names, caller) {
                return Err(Refusal::forbidden("the path is in none of the caller's groups"));
            }
            if access == Access::Write {
                self.check_write(&names, caller).await?;
            }
        }
        Ok(())
    }

    async fn check_write(&self, names: &[&str], caller: &Identity) -> Result<(), Refusal> {
        let folded: Vec<_> = names.iter().map(|name| fold(name)).collect();
        if folded.iter().any(|name| is_protected(name)) {
            return Err(Refusal::forbidden("a write to .env, .git or a .pem file"));
        }
        for depth in 1..folded.len() {
            if folded[depth] != "logs" {
                continue;
            }
            let parent = folded[..depth].join("/");
            let is_callers_group = depth == 1
                || caller
                    .groups
                    .iter()
                    .any(|group| group_matches(&group.to_lowercase(), &parent));
            // Someone else's group may lie inside the caller's.
            if is_callers_group || self.is_known_group(parent).await? {
                return Err(Refusal::forbidden("a write to a group's logs"));
            }
        }
        Ok(())
    }

    /// Whether the store knows a folder at or below `path`, which is in lower case.
    async fn is_known_group(&self, path: String) -> Result<bool, StoreError> {
        let store = self.store.clone();
        let reading = tokio::task::spawn_blocking(move || {
            let folders = store.read(|store| store.folders())?;
            let mut groups = folders.iter().flat_map(Folder::lineage);
            Ok(groups.any(|group| group.to_lowercase() == path))
        });
        reading.await.unwrap_or(Ok(true))
    }
}

/// The names of a path below `/dav/`. One more than `MAX_DEPTH` shows that it is too deep.
fn names_in(key: &str) -> Vec<&str> {
    let below = key.strip_prefix(DAV_PREFIX).unwrap_or_default();
    below
        .split('/')
        .filter(|name| !name.is_empty())
        .take(MAX_DEPTH + 1)
        .collect()
}

fn first_folder(caller: &Identity) -> Option<Folder> {
    let as_folder = |group: &String| group.trim_end_matches("/**").parse().ok();
    caller.groups.iter().filter_map(as_folder).min()
}

/// Whether the path with these names, or a folder above it, is one of the caller's groups.
fn is_in_a_group(names: &[&str], caller: &Identity) -> bool {
    let is_granted = |folder: &str| caller.groups.iter().any(|group| group_matches(group, folder));
    caller.is_operator() || (1..=names.len()).any(|depth| is_granted(&names[..depth].join("/")))
}

/// The names with a tilde are the short ones that Windows gives to `.env` and `.git`.
fn is_protected(folded_name: &str) -> bool {
    matches!(folded_name, ".env" | "env~1" | ".git" | "git~1") || folded_name.ends_with(".pem")
}

/// Every way in which a backend might read the path.
fn readings<'a>(path: &'a Path<'_>) -> impl Iterator<Item = &'a str> {
    std::iter::once(&*path.key).chain(path.careless.iter().map(String::as_str))
}

/// Where a COPY or MOVE puts the file.
fn destination_in(headers: &HeaderMap) -> Result<Option<Uri>, Refusal> {
    match Vec::from_iter(headers.get_all("destination"))[..] {
        [] => Ok(None),
        [only] if only.as_bytes().contains(&b'#') => Err(Refusal::bad_request("the Destination has a #")),
        [only] => match Uri::try_from(only.as_bytes()) {
            Ok(destination) => Ok(Some(destination)),
            Err(_) => Err(Refusal::bad_request("the Destination is not a URL")),
        },
        _ => Err(Refusal::bad_request("there is more than one Destination")),
    }
}

fn is_on_this_host(destination: &Uri, visitor: &Visitor) -> bool {
    let Some(authority) = destination.authority() else {
        return true;
    };
    let named = host_in(authority.as_str());
    let is_named = |ours: &HeaderValue| host_in(ours.to_str().unwrap_or_default()) == named;
    is_named(&visitor.authority) || is_named(&visitor.host_field)
}

fn host_in(authority: &str) -> Option<Host> {
    Target::parse(authority, Some(80)).ok().map(|target| target.host)
}

/// Reads a name as the most forgiving file system would: in any case, without invisible marks, a stream's name, or
/// trailing dots and spaces.
fn fold(name: &str) -> String {
    let is_invisible =
        |c: char| matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{206a}'..='\u{206f}' | '\u{feff}');
    let name = name.replace(is_invisible, "").to_uppercase().to_lowercase();
    let stem = name.split(':').next().unwrap_or_default().trim_end_matches(['.', ' ']);
    // `a:b.pem` is a stream of `a` on one system, and a .pem file on another.
    if name.trim_end_matches(['.', ' ']).ends_with(".pem") {
        ".pem".into()
    } else {
        stem.into()
    }
}
