//! Reads a request's path once, so that what is authorised is what is forwarded.

use std::borrow::Cow;

use crackbox_policy::readings::{self, Segments};
use percent_encoding::percent_decode_str;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Path<'a> {
    /// The path with no empty or dot segment, and otherwise as the client spelled it.
    pub(crate) forwarded: Cow<'a, str>,
    /// The same segments, decoded apart from `%` and `/`. Routes are matched against this.
    pub(crate) key: Cow<'a, str>,
    /// The other keys that a careless backend might see: by decoding again, reading `\` as `/` and dropping
    /// `;parameters`, in any order.
    pub(crate) careless: Vec<String>,
}

impl<'a> Path<'a> {
    /// Fails with the reason.
    pub(crate) fn parse(raw: &'a str) -> Result<Self, &'static str> {
        if !raw.starts_with('/') {
            return Err("the target is not a path");
        }
        if is_plain(raw) {
            return Ok(Self {
                forwarded: raw.into(),
                key: raw.into(),
                careless: Vec::new(),
            });
        }
        if !raw.split('%').skip(1).all(starts_with_hex_byte) || raw.contains("%00") {
            return Err("the path has a broken or NUL escape");
        }
        // Each segment that stays, as it was spelled and as it decodes.
        let mut kept = Vec::new();
        let mut is_folder = false;
        for segment in raw.split('/') {
            let decoded = decode(segment);
            is_folder = matches!(&*decoded, "" | "." | "..");
            match &*decoded {
                "" | "." => {}
                ".." => {
                    kept.pop();
                }
                _ => kept.push((segment, decoded)),
            }
        }
        let forwarded = join(kept.iter().map(|(segment, _)| (*segment).into()), is_folder);
        let key = join(kept.iter().map(|(_, decoded)| escape(decoded)), is_folder);
        let mut careless = keys_of(readings::decodings(&forwarded))?;
        careless.retain(|other| *other != key);
        Ok(Self {
            forwarded: forwarded.into(),
            key: key.into(),
            careless,
        })
    }

    /// The keys of all that some backend might take this path for, in lower case.
    pub(crate) fn lookalikes(&self) -> Result<Vec<String>, &'static str> {
        keys_of(readings::lookalikes(&self.forwarded))
    }

    /// Puts back the empty segments of `raw` that lie after the first name below `prefix`, a route's path. Any before
    /// that could change the route, or begin the backend's path with what reads as a host.
    pub(crate) fn keep_slashes(&mut self, raw: &str, prefix: &str) {
        let first_own = prefix.matches('/').count();
        let mut kept = Vec::new();
        for segment in raw.split('/') {
            match &*decode(segment) {
                "" if kept.len() < first_own => {}
                "." => {}
                ".." => while kept.pop() == Some("") {},
                _ => kept.push(segment),
            }
        }
        let lacks_last_slash = self.forwarded.ends_with('/') && kept.last() != Some(&"");
        self.forwarded = join(kept.into_iter().map(String::from), lacks_last_slash).into();
    }

    pub(crate) fn has_encoded_slash(&self) -> bool {
        self.key.contains("%2F") || self.key.contains('\\')
    }

    /// What is left of `forwarded` without its first `segments`.
    pub(crate) fn below(&self, segments: usize) -> &str {
        match self.forwarded.match_indices('/').nth(segments) {
            Some((start, _)) => &self.forwarded[start..],
            None => "/",
        }
    }
}

/// Whether there is nothing in the path to take out or decode, as there is not in most.
fn is_plain(raw: &str) -> bool {
    let is_odd = |pair: &[u8]| matches!(pair, [b'/', b'/' | b'.'] | [_, b'%' | b'\\' | b';']);
    !raw.as_bytes().windows(2).any(is_odd)
}

fn starts_with_hex_byte(text: &str) -> bool {
    matches!(text.as_bytes(), [high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
}

/// The distinct keys of a path's readings, in order. There are no readings where one has a dot segment.
fn keys_of(readings: Option<Vec<Segments>>) -> Result<Vec<String>, &'static str> {
    let mut keys = Vec::new();
    for segments in readings.ok_or("the path hides a dot segment, or has too many readings")? {
        let is_folder = segments.last().is_some_and(Vec::is_empty);
        let names = segments.iter().filter(|segment| !segment.is_empty());
        keys.push(join(
            names.map(|name| escape(&String::from_utf8_lossy(name))),
            is_folder,
        ));
    }
    keys.sort_unstable();
    keys.dedup();
    Ok(keys)
}

fn decode(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8_lossy()
}

fn escape(segment: &str) -> String {
    segment.replace('%', "%25").replace('/', "%2F")
}

fn join(segments: impl Iterator<Item = String>, is_folder: bool) -> String {
    let path: String = segments.flat_map(|segment| ["/".into(), segment]).collect();
    if is_folder || path.is_empty() { path + "/" } else { path }
}

#[cfg(test)]
mod tests {
    use super::Path;

    #[test]
    fn each_spelling_has_one_reading() {
        for (raw, forwarded, key, careless) in [
            ("/a/b.c", "/a/b.c", "/a/b.c", vec![]),
            ("//a/./b/../c/", "/a/c/", "/a/c/", vec![]),
            ("/pub/%2e%2E/%61pi/x", "/%61pi/x", "/api/x", vec![]),
            ("/../..", "/", "/", vec![]),
            ("/api%2e/.x", "/api%2e/.x", "/api./.x", vec![]),
            ("/a%2fb", "/a%2fb", "/a%2Fb", vec!["/a/b"]),
            (
                "/a;v=1/b%5Cc",
                "/a;v=1/b%5Cc",
                "/a;v=1/b\\c",
                vec!["/a/b/c", "/a/b\\c", "/a;v=1/b/c"],
            ),
        ] {
            let expected = Path {
                forwarded: forwarded.into(),
                key: key.into(),
                careless: careless.into_iter().map(Into::into).collect(),
            };
            assert_eq!(Path::parse(raw), Ok(expected), "{raw}");
        }
        for raw in [
            "*",
            "/a%",
            "/a%zz",
            "/a%00",
            "/a/..;/b",
            "/a/..%2fb",
            "/a/%252e%252e/b",
            "/a/..\\b",
        ] {
            assert!(Path::parse(raw).is_err(), "{raw}");
        }
    }
}
