//! Translates the addresses in WebDAV's headers and listings, for a route that moves paths.

use bytes::Bytes;
use crackbox_relay::body::{self, Body};
use futures_util::{StreamExt, stream};
use http::request::Parts;
use http::{HeaderName, Method, StatusCode, header};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;

use super::addresses::{Addresses, Site, edit_each, path_of};
use crate::backend::Backend;
use crate::path::Path;
use crate::reply::Reply;
use crate::route::entry::{Entry, Guard};
use crate::visit::Visitor;

/// An element that is longer than this is no `href`, and is not held back.
const MAX_ELEMENT: usize = 64 * 1024;

/// Rewrites the `href` elements of an XML document as it passes.
struct Listing {
    addresses: Addresses,
    /// From the last `<` on, since the element may go on in the next piece.
    held: Vec<u8>,
    /// Whether the backend adds the prefix itself. The first address tells.
    is_already_outward: Option<bool>,
}

/// Whether a request may name other resources in its headers, or be answered with a listing.
pub(super) fn is_method(method: &Method) -> bool {
    !matches!(*method, Method::GET | Method::HEAD | Method::POST | Method::OPTIONS)
}

pub(super) fn mend_request(
    request: &mut Parts,
    addresses: &Addresses,
    visitor: &Visitor,
    entry: &Entry,
    backend: &Backend,
) {
    let inward = |link: &str| {
        let (site, target) = addresses.split(link).filter(|(site, _)| *site != Site::Backend)?;
        let path = Path::parse(addresses.as_routed(target, entry)).ok()?;
        if !path.key.starts_with(&entry.handling.key) {
            return None;
        }
        Some(match site {
            Site::Unnamed => [&backend.path, entry.below(&path)].concat(),
            _ => entry.address_at(backend, visitor, &path),
        })
    };
    edit_each(&mut request.headers, HeaderName::from_static("if"), |conditions| {
        Some(with_tags(conditions, inward))
    });
    // The guard of `/dav/` has done this already.
    if entry.route.rewrite_paths && entry.guard != Some(Guard::Dav) {
        edit_each(&mut request.headers, HeaderName::from_static("destination"), inward);
    }
    // A compressed listing could not be read.
    if !matches!(request.method, Method::PUT | Method::PATCH | Method::DELETE) {
        request.headers.remove(header::ACCEPT_ENCODING);
    }
}

pub(super) fn mend_reply(mut reply: Reply, method: &Method, addresses: Addresses) -> Reply {
    let has_addresses = reply.status() == StatusCode::MULTI_STATUS || (method == "LOCK" && reply.status().is_success());
    if !has_addresses || reply.headers().contains_key(header::CONTENT_ENCODING) {
        return reply;
    }
    reply.headers_mut().remove(header::CONTENT_LENGTH);
    let mut listing = Listing {
        addresses,
        held: Vec::new(),
        is_already_outward: None,
    };
    reply.map(|content: Body| {
        let pieces = content.into_data_stream().map(Some).chain(stream::iter([None]));
        let frames = pieces.map(move |piece| match piece {
            Some(piece) => piece.map(|piece| Frame::data(listing.take_in(&piece))),
            None => Ok(Frame::data(std::mem::take(&mut listing.held).into())),
        });
        body::boxed(StreamBody::new(frames))
    })
}

/// Replaces the resource tags of an `If` header (RFC 4918 §10.4). What is in round brackets is a lock's token.
fn with_tags(conditions: &str, inward: impl Fn(&str) -> Option<String>) -> String {
    let mut edited = String::new();
    let mut rest = conditions;
    while let Some(start) = rest.find(['<', '(']) {
        let closing = if rest[start..].starts_with('<') { '>' } else { ')' };
        let Some(end) = rest[start..].find(closing).map(|length| start + length) else {
            break;
        };
        let inside = &rest[start + 1..end];
        let moved = if closing == '>' { inward(inside) } else { None };
        edited.push_str(&rest[..=start]);
        edited.push_str(moved.as_deref().unwrap_or(inside));
        rest = &rest[end..];
    }
    edited + rest
}

impl Listing {
    /// Returns all that is now known to be whole.
    fn take_in(&mut self, piece: &[u8]) -> Bytes {
        let mut text = std::mem::take(&mut self.held);
        text.extend_from_slice(piece);
        let mut mended = Vec::with_capacity(text.len());
        let mut rest = &text[..];
        while let Some(length) = rest.iter().skip(1).position(|byte| *byte == b'<') {
            let (element, after) = rest.split_at(length + 1);
            match self.mend(element) {
                Some(element) => mended.extend_from_slice(element.as_bytes()),
                None => mended.extend_from_slice(element),
            }
            rest = after;
        }
        if rest.len() > MAX_ELEMENT {
            mended.extend_from_slice(rest);
        } else {
            self.held = rest.into();
        }
        mended.into()
    }

    /// `element` is a tag and the text after it.
    fn mend(&mut self, element: &[u8]) -> Option<String> {
        let (tag, text) = str::from_utf8(element).ok()?.strip_prefix('<')?.split_once('>')?;
        let name = tag.split_ascii_whitespace().next()?;
        if name.starts_with('/') || name.rsplit(':').next() != Some("href") {
            return None;
        }
        let (site, target) = self.addresses.split(text.trim())?;
        let addresses = &self.addresses;
        let is_done = || site != Site::Backend && addresses.is_already_outward(path_of(&target.replace("&amp;", "&")));
        if *self.is_already_outward.get_or_insert_with(is_done) {
            return None;
        }
        // What the backend wrote is XML already, but what goes in front of it is not.
        let moved = addresses.outward(site, target)?;
        let (added, kept) = moved.split_at(moved.len() - addresses.kept_of(target));
        Some(format!("<{tag}>{}{kept}", added.replace('&', "&amp;")))
    }
}
