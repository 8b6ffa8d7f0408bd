//! Keeps a link that is too long for one cookie while its browser is away at a provider.
//!
//! It is spread over several, and the attempt's cookie holds only its hash. A browser has one such link at a time, so
//! that these never swell its requests beyond what a server takes.

use base64::prelude::*;

use super::context::Context;
use crate::cookies;
use crate::crypto::sha256_hex;

/// A link up to this long stands in the attempt's own cookie.
const MAX_SHORT: usize = 2048;
/// Browsers keep a cookie of up to 4,096 bytes. Together these hold a link of 18,000.
const PIECE: usize = 4000;
const MAX_PIECES: usize = 6;
const SECONDS: i64 = 600;
const MARK: &str = "long-link:";

/// Makes `wanted` short, and returns the `Set-Cookie` lines that hold the rest.
pub(super) fn set_aside(context: &Context<'_>, wanted: &mut String) -> Vec<String> {
    if wanted.len() <= MAX_SHORT {
        return Vec::new();
    }
    let coded = BASE64_URL_SAFE_NO_PAD.encode(&wanted);
    *wanted = format!("{MARK}{}", sha256_hex(wanted.as_bytes()));
    let mut pieces = coded.as_bytes().chunks(PIECE).map(String::from_utf8_lossy);
    let is_https = context.visit.visitor.is_https;
    let line = |number| match pieces.next() {
        Some(piece) => cookies::set(&name(number), &piece, SECONDS, is_https),
        None => cookies::clear(&name(number), is_https),
    };
    (0..MAX_PIECES).map(line).collect()
}

/// The link that `wanted` stands for, if it was set aside and this browser has brought all of it back. The lines that
/// clear its cookies are added to `set_cookies`.
pub(super) fn take_back(context: &Context<'_>, wanted: &str, set_cookies: &mut Vec<String>) -> Option<String> {
    let hash = wanted.strip_prefix(MARK)?;
    let pieces = (0..MAX_PIECES).map_while(|number| cookies::get(&context.request.headers, &name(number)));
    let link = BASE64_URL_SAFE_NO_PAD.decode(String::from_iter(pieces)).ok()?;
    if sha256_hex(&link) != hash {
        return None;
    }
    set_cookies.extend((0..MAX_PIECES).map(|number| cookies::clear(&name(number), context.visit.visitor.is_https)));
    String::from_utf8(link).ok()
}

fn name(number: usize) -> String {
    format!("proxyd_return_{number}")
}
