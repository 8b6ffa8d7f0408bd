//! Changes one value in a text of JSON, and leaves every other byte as its owner wrote it.

use std::ops::Range;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

const INDENT: &str = "  ";

/// Where one member of an object is in the text.
struct Member {
    key: String,
    start: usize,
    value: Range<usize>,
}

/// Sets a value, or with `None` removes it. Returns `None` if the text is not an object of JSON.
pub(super) fn set(text: &str, path: &[String], value: Option<&Value>) -> Option<String> {
    let (place, replacement) = splice_for(text, skip_space(text, 0), path, value, 1)?;
    Some([&text[..place.start], &replacement, &text[place.end..]].concat())
}

/// What to replace, and with what, in the object that opens at `open`. Its members are `depth` levels deep.
fn splice_for(
    text: &str,
    open: usize,
    path: &[String],
    value: Option<&Value>,
    depth: usize,
) -> Option<(Range<usize>, String)> {
    let (key, rest) = path.split_first()?;
    let (members, close) = members_at(text, open)?;
    let found = members.iter().rposition(|member| member.key == *key);
    if let Some(index) = found
        && !rest.is_empty()
        && text[members[index].value.clone()].starts_with('{')
    {
        return splice_for(text, members[index].value.start, rest, value, depth + 1);
    }
    let Some(value) = value else {
        return Some(match found.filter(|_| rest.is_empty()) {
            Some(index) => (removal(&members, index, open + 1..close), String::new()),
            None => (open..open, String::new()),
        });
    };
    let nested = rest.iter().rfold(value.clone(), |inner, key| json!({key: inner}));
    let new_line = format!("\n{}", INDENT.repeat(depth));
    let written = format!("{nested:#}").replace('\n', &new_line);
    let as_member = format!("{new_line}{}: {written}", json!(key));
    Some(match (found, members.last()) {
        (Some(index), _) => (members[index].value.clone(), written),
        (None, Some(last)) => (last.value.end..last.value.end, format!(",{as_member}")),
        (None, None) => (open + 1..close, format!("{as_member}\n{}", INDENT.repeat(depth - 1))),
    })
}

/// A member with the comma on one side of it, or all of the object's `inside` if it is the only one.
fn removal(members: &[Member], index: usize, inside: Range<usize>) -> Range<usize> {
    match members.get(index + 1) {
        Some(next) => members[index].start..next.start,
        None if index > 0 => members[index - 1].value.end..members[index].value.end,
        None => inside,
    }
}

/// The members of the object that opens at `open`, and where it closes.
fn members_at(text: &str, open: usize) -> Option<(Vec<Member>, usize)> {
    let mut members = Vec::new();
    let mut at = skip_space(text, open + 1);
    while !text.get(at..)?.starts_with('}') {
        let (key, key_end) = read_at(text, at)?;
        let colon = skip_space(text, key_end);
        let value_start = skip_space(text, colon + 1);
        let (IgnoredAny, value_end) = read_at(text, value_start)?;
        members.push(Member {
            key,
            start: at,
            value: value_start..value_end,
        });
        at = skip_space(text, value_end);
        if text[at..].starts_with(',') {
            at = skip_space(text, at + 1);
        }
    }
    Some((members, at))
}

/// The value that starts at `start`, and where it ends.
fn read_at<T: DeserializeOwned>(text: &str, start: usize) -> Option<(T, usize)> {
    let mut values = serde_json::Deserializer::from_str(text.get(start..)?).into_iter();
    let value = values.next()?.ok()?;
    Some((value, start + values.byte_offset()))
}

fn skip_space(text: &str, start: usize) -> usize {
    text.len() - text.get(start..).unwrap_or_default().trim_ascii_start().len()
}
