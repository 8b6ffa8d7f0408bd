//! Path patterns, and how they meet the readings of a request's path.
//!
//! Allow rules must cover every reading, letter for letter. A deny rule needs only one, in any letter case.

use crate::readings::{Segments, Steps, fold_segments, lookalikes_of, readings};
use crate::wildcard;

/// The path of a request.
pub(crate) struct Path {
    /// The first is the path as it was sent.
    pub(crate) readings: Vec<Segments>,
    pub(crate) lookalikes: Vec<Segments>,
}

/// The path of a rule. It has readings too, so that a rule with `%2F` in it covers a request that is spelled like it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    /// The first is the pattern as it was written.
    readings: Vec<Segments>,
    /// Folded. No reading that drops segments is among them, or denying `/a/%23b` would deny `/a`.
    lookalikes: Vec<Segments>,
}

impl Path {
    /// `None` where some server would find a dot segment or a NUL in it, or it has too many readings.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let readings = readings(text, Steps::All)?;
        let lookalikes = lookalikes_of(&readings);
        Some(Self { readings, lookalikes })
    }
}

impl Pattern {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        Some(Self {
            readings: readings(text, Steps::All)?,
            lookalikes: readings(text, Steps::Tidying)?.iter().map(fold_segments).collect(),
        })
    }

    pub(crate) fn as_written(&self) -> &Segments {
        &self.readings[0]
    }

    pub(crate) fn matches_as_written(&self, reading: &Segments) -> bool {
        segments_match(self.as_written(), reading)
    }

    pub(crate) fn matches_in_some_reading(&self, reading: &Segments) -> bool {
        self.readings.iter().any(|own| segments_match(own, reading))
    }

    pub(crate) fn resembles(&self, lookalike: &Segments) -> bool {
        self.lookalikes.iter().any(|own| segments_match(own, lookalike))
    }

    /// Whether this surely matches all that `other` does.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        wildcard::matches(
            self.as_written(),
            other.as_written(),
            |part| part == b"**",
            |parts, part| (part != b"**" && wildcard::matches_text(&parts[0], part)).then_some(1),
        )
    }

    pub(crate) fn matches_everything(&self) -> bool {
        self.as_written().iter().all(|part| part == b"**")
    }

    /// The folded segments before the first wildcard, for each lookalike. Whatever matches starts with one of these.
    pub(crate) fn literal_prefixes(&self) -> impl Iterator<Item = &[Vec<u8>]> {
        self.lookalikes.iter().map(|segments| {
            let first_wildcard = segments.iter().position(|segment| segment.contains(&b'*'));
            &segments[..first_wildcard.unwrap_or(segments.len())]
        })
    }
}

fn segments_match(pattern: &[Vec<u8>], path: &[Vec<u8>]) -> bool {
    wildcard::matches(
        pattern,
        path,
        |part| part == b"**",
        |parts, segment| wildcard::matches_text(&parts[0], segment).then_some(1),
    )
}
