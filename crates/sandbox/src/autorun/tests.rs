//! The list of files and the list of git's keys, as plain functions.

use std::path::Path;

use super::{Catalog, GitFolders, Watchlist, check_pattern, divide};

fn catalog(patterns: &[&str]) -> Catalog {
    let watchlist = Watchlist {
        roots: vec![Path::new("/nowhere/project").into()],
        patterns: patterns.iter().map(ToString::to_string).collect(),
        ..Watchlist::default()
    };
    Catalog::new(watchlist).unwrap()
}

fn is_found(catalog: &Catalog, path: &str, is_link: bool) -> bool {
    let git = GitFolders::with_more(|path| path.ends_with("bare/objects") || path.ends_with("bare/refs"));
    catalog
        .find(&Path::new("/nowhere/project").join(path), is_link, &git)
        .is_some()
}

#[test]
fn files_are_told_by_their_kind_at_any_depth_and_in_any_case() {
    let catalog = catalog(&[]);
    let listed = ".envrc a/b/.ENVRC .vscode/tasks.json x.code-workspace .claude/settings.local.json .git/hooks/pre-commit \
        sub/.git sub/.git/config .git/commondir bare/hooks/update bare/config node_modules/x/.git/config";
    for path in listed.split_whitespace() {
        assert!(is_found(&catalog, path, false), "{path}");
    }
    let ordinary = "Makefile package.json src/config src/hooks/use.js .git/HEAD .git/hooks/update.sample CLAUDE.md \
        .git/refs/heads/config .claude/worktrees/a/main.rs .github/workflows/test.yml node_modules/x/.vscode/tasks.json";
    for path in ordinary.split_whitespace() {
        assert!(!is_found(&catalog, path, false), "{path}");
    }
}

#[test]
fn a_link_counts_where_it_could_lead_to_a_listed_file() {
    let catalog = catalog(&[]);
    for path in [".claude", ".github", ".git/hooks", ".git/modules/lib"] {
        assert!(
            is_found(&catalog, path, true) && !is_found(&catalog, "docs/latest", true),
            "{path}"
        );
    }
}

#[test]
fn a_policy_adds_patterns() {
    let catalog = catalog(&["scripts/*.sh", "/Justfile", "tools/**/run"]);
    for (path, is_listed) in [
        ("scripts/a.sh", true),
        ("web/scripts/a.sh", true),
        ("scripts/a.txt", false),
        ("justfile", true),
        ("web/justfile", false),
        ("tools/a/b/run", true),
    ] {
        assert_eq!(is_found(&catalog, path, false), is_listed, "{path}");
    }
    for wrong in ["", "../x", "!x", "a/[b"] {
        assert!(check_pattern(wrong).is_err(), "{wrong}");
    }
}

#[test]
fn only_keys_that_cannot_run_a_program_are_safe() {
    let catalog = catalog(&[]);
    let danger = |text: &str| {
        divide(
            b"",
            text.as_bytes(),
            Path::new("/nowhere/project/.git/config"),
            &catalog.watchlist,
        )
        .danger
    };
    for safe in [
        "[user]\nname = A",
        "[branch \"a.b\"]\nremote = origin\nmerge = refs/heads/a.b",
        "[remote \"o\"]\nurl = git@host.test:a/b\npushurl = https://[::1]/b\nurl = ../other",
        "[core]\nfsmonitor = false",
        "[submodule \"s\"]\nupdate = rebase",
    ] {
        assert_eq!(danger(safe), None, "{safe}");
    }
    for (text, key) in [
        ("[Core]\nFSMonitor = ./x", "core.fsmonitor"),
        ("[core] hooksPath=x", "core.hookspath"),
        ("[core]\nworktree = .", "core.worktree"),
        ("[includeIf \"gitdir:/\"]\npath = x", "includeif.gitdir:/.path"),
        ("[remote.o]\nurl = ext::sh -c x", "remote.o.url"),
        ("[remote \"o\"]\nurl = own://x", "remote.o.url"),
        ("[remote \"o\"]\nurl = ssh://-oProxyCommand=x/y", "remote.o.url"),
        ("[remote \"o\"]\nuploadpack = x", "remote.o.uploadpack"),
        ("[submodule \"s\"]\nupdate = !x", "submodule.s.update"),
        (
            "[url \"https://me:password@a.test/\"]\ninsteadOf = x",
            "url.*.insteadof",
        ),
        ("[unheard]\nof = x", "unheard.of"),
    ] {
        assert_eq!(danger(text), Some(format!("git obeys {key}")), "{text}");
    }
    assert!(danger("[user]\nname = \"A").is_some());
}

#[test]
fn a_submodules_work_tree_is_safe_only_among_the_projects_own_files() {
    let path = Path::new("/nowhere/project/.git/modules/lib/config");
    for (folder, is_safe) in [
        ("../../../lib", true),
        (".", false),
        ("../..", false),
        ("../../../..", false),
    ] {
        let text = format!("[core]\nworktree = {folder}");
        let danger = divide(b"", text.as_bytes(), path, &catalog(&[]).watchlist).danger;
        assert_eq!(danger.is_none(), is_safe, "{folder}");
    }
}
