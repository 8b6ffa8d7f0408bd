//! The matching of patterns with stars, which paths, groups and branches share.

/// Whether `pattern` matches all of `items`. A star stands for any number of items. Where there is no star, `step` is
/// given the rest of the pattern and one item, and says how much of the pattern that item uses up, if it fits.
///
/// Only the last star is ever retried, so this takes at most `pattern × items` steps.
pub(crate) fn matches<T>(
    pattern: &[T],
    items: &[T],
    is_star: impl Fn(&T) -> bool,
    step: impl Fn(&[T], &T) -> Option<usize>,
) -> bool {
    let mut in_pattern = 0;
    let mut in_items = 0;
    // Where the pattern goes on after the last star, and where the items that this star has taken end.
    let mut last_star = None;
    while in_items < items.len() {
        if pattern.get(in_pattern).is_some_and(&is_star) {
            in_pattern += 1;
            last_star = Some((in_pattern, in_items));
        } else if in_pattern < pattern.len()
            && let Some(used) = step(&pattern[in_pattern..], &items[in_items])
        {
            in_pattern += used;
            in_items += 1;
        } else if let Some((after_star, taken)) = last_star {
            // The star takes one more item, and the rest of the pattern is tried again.
            in_pattern = after_star;
            in_items = taken + 1;
            last_star = Some((in_pattern, in_items));
        } else {
            return false;
        }
    }
    pattern[in_pattern..].iter().all(is_star)
}

/// Whether `pattern`, in which `*` stands for any bytes, matches all of `text`.
pub(crate) fn matches_text(pattern: &[u8], text: &[u8]) -> bool {
    matches(
        pattern,
        text,
        |byte| *byte == b'*',
        |rest, byte| (rest[0] == *byte).then_some(1),
    )
}

/// Whether `name` fits one of ssh's patterns for a host, which has `*` and `?`, and ignores letter case.
pub fn ssh_pattern_matches(pattern: &[u8], name: &[u8]) -> bool {
    matches(
        pattern,
        name,
        |byte| *byte == b'*',
        |rest, byte| (rest[0] == b'?' || rest[0].eq_ignore_ascii_case(byte)).then_some(1),
    )
}
