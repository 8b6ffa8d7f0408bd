//! The reader and the editor of git's settings, held against git itself.

use std::process::Command;

use proptest::prelude::*;

use super::settings::Settings;

const PIECES: [&str; 24] = [
    "[core]",
    "[core]\n",
    "[Remote \"o]\\\"x\"]\n",
    "[a.B]\n",
    "[a.b \"c\"]",
    "\n",
    "\r\n",
    "\r",
    " ",
    "\t",
    "k",
    "k=",
    "Key = v\n",
    "pager = less\n",
    "=",
    "\"",
    "\\",
    "\\\n",
    "\\n",
    "#",
    ";",
    "[",
    "]",
    "v w",
];

fn texts() -> impl Strategy<Value = String> {
    let pieces = prop::collection::vec(prop::sample::select(&PIECES[..]), 0..12);
    pieces.prop_map(|pieces| format!("[core]\n{}", pieces.concat()))
}

/// The keys that git finds, or `None` if it refuses the text.
fn keys_by_git(text: &[u8]) -> Option<Vec<String>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let mut git = Command::new("git");
    let listed = git.args(["config", "--list", "--name-only", "--file"]).arg(file.path());
    let output = listed.current_dir("/").output().unwrap();
    let names = String::from_utf8(output.stdout).unwrap();
    output
        .status
        .success()
        .then(|| names.lines().map(String::from).collect())
}

proptest! {
    #[test]
    fn a_sound_text_has_the_keys_that_git_finds(text in texts()) {
        let settings = Settings::read(text.as_bytes());
        if settings.is_sound {
            let keys = Vec::from_iter(settings.entries.iter().map(|entry| entry.key.to_string()));
            prop_assert_eq!(keys_by_git(text.as_bytes()), Some(keys));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]
    #[test]
    fn edits_toward_a_text_give_its_values(one in texts(), other in texts()) {
        let one = Settings::read(one.as_bytes());
        let other = Settings::read(other.as_bytes());
        if one.is_sound && other.is_sound {
            let edited = one.edited(&one.edits_toward(&other));
            let edited = Settings::read(&edited);
            prop_assert!(edited.is_sound);
            prop_assert!(edited.edits_toward(&other).is_empty());
        }
    }
}

#[test]
fn an_edit_keeps_comments_and_drops_a_section_that_it_empties() {
    let before = Settings::read(b"# mine\n[core]\n\tbare = false ; why\n[alias]\n\tx = !y\n[user]\n\tname = A\n");
    let wanted = Settings::read(b"[core]\nbare=false\n[user]\nname=A\nemail=\"a;b\"\n");
    assert_eq!(
        String::from_utf8(before.edited(&before.edits_toward(&wanted))).unwrap(),
        "# mine\n[core]\n\tbare = false ; why\n[user]\n\tname = A\n\temail = \"a;b\"\n"
    );
}
