//! Reads, writes and removes cookies, and knows which of them are proxyd's own.

use http::{HeaderMap, HeaderValue, header};

/// Holds the page that a browser returns to after its login.
pub(crate) const RETURN_COOKIE: &str = "auth_return";

/// Holds a login's session.
pub(crate) const MAIN_COOKIE: &str = "refresh_token";

/// Where a backend can neither read nor set a cookie of some name.
pub(crate) enum Claim {
    None,
    /// Apps use the name too, so it is ours only on the hosts that a login's cookies go to.
    WhereLoginIs,
    Everywhere,
}

/// A name counts with or without a `__Host-` or `__Secure-` prefix.
pub(crate) fn claim_on(name: &[u8]) -> Claim {
    let bare = name
        .strip_prefix(b"__Host-")
        .or(name.strip_prefix(b"__Secure-"))
        .unwrap_or(name);
    if bare.starts_with(b"proxyd_") {
        Claim::Everywhere
    } else if bare == MAIN_COOKIE.as_bytes() || bare == RETURN_COOKIE.as_bytes() {
        Claim::WhereLoginIs
    } else {
        Claim::None
    }
}

/// Whether the name is ours on the central origin.
pub(crate) fn is_ours(name: &[u8]) -> bool {
    !matches!(claim_on(name), Claim::None)
}

/// The domains that a `Set-Cookie` line names, in lower case.
pub(crate) fn domains_in(line: &[u8]) -> impl Iterator<Item = String> {
    line.split(|byte| *byte == b';').skip(1).filter_map(|attribute| {
        let attribute = String::from_utf8_lossy(attribute).to_lowercase();
        let (name, value) = attribute.split_once('=')?;
        (name.trim() == "domain").then(|| value.trim().trim_matches('.').to_owned())
    })
}

/// Two values that differ count as none, since a neighbouring host may have planted one.
pub(crate) fn get<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let mut values = values(headers, name);
    let first = values.next()?;
    if values.any(|other| other != first) {
        return None;
    }
    str::from_utf8(first).ok()
}

/// Every value that a request has for a cookie.
pub(crate) fn values<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    pairs(headers)
        .filter_map(move |pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
        .filter(|value| !value.is_empty())
}

/// The names of a request's cookies. Browsers send the oldest first.
pub(crate) fn names(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    pairs(headers).filter_map(|pair| str::from_utf8(name_of(pair)).ok())
}

pub(crate) fn remove_from_request(headers: &mut HeaderMap, is_unwanted: impl Fn(&[u8]) -> bool) {
    if !pairs(headers).any(|pair| is_unwanted(name_of(pair))) {
        return;
    }
    let kept: Vec<_> = pairs(headers).filter(|pair| !is_unwanted(name_of(pair))).collect();
    let line = kept.join(&b"; "[..]);
    headers.remove(header::COOKIE);
    if !line.is_empty()
        && let Ok(line) = HeaderValue::from_bytes(&line)
    {
        headers.insert(header::COOKIE, line);
    }
}

/// `is_unwanted` is given each cookie's name, and its whole line.
pub(crate) fn remove_from_reply(headers: &mut HeaderMap, is_unwanted: impl Fn(&[u8], &[u8]) -> bool) {
    // A cookie with no name is sent back as its bare value, so `=a=b` sets `a`.
    let sets_unwanted = |line: &HeaderValue| {
        let line = line.as_bytes().trim_ascii();
        is_unwanted(name_of(line.strip_prefix(b"=").unwrap_or(line)), line)
    };
    let lines = headers.get_all(header::SET_COOKIE);
    if !lines.iter().any(sets_unwanted) {
        return;
    }
    let kept: Vec<_> = lines.iter().filter(|line| !sets_unwanted(line)).cloned().collect();
    headers.remove(header::SET_COOKIE);
    for line in kept {
        headers.append(header::SET_COOKIE, line);
    }
}

/// The `Set-Cookie` line for a cookie. `value` must hold only what a cookie may.
pub(crate) fn set(name: &str, value: &str, seconds: i64, is_https: bool) -> String {
    let secure = if is_https { "; Secure" } else { "" };
    format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}")
}

/// The `Set-Cookie` line that makes a browser forget a cookie.
pub(crate) fn clear(name: &str, is_https: bool) -> String {
    set(name, "", 0, is_https)
}

fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|pair| !pair.is_empty())
}

fn name_of(pair: &[u8]) -> &[u8] {
    pair.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii()
}
