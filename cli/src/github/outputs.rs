//! Reads a step's outputs, and writes them in a form that the runner can read in only one way.

use anyhow::{Context, Result, bail, ensure};

/// `text` has lines of `NAME=VALUE`, and blocks from `NAME<<END` to `END`. No error quotes it.
pub(super) fn checked(text: &str) -> Result<String> {
    ensure!(!text.contains('\0'), "it holds a zero byte");
    // The command has ended, so it cannot have written this into a value.
    let own_end = format!("crackbox-{:032x}", rand::random::<u128>());
    let mut checked = String::new();
    let mut lines = text.trim_start_matches('\u{feff}').lines().zip(1..);
    while let Some((line, number)) = lines.next() {
        if line.trim().is_empty() {
            continue;
        }
        let (name, rest) = line.split_at(line.find(|mark| !is_in_names(mark)).unwrap_or(line.len()));
        let value = match (rest.strip_prefix('='), rest.strip_prefix("<<")) {
            (Some(value), _) if !name.is_empty() => value.to_owned(),
            (_, Some(end)) if !name.is_empty() && !end.is_empty() => {
                block(&mut lines, end).with_context(|| format!("the block that starts on line {number} has no end"))?
            }
            _ => bail!("line {number} is not NAME=VALUE or NAME<<END, with a name of letters, digits, `-` and `_`"),
        };
        checked += &format!("{name}<<{own_end}\n{value}\n{own_end}\n");
    }
    Ok(checked)
}

fn is_in_names(mark: char) -> bool {
    mark.is_ascii_alphanumeric() || mark == '-' || mark == '_'
}

fn block<'a>(lines: &mut impl Iterator<Item = (&'a str, u32)>, end: &str) -> Option<String> {
    let mut value = Vec::new();
    for (line, _) in lines {
        if line == end {
            return Some(value.join("\n"));
        }
        value.push(line);
    }
    None
}
