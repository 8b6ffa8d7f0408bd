//! Finds a password in libpq's password file, whose lines are `HOST:PORT:DATABASE:USER:PASSWORD`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use zeroize::Zeroizing;

use super::parameters::read_text;

/// The password of the first line that fits `login`, which is the host, port, database and user.
pub(super) fn find(path: &Path, login: [&str; 4]) -> Result<Option<Zeroizing<String>>, String> {
    let text = read_text(path)?;
    if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
        return Err(format!(
            "others can read {}, so it is not used; chmod it to 600",
            path.display()
        ));
    }
    let mut lines = text.lines().filter(|line| !line.starts_with('#'));
    Ok(lines.find_map(|line| password_in(line, login)))
}

fn password_in(mut line: &str, login: [&str; 4]) -> Option<Zeroizing<String>> {
    for wanted in login {
        line = match line.strip_prefix("*:") {
            Some(rest) => rest,
            None => match next_field(line) {
                (field, Some(rest)) if *field == wanted => rest,
                _ => return None,
            },
        };
    }
    Some(next_field(line).0)
}

/// The text up to the first colon that no backslash escapes, and what follows that colon.
fn next_field(line: &str) -> (Zeroizing<String>, Option<&str>) {
    let mut field = Zeroizing::new(String::with_capacity(line.len()));
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => return (field, Some(characters.as_str())),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    (field, None)
}
