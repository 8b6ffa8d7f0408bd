//! The forms that a value takes inside a request or an echo of one.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::prelude::BASE64_STANDARD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The base64 of a shorter value is short enough to turn up by chance.
const MIN_FOR_BASE64: usize = 12;
const LENIENT_BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Encoding {
    Plain,
    Percent,
    Json,
    /// JSON as PHP writes it, with `\/`.
    JsonEscapedSlash,
    /// The digits that depend on the value alone, where this many bytes of a three-byte group come before it.
    Base64After(usize),
}

impl Encoding {
    /// The forms in which `value` is sought in replies. Base64 covers an echo of an earlier request's Basic field.
    pub(super) fn echoed(value: &str) -> impl Iterator<Item = Self> {
        let offsets = if value.len() >= MIN_FOR_BASE64 { 0..3 } else { 0..0 };
        [Self::Plain, Self::Percent, Self::Json, Self::JsonEscapedSlash]
            .into_iter()
            .chain(offsets.map(Self::Base64After))
    }

    pub(super) fn apply(self, text: &str) -> Vec<u8> {
        let json = || text.replace('\\', r"\\").replace('"', r#"\""#);
        match self {
            Self::Plain => text.into(),
            Self::Percent => utf8_percent_encode(text, RESERVED).to_string().into(),
            Self::Json => json().into(),
            Self::JsonEscapedSlash => json().replace('/', r"\/").into(),
            Self::Base64After(offset) => {
                let digits = BASE64_STANDARD.encode([&[0; 2][..offset], text.as_bytes()].concat());
                digits.as_bytes()[(offset * 8).div_ceil(6)..(offset + text.len()) * 8 / 6].to_vec()
            }
        }
    }
}

/// The base64 of a `Basic` field, and the `user:password` in it.
pub(crate) fn basic_credentials(value: &[u8]) -> Option<(&[u8], Vec<u8>)> {
    let (scheme, token) = value.split_at_checked(6)?;
    let token = scheme.eq_ignore_ascii_case(b"basic ").then(|| token.trim_ascii())?;
    Some((token, LENIENT_BASE64.decode(token).ok()?))
}
