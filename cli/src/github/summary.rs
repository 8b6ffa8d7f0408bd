//! Makes a confined step's summary safe to show: it is marked as the command's, and it loads nothing from elsewhere.

const HEADING: &str = "\n\n---\n\n_Written by the confined command:_\n\n";
/// An image's address is fetched when the page is viewed, and could carry data to a host that no rule names.
const EMBEDDING_MARKUP: [&str; 6] = ["![", "<audio", "<image", "<img", "<source", "<video"];
/// It cannot be seen, so code such as `vec![1]` still reads as it was written.
const WORD_JOINER: char = '\u{2060}';

pub(super) fn checked(text: &str, max_bytes: usize) -> String {
    let mut checked = String::from(HEADING);
    for (offset, mark) in text.char_indices() {
        checked.push(mark);
        let ahead = &text.as_bytes()[offset..];
        let starts_here = |markup: &&str| {
            let start = ahead.get(..markup.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(markup.as_bytes()))
        };
        if EMBEDDING_MARKUP.iter().any(starts_here) {
            checked.push(WORD_JOINER);
        }
    }

    let room = HEADING.len() + max_bytes;
    if checked.len() > room {
        checked.truncate(checked.floor_char_boundary(room));
        checked.push_str("\n\n_The rest was too long to show._");
    }
    checked + "\n"
}
