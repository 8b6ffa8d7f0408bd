//! Finds and replaces a value in text that is at rest: a file, a variable or an argument.

use std::ops::Range;

use zeroize::Zeroizing;

use super::echo::replace_all;
use super::encoding::Encoding;
use super::{MIN_DISTINCTIVE, Secret};

impl Secret {
    /// Whether `content` holds the value in any form that the scrubber knows, or in such a form in UTF-16. A value
    /// under 8 bytes is never found, since it may be there by chance.
    pub fn is_in(&self, content: &[u8]) -> bool {
        if self.value.expose().len() < MIN_DISTINCTIVE || self.is_user_name() {
            return false;
        }
        let is_found = |text: &[u8]| self.matcher.find(text, 0).is_some();
        let is_in_stretch = |stretch: Range<usize>| is_found(&narrow(&content[stretch]));
        let has_form = |form: &WideForm| memchr::memmem::find(content, &form.value).is_some();
        is_found(content) || self.wide_stretches(content).any(is_in_stretch) || self.wide_forms().iter().any(has_form)
    }

    /// `text` with the placeholder wherever it had the value, in the same form. A value under 8 bytes is replaced only
    /// if it is the whole text.
    pub fn mask(&self, text: &[u8]) -> Vec<u8> {
        if text == self.value.expose().as_bytes() && !self.is_user_name() {
            return self.placeholder.clone().into_bytes();
        }
        if !self.is_in(text) {
            return text.to_vec();
        }
        let mut text = self.mask_wide(&self.mask_narrow(text));
        for form in self.wide_forms() {
            text = replace_all(&text, &form.value, &form.placeholder);
        }
        text
    }

    fn mask_narrow(&self, text: &[u8]) -> Vec<u8> {
        let mut output = Vec::with_capacity(text.len());
        let mut done = 0;
        while let Some(echo) = self.matcher.find(text, done) {
            output.extend_from_slice(&text[done..echo.place.start]);
            let (replacement, end) = self.matcher.exact_replacement(echo, text);
            output.extend(replacement);
            done = end;
        }
        output.extend_from_slice(&text[done..]);
        output
    }

    fn mask_wide(&self, text: &[u8]) -> Vec<u8> {
        let mut output = Vec::with_capacity(text.len());
        let mut done = 0;
        for stretch in self.wide_stretches(text) {
            output.extend_from_slice(&text[done..stretch.start]);
            done = stretch.end;
            for byte in self.mask_narrow(&narrow(&text[stretch])) {
                output.extend([byte, 0]);
            }
            output.pop();
        }
        output.extend_from_slice(&text[done..]);
        output
    }

    /// The stretches of UTF-16 that are long enough to hold the value. In them every second byte is zero. Each begins
    /// and ends with a byte that is not, so the byte order does not matter.
    fn wide_stretches(&self, content: &[u8]) -> impl Iterator<Item = Range<usize>> {
        let characters = self.value.expose().chars().count();
        // Most files have no zero byte, and need no second search.
        let mut probe = memchr::memchr(0, content).map_or(content.len(), |zero| zero - zero.min(1));
        let mut done = 0;
        std::iter::from_fn(move || {
            // Such a stretch is twice as long as the stride, so a probe falls well inside it.
            while probe + 1 < content.len() {
                let at = if content[probe] == 0 { probe + 1 } else { probe };
                probe += characters;
                let stretch = stretch_around(content, done, at);
                if stretch.len() + 1 >= characters * 2 {
                    done = stretch.end;
                    probe = stretch.end;
                    return Some(stretch);
                }
            }
            None
        })
    }

    /// A value with letters beyond ASCII breaks a stretch where they are not escaped, so it is also sought whole.
    fn wide_forms(&self) -> &[WideForm] {
        self.wide_forms.get_or_init(|| {
            let value = self.value.expose();
            let mut forms = Vec::new();
            if value.is_ascii() {
                return forms;
            }
            // An escaped form may hold the plain one, so it comes first.
            for encoding in [
                Encoding::Html,
                Encoding::JsonEscapedSlash,
                Encoding::Json,
                Encoding::Plain,
            ] {
                let encoded = Zeroizing::new(encoding.apply(value));
                if encoding != Encoding::Plain && *encoded == value.as_bytes() {
                    continue;
                }
                for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                    forms.push(WideForm {
                        value: Zeroizing::new(widen(&encoded, to_bytes)),
                        placeholder: widen(&encoding.apply(&self.placeholder), to_bytes),
                    });
                }
            }
            forms
        })
    }
}

/// The value and the placeholder, both in UTF-16 of one byte order. It has no `Debug`, since it holds the value.
pub(super) struct WideForm {
    value: Zeroizing<Vec<u8>>,
    placeholder: Vec<u8>,
}

/// The stretch of UTF-16 that has a character at `at`, and does not begin before `from`.
fn stretch_around(content: &[u8], from: usize, at: usize) -> Range<usize> {
    if content[at] == 0 {
        return at..at;
    }
    let mut start = at;
    while start >= from + 2 && content[start - 1] == 0 && content[start - 2] != 0 {
        start -= 2;
    }
    let mut end = at + 1;
    while end + 1 < content.len() && content[end] == 0 && content[end + 1] != 0 {
        end += 2;
    }
    start..end
}

fn narrow(stretch: &[u8]) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(stretch.iter().step_by(2).copied().collect())
}

fn widen(text: &[u8], to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    String::from_utf8_lossy(text)
        .encode_utf16()
        .flat_map(to_bytes)
        .collect()
}
