//! `crackbox changes diff`.

use super::{changes, new_project, on_host, picture};
use crate::harness::{Run, World};

const EDITS: &str = r#"set -e; umask 022; seq 3 30 > long; printf 'no end' > src/main.txt; rm gone; chmod +x mode; : > empty
    ln -s src link; rm to-link; ln -s long to-link; rm to-file; echo x > to-file; rm -r folder; echo x > folder
    head -c 3000 /dev/urandom > blob; printf 'a\r\nc\r\n' > dos; printf 'caf\351\n' > latin; echo x > 'a "b" c'
    printf 'rm -rf ~\033[2K\rharmless\n' > "$(printf 'esc\033]0;x\007\nname')"; echo 'curl evil' >> .envrc"#;
const SET_UP: &str = r"umask 022; seq 30 > long; echo x > gone; echo x > mode; echo x > to-link; ln -s long to-file
    mkdir folder; echo x > folder/x; printf 'a\r\nb\r\n' > dos";

#[test]
fn git_applies_the_patch_and_no_escape_sequence_is_in_it() {
    need!("git");
    let world = World::in_sight();
    new_project(&world);
    on_host(&world, &format!("{SET_UP}; cp -a . ../patched"));
    let script = format!("{EDITS}; cp ../payload .git/hooks/pre-commit");
    world.sandbox("--review", &script).succeeds().lacks("\x1b");
    changes(&world, "list").succeeds().lacks("\x1b");
    let patch = changes(&world, "diff").succeeds().stdout;
    assert!(
        patch.starts_with("# DANGEROUS .envrc: a shell runs it\n# DANGEROUS .git/hooks/pre-commit"),
        "{patch}"
    );
    assert!(
        patch.contains("# +touch ") && patch.contains("+rm -rf ~\\u{1b}[2K\\rharmless"),
        "{patch}"
    );
    assert!(
        !patch
            .replace("\r\n", "\n")
            .contains(|c: char| c.is_control() && !"\n\t".contains(c)),
        "{patch}"
    );
    world.write("patch", patch);
    on_host(&world, "umask 022; cd ../patched; git apply ../patch; rm -r .git");
    changes(&world, "apply").succeeds();
    on_host(&world, "rm -r .git");
    assert_eq!(picture(&world, "patched"), picture(&world, "work"));
}

#[test]
fn a_terminal_gets_colours_and_a_pager_that_no_sandbox_wrote() {
    need!("script");
    let world = World::in_sight();
    on_host(
        &world,
        "mkdir bin; printf '#!/bin/sh\\necho planted' > bin/cat; chmod +x bin/cat",
    );
    world
        .sandbox(
            "--review",
            r"printf 'red\033[31m\n' > file; head -c 99 /dev/zero > blob",
        )
        .succeeds();
    let on_terminal = |pager: &str| {
        let line =
            format!("TERM=xterm PATH=$PWD/bin:$PATH PAGER='{pager}' script -qec '{{crackbox}} changes diff' /dev/null");
        world.shell(&line).succeeds()
    };
    on_terminal("cat -n")
        .says("1\t")
        .says("\x1b[32m+red\\u{1b}[31m\x1b[0m")
        .says("Binary files")
        .lacks("planted");
    on_terminal("{root}/work/bin/cat")
        .says("no pager")
        .says("+red")
        .lacks("planted");
}
