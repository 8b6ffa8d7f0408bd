//! Shows a member the way down to their own folders, so that they can mount `/dav/` itself.
//!
//! The backend's listing of a folder above theirs would name everyone else's, so proxyd writes that listing.

use std::collections::BTreeSet;

use crackbox_policy::{Folder, group_matches};
use http::request::Parts;
use http::{HeaderValue, StatusCode, header};
use maud::{PreEscaped, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::identity::Identity;
use crate::message::header_text;
use crate::reply::{self, Reply};
use crate::route::entry::DAV_PREFIX;

const ESCAPED_IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const GLOB_MARKS: [char; 3] = ['*', '?', '['];

/// The names in the folder at `path` that lead to the caller's groups. `None` if it is not above any of them.
///
/// A glob stands for those of the `known` folders that it matches.
pub(super) fn children(path: &[&str], caller: &Identity, known: &BTreeSet<Folder>) -> Option<BTreeSet<String>> {
    let mut own: Vec<Vec<&str>> = Vec::new();
    for group in caller.groups.iter().filter(|group| !group.contains(':')) {
        own.push(group.split('/').take_while(|name| !name.contains(GLOB_MARKS)).collect());
        let matched = known.iter().flat_map(Folder::lineage);
        let matched = matched.filter(|folder| group_matches(group, folder));
        own.extend(matched.map(|folder| folder.split('/').collect()));
    }
    own.retain(|names| names.starts_with(path));
    if own.is_empty() && !path.is_empty() {
        return None;
    }
    let next = own.iter().filter_map(|names| names.get(path.len()));
    Some(
        next.filter(|name| !name.is_empty())
            .map(|name| (*name).into())
            .collect(),
    )
}

/// Answers OPTIONS or PROPFIND. `prefix` is what a trusted proxy took off the path.
pub(super) fn answer(request: &Parts, prefix: &str, path: &[&str], children: &BTreeSet<String>) -> Reply {
    if request.method == "OPTIONS" {
        let mut reply = reply::typed(StatusCode::OK, "text/plain", "");
        let headers = reply.headers_mut();
        headers.insert(header::ALLOW, HeaderValue::from_static("OPTIONS, PROPFIND"));
        // Without class 2, which is locks, Finder mounts all that is below for reading only.
        headers.insert("dav", HeaderValue::from_static("1, 2"));
        headers.insert("ms-author-via", HeaderValue::from_static("DAV"));
        return reply;
    }
    let as_folder = |name: &str| format!("{}/", utf8_percent_encode(name, ESCAPED_IN_NAMES));
    let here = format!(
        "{prefix}{DAV_PREFIX}{}",
        String::from_iter(path.iter().map(|name| as_folder(name)))
    );
    let mut listed = vec![(here.clone(), path.last().copied().unwrap_or("dav"))];
    if header_text(&request.headers, "depth") != Some("0") {
        listed.extend(
            children
                .iter()
                .map(|name| (here.clone() + &as_folder(name), name.as_str())),
        );
    }
    let listing = html! {
        (PreEscaped(r#"<?xml version="1.0" encoding="utf-8"?>"#))
        D:multistatus xmlns:D="DAV:" {
            @for (href, name) in listed {
                D:response {
                    D:href { (href) }
                    D:propstat {
                        D:prop { D:displayname { (name) } D:resourcetype { D:collection {} } }
                        D:status { "HTTP/1.1 200 OK" }
                    }
                }
            }
        }
    };
    reply::typed(
        StatusCode::MULTI_STATUS,
        "application/xml; charset=utf-8",
        listing.into_string(),
    )
}
